"""What every kind of run shares: the result folder, the signals, the report and the pictures."""

import contextlib
import resource
import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from covey.api.interrupts import Interrupts
from covey.experiments.evaluation.history import keeping_history
from covey.experiments.evaluation.result_folder import claim_folder
from covey.experiments.evaluation.results import Results
from covey.experiments.evaluation.scoring.report import make_report
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.crashes import Hung, RunBroke
from covey.files.folders import new_folder
from covey.runtime.warm_up import warm_up_all
from covey.scenarios.loading.named_files import named_files
from covey.scenarios.schema import Scenario
from covey.viewer.result import Result
from covey.viewer.site import site_of, write_site

IN_ONE_PROCESS = ("sim", "replay")
MAX_TRACEBACK = 20_000  # characters

Checkpoint = Callable[[], None]
"""Raises KeyboardInterrupt if the run has been asked to end. Work calls it wherever it can stop cleanly."""
Work = Callable[[Results, Checkpoint], None]


@dataclass(frozen=True)
class Output:
    """Where a run's files go. With no `folder`, they go to a new one in results/."""

    folder: Path | None
    overwrite: bool
    record: bool
    plots: bool = True


@dataclass(frozen=True)
class Ending:
    """How a run ended."""

    folder: Path
    report: dict[str, Any]
    failure: str | None
    """One line on what broke or hung, if anything did."""
    signal: int | None
    """The signal that arrived meanwhile, if one did."""


def conduct(
    command: str,
    plan: Plan,
    output: Output,
    work: Work,
    loading: contextlib.AbstractContextManager[None] | None = None,
    inputs: Iterable[Path] = (),
) -> Ending:
    """Claim the folder, do the work, and score and keep whatever it got done, however it ended.

    With `loading`, the kernels are loaded inside it, once the folder has been accepted; without, as they are needed.
    The result may not take the place of any of the `inputs`, or of a file that the scenario names.
    """
    plan.require_extras()
    folder = output.folder or new_folder(plan.settings.name)
    named = named_files(plan.settings) if isinstance(plan.settings, Scenario) else []
    in_one_process = command in IN_ONE_PROCESS
    site = site_of(next(iter(plan.nodes.values())).anchors, plan.settings)
    claim_folder(folder, output.overwrite, plan.nodes, [*inputs, *named])
    write_site(folder, site)  # at once, for it marks the folder as a result
    results = Results(folder, plan, output.record)
    if loading is not None:
        with loading:
            warm_up_all(plan.nodes.values(), in_real_time=not in_one_process)

    with _open_files(4 * len(plan.nodes) * (1 if in_one_process else 3) + 256), Interrupts() as interrupts:
        outcome = "done"
        cause: BaseException | None = None
        try:
            with keeping_history(results) if in_one_process and output.plots else contextlib.nullcontext():
                work(results, interrupts.checkpoint)
        except KeyboardInterrupt as error:
            outcome, cause = "interrupted", error if isinstance(error, Hung) else None
        except RunBroke as error:
            outcome, cause = "broke", error
        results.ended_by = str(cause or "")
        results.notes += [str(cause)] if cause else []
        report = make_report(results, command, "broke" if results.failed and outcome == "done" else outcome)
        if origin := cause if isinstance(cause, Hung) else cause and cause.__cause__:
            report["traceback"] = "".join(traceback.format_exception(origin))[-MAX_TRACEBACK:]
        results.write_report(report)
        if output.plots:
            _draw(results, report)
    return Ending(folder, report, _failure(results, report, cause), interrupts.received)


def _failure(results: Results, report: dict[str, Any], cause: BaseException | None) -> str | None:
    """Return one line on what went wrong, which says where the traceback is."""
    if cause:
        line, key = str(cause), "traceback" if "traceback" in report else None
    elif report["outcome"] == "broke":
        name, line = next(iter(results.failed.items()))
        key = f"nodes.{name}.behaviour.traceback" if name in results.tracebacks else None
    else:
        return None
    return f"{line}; the traceback is in the result's report.json, under {key}" if key else line


def _draw(results: Results, report: dict[str, Any]) -> None:
    # Only now, or every node of an emulation would carry matplotlib.
    from covey.viewer.report.mission_picture import draw_mission
    from covey.viewer.report.of_run import write_report

    if report["mission"]:
        draw_mission(results, report)
    write_report(Result(results.folder, results.plan.settings, report))


@contextlib.contextmanager
def _open_files(needed: int) -> Iterator[None]:
    """Raise the limit on open files for as long as the block lasts, if it is too low."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.ExitStack() as stack:
        if soft != resource.RLIM_INFINITY and soft < needed:
            raised = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
            stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
        yield
