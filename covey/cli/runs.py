"""What `run`, `sim` and `replay` print while they work, and their exit status."""

import contextlib
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from covey.api.conduct import Checkpoint, Output, Work, conduct
from covey.api.result import has_passed
from covey.api.runs import VirtualRun, replay_of, simulation_of
from covey.cli.terminal import exits
from covey.cli.terminal.compiling import compiling_notice
from covey.cli.terminal.progress import progress_bar, swarm_watcher
from covey.cli.terminal.summary import describe, print_summary
from covey.experiments.evaluation.results import Results
from covey.experiments.planning.of_scenario import plan_scenario
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.emulation.emulated_swarm import EmulatedSwarm, check_size
from covey.experiments.runners.emulation.supervisor import Supervisor
from covey.files.wording import printable
from covey.runtime.warm_up import spare_the_collector
from covey.scenarios.loading.scenario import load_scenario, scenario_file
from covey.viewer.page.feed import Feed, live_page

SLOW_LOAD = 3  # s


def emulate(name: str, overrides: Sequence[str], output: Output, speed: float, view: bool, port: int | None) -> int:
    scenario = load_scenario(name, overrides)
    check_size(scenario)
    plan = plan_scenario(scenario)

    def work(results: Results, checkpoint: Checkpoint) -> None:
        with swarm_watcher(plan) as watcher:
            Supervisor(EmulatedSwarm(plan, speed, results.recordings), results, watcher, checkpoint, feed).run()

    with live_page(plan, port) if view else contextlib.nullcontext() as feed:
        return conduct_and_summarise("run", plan, output, work, [scenario_file(name)], feed)


def simulate(name: str, overrides: Sequence[str], output: Output) -> int:
    return _on_virtual_time(simulation_of(name, overrides), output)


def replay(folder: Path, overrides: Sequence[str], output: Output) -> int:
    return _on_virtual_time(replay_of(folder, overrides), output)


def conduct_and_summarise(
    command: str, plan: Plan, output: Output, work: Work, inputs: Iterable[Path] = (), feed: Feed | None = None
) -> int:
    """Conduct a run, print its summary, and return the command's exit status."""
    ending = conduct(command, plan, output, work, _loading(plan), inputs)
    if feed:
        feed.finish(ending.report, ending.folder)
    if ending.failure:
        exits.complain(ending.failure)
    print_summary(ending.report, ending.folder)
    if ending.report["outcome"] != "done":
        return exits.BROKE if ending.report["outcome"] == "broke" else exits.INTERRUPTED
    return exits.DONE if has_passed(ending.report) else exits.EXPECTATION_FAILED


def _on_virtual_time(run: VirtualRun, output: Output) -> int:
    def work(results: Results, checkpoint: Checkpoint) -> None:
        with progress_bar(run.plan.duration, checkpoint) as progress:
            run.work(results, progress)

    return conduct_and_summarise(run.command, run.plan, output, work, run.inputs)


@contextlib.contextmanager
def _loading(plan: Plan) -> Iterator[None]:
    print(printable(f"{plan.settings.name}: {describe(plan)}"), file=sys.stderr)
    with compiling_notice(SLOW_LOAD):
        yield
    spare_the_collector()
