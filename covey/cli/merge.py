"""`covey merge`: from the files to the folder, with its progress and its summary."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from covey.api.interrupts import Interrupts
from covey.cli.terminal import exits
from covey.experiments.evaluation.merging.folder import check_destination, write_folder
from covey.experiments.evaluation.merging.outcome import MergeOutcome, robot_names
from covey.files.folders import new_folder
from covey.files.wording import counted
from covey.fusion.graph.merging import merge
from covey.fusion.graph.solver import Solver, Unsolvable
from covey.recording.robot_graphs import read_robot_graphs
from covey.viewer.report.merge_picture import draw
from covey.viewer.report.of_merge import write_merge_report


def merge_files(paths: Sequence[Path], links: Path | None, out: Path | None, overwrite: bool, covariances: bool) -> int:
    exits.interrupt_on_signals()
    names = robot_names(paths)
    if out is not None:
        check_destination(out, overwrite, [*paths, *([links] if links else [])], names)
    read = read_robot_graphs(paths, links)
    sizes = [(len(paths), "robot"), (len(read.ids), "pose"), (int(read.graph.is_link.sum()), "link")]
    print(", ".join(counted(*size) for size in sizes), file=sys.stderr)

    marginals = None
    try:
        with _progress() as show:
            solver = Solver(read.graph)
            outcome = MergeOutcome(names, read, merge(read.graph, solver, show))
            if read.sightings:
                show("solving with the landmarks", 0, 1)
            outcome = outcome.finished()
            if covariances:
                show("finding the covariances", 0, 1)
                with contextlib.suppress(Unsolvable):  # the merge itself is still worth having
                    marginals = solver.covariances(
                        outcome.merged.poses, outcome.edges_among(outcome.tied), read.held[0]
                    )
    except (Unsolvable, np.linalg.LinAlgError):
        exits.complain("the graph is too ill-conditioned to solve; look for edges of extreme length or information")
        return exits.BROKE

    folder, report = out or new_folder("merge"), outcome.report()
    check_destination(folder, overwrite, [], names)  # another merge may have filled it meanwhile
    with Interrupts():  # half a result could not be told from a user's own files
        write_folder(folder, outcome, report, marginals, draw)
        write_merge_report(folder, report, _verdict(report), _remarks(report))
    print(*_summary(report), "", f"Results are in {folder}", sep="\n")
    if covariances and marginals is None:
        exits.complain("no covariances were written: the graph is too ill-conditioned; keep fewer, longer edges")
        return exits.BROKE
    return exits.DONE


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[str, int, int], None]]:
    """Show a bar on a terminal, and a plain line per step anywhere else."""
    console, began = Console(stderr=True), time.monotonic()
    columns = (BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}"))
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=None)

        def show(step: str, done: int, steps: int) -> None:
            if console.is_terminal:
                bar.update(task, description=step, completed=done, total=steps, refresh=True)
            else:
                print(f"{time.monotonic() - began:6.1f} s  {step}", file=sys.stderr)

        yield show


def _verdict(report: dict[str, Any]) -> str:
    robots = report["robots"]
    verdict = f"merged {len(robots) - len(report['untied'])} of {len(robots)} robots" if len(robots) > 1 else "solved"
    if not report["converged"]:
        verdict = "NOT CONVERGED" + (f"; {verdict}" if len(robots) > 1 else "")
    return f"{verdict}, in the frame of {report['frame']}{'; AMBIGUOUS' if report['ambiguous'] else ''}"


def _summary(report: dict[str, Any]) -> list[str]:
    metrics, robots = report["metrics"], report["robots"]
    width = max(len(name) for name in ("robot", *robots)) + 2
    lines = [
        _verdict(report),
        "",
        f"  links   {metrics['links_kept']} kept, {metrics['links_rejected']} rejected",
        f"  chi²    {metrics['chi_squared']:.6g}, with {metrics['degrees_of_freedom']} degrees of freedom",
        *([f"  landmarks  {metrics['landmarks']}"] if "landmarks" in metrics else []),
        "",
        f"  {'robot':<{width}}poses  links kept  rejected",
    ]
    for name, robot in robots.items():
        lines.append(f"  {name:<{width}}{robot['poses']:>5}{robot['links_kept']:>12}{robot['links_rejected']:>10}")
    remarks = _remarks(report)
    return [*lines, *([""] if remarks else []), *(f"  {remark}" for remark in remarks)]


def _remarks(report: dict[str, Any]) -> list[str]:
    remarks = [f"untied: nothing ties {name} to {report['frame']}; it is in untied.g2o" for name in report["untied"]]
    for ambiguity in report["ambiguous"]:
        support, rival = ambiguity["support"], ambiguity["rival"]
        reason = "no two links agree, so some are false or their covariances are far too tight"
        if max(support, rival) > 1:
            reason = f"the links are {support} for one place and {rival} for another"
        remarks.append(f"ambiguous: the alignment of {' and '.join(ambiguity['robots'])}; {reason}")
    return remarks + [f"note: {note}" for note in report["notes"]]
