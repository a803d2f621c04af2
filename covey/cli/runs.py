"""What `run`, `sim` and `replay` share: the result folder, Ctrl-C, the report and the exit status."""

import contextlib
import resource
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from covey.cli.terminal import exits
from covey.cli.terminal.compiling import compiling_notice
from covey.cli.terminal.progress import progress_bar, swarm_watcher
from covey.cli.terminal.summary import describe, print_summary
from covey.experiments.evaluation.history import keeping_history
from covey.experiments.evaluation.results import Results, claim_folder
from covey.experiments.evaluation.scoring.report import make_report
from covey.experiments.planning.of_scenario import plan_scenario
from covey.experiments.planning.plan import Plan
from covey.experiments.runners import simulation
from covey.experiments.runners.crashes import RunBroke
from covey.experiments.runners.emulation.launcher import Launcher, check_size
from covey.experiments.runners.replay.inputs import open_replay
from covey.files.errors import InputError
from covey.files.folders import ELSEWHERE, new_folder
from covey.files.wording import printable
from covey.runtime.warm_up import spare_the_collector, warm_up_all
from covey.scenarios.loading.scenario import load_scenario
from covey.viewer.page.feed import live_page
from covey.viewer.result import Result
from covey.viewer.site import site_of, write_site

SLOW_LOAD = 3  # s

Checkpoint = Callable[[], None]


@dataclass(frozen=True)
class Output:
    folder: Path | None
    overwrite: bool
    record: bool


def emulate(name: str, overrides: Sequence[str], output: Output, speed: float, view: bool, port: int | None) -> int:
    scenario = load_scenario(name, overrides)
    check_size(scenario)
    plan = plan_scenario(scenario)

    def work(results: Results, checkpoint: Checkpoint) -> None:
        with swarm_watcher(plan) as watcher:
            Launcher(plan, results, speed, watcher, checkpoint, feed).run()

    with live_page(plan, port) if view else contextlib.nullcontext() as feed:
        return _conduct("run", plan, output, work)


def simulate(name: str, overrides: Sequence[str], output: Output) -> int:
    plan = plan_scenario(load_scenario(name, overrides))

    def work(results: Results, checkpoint: Checkpoint) -> None:
        with progress_bar(plan.duration, checkpoint) as progress, keeping_history(results):
            simulation.simulate(plan, results, progress)

    return _conduct("sim", plan, output, work)


def replay(folder: Path, overrides: Sequence[str], output: Output) -> int:
    if output.folder is not None and output.folder.resolve() == folder.resolve():
        raise InputError(output.folder, "is the input too", ELSEWHERE)
    recorded = open_replay(folder, overrides)

    def work(results: Results, checkpoint: Checkpoint) -> None:
        with progress_bar(recorded.plan.duration, checkpoint) as progress, keeping_history(results):
            recorded.run(results, progress)

    return _conduct("replay", recorded.plan, output, work)


def _conduct(command: str, plan: Plan, output: Output, work: Callable[[Results, Checkpoint], None]) -> int:
    """However the work ends, what it got done is scored and kept."""
    plan.require_extras()
    folder = output.folder or new_folder(plan.settings.name)
    claim_folder(folder, output.overwrite)
    _allow_open_files(4 * len(plan.nodes) * (3 if command == "run" else 1) + 256)
    results = Results(folder, plan, output.record)
    write_site(folder, site_of(next(iter(plan.nodes.values())).anchors, plan.settings))
    print(printable(f"{plan.settings.name}: {describe(plan)}"), file=sys.stderr)
    _load_kernels(plan)

    outcome, status = "done", exits.DONE
    with _deferred_interrupts() as checkpoint:
        try:
            work(results, checkpoint)
        except KeyboardInterrupt:
            outcome, status = "interrupted", exits.INTERRUPTED
        except RunBroke as error:
            outcome, status = "broke", exits.BROKE
            results.notes.append(str(error))
            exits.complain(str(error))
        if results.failed and status == exits.DONE:
            outcome, status = "broke", exits.BROKE
            exits.complain(next(iter(results.failed.values())))
        report = make_report(results, command, outcome)
        results.write_report(report)
        _draw(results, report)
    print_summary(report, folder)
    failed = not all(expectation["passed"] for expectation in report["expectations"])
    return status or (exits.EXPECTATION_FAILED if failed else exits.DONE)


def _draw(results: Results, report: dict[str, Any]) -> None:
    # Only now, or every node of an emulation would carry matplotlib.
    from covey.viewer.report.mission_picture import draw_mission
    from covey.viewer.report.of_run import write_report

    if report["mission"]:
        draw_mission(results, report)
    write_report(Result(results.folder, results.plan.settings, report))


def _load_kernels(plan: Plan) -> None:
    with compiling_notice(SLOW_LOAD):
        warm_up_all(plan.nodes.values())
    spare_the_collector()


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
