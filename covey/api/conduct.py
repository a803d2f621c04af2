"""What every kind of run shares: the result folder, the signals, the report and the pictures."""

import contextlib
import resource
import signal
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from covey.experiments.evaluation.results import Results, claim_folder
from covey.experiments.evaluation.scoring.report import make_report
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.crashes import RunBroke
from covey.files.folders import new_folder
from covey.runtime.warm_up import warm_up_all
from covey.viewer.result import Result
from covey.viewer.site import site_of, write_site

IN_ONE_PROCESS = ("sim", "replay")

Checkpoint = Callable[[], None]
"""Raises KeyboardInterrupt if the run has been asked to end. Work calls it wherever it can stop cleanly."""
Work = Callable[[Results, Checkpoint], None]


@dataclass(frozen=True)
class Output:
    """Where a run's files go. With no `folder`, they go to a new one in results/."""

    folder: Path | None
    overwrite: bool
    record: bool


@dataclass(frozen=True)
class Ending:
    """How a run ended. `failure` says why, if the report's outcome is "broke"."""

    folder: Path
    report: dict[str, Any]
    failure: str | None


def conduct(
    command: str,
    plan: Plan,
    output: Output,
    work: Work,
    loading: contextlib.AbstractContextManager[None] | None = None,
) -> Ending:
    """Claim the folder, do the work, and score and keep whatever it got done, however it ended.

    The kernels are loaded inside `loading`, once the input and the folder have been accepted.
    """
    plan.require_extras()
    folder = output.folder or new_folder(plan.settings.name)
    claim_folder(folder, output.overwrite)
    _allow_open_files(4 * len(plan.nodes) * (1 if command in IN_ONE_PROCESS else 3) + 256)
    results = Results(folder, plan, output.record)
    write_site(folder, site_of(next(iter(plan.nodes.values())).anchors, plan.settings))
    with loading or contextlib.nullcontext():
        warm_up_all(plan.nodes.values())

    outcome, failure = "done", None
    with _deferred_interrupts() as checkpoint:
        try:
            work(results, checkpoint)
        except KeyboardInterrupt:
            outcome = "interrupted"
        except RunBroke as error:
            outcome, failure = "broke", str(error)
            results.notes.append(failure)
        if results.failed and outcome == "done":
            outcome, failure = "broke", next(iter(results.failed.values()))
        report = make_report(results, command, outcome)
        results.write_report(report)
        _draw(results, report)
    return Ending(folder, report, failure)


def _draw(results: Results, report: dict[str, Any]) -> None:
    # Only now, or every node of an emulation would carry matplotlib.
    from covey.viewer.report.mission_picture import draw_mission
    from covey.viewer.report.of_run import write_report

    if report["mission"]:
        draw_mission(results, report)
    write_report(Result(results.folder, results.plan.settings, report))


def _allow_open_files(needed: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < needed:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (needed if hard == resource.RLIM_INFINITY else min(needed, hard), hard)
        )


@contextlib.contextmanager
def _deferred_interrupts() -> Iterator[Checkpoint]:
    """Ctrl-C and SIGTERM take effect at the next checkpoint, and so never in the middle of a file."""
    asked: list[int] = []

    def checkpoint() -> None:
        if asked:
            raise KeyboardInterrupt

    before = {
        number: signal.signal(number, lambda got, _: asked.append(got)) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield checkpoint
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
