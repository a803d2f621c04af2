"""One run on virtual time, of which only the figures are kept."""

import contextlib
import functools
import tempfile
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from covey.experiments.evaluation.result_folder import claim_folder
from covey.experiments.evaluation.results import Results
from covey.experiments.evaluation.scoring.report import make_report
from covey.experiments.planning.of_scenario import plan_scenario
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.crashes import RunBroke, cause_of
from covey.experiments.runners.replay.inputs import open_replay
from covey.experiments.runners.simulation import simulate
from covey.experiments.trials.forks import Died, leave_if_orphaned, parallel_map
from covey.runtime.warm_up import spare_the_collector, warm_up_all
from covey.scenarios.schema import Scenario
from covey.simulator.world import World

Verdict = Literal["passed", "failed", "broke"]


@dataclass(frozen=True)
class Outcome:
    """What is kept of one trial."""

    duration: float = 0.0
    metrics: dict[str, int | float] = field(default_factory=dict)
    missed: list[dict[str, Any]] = field(default_factory=list)
    """The expectations that failed, as report.json has them."""
    crash: str = ""

    @property
    def verdict(self) -> Verdict:
        return "broke" if self.crash else "failed" if self.missed else "passed"

    @property
    def why(self) -> str:
        def figure(value: float | None) -> str:
            return "not measured" if value is None else f"{value:.4g}"

        return self.crash or "; ".join(
            f"{miss['metric']} {miss['expected']} (it is {figure(miss['value'])})" for miss in self.missed
        )


def outcomes(scenarios: Iterable[Scenario], jobs: int) -> Generator[Outcome]:
    """Yield the outcomes in the order given, with up to `jobs` trials under way at once."""
    with tempfile.TemporaryDirectory(prefix="covey-") as scratch:
        ended = parallel_map(lambda scenario: run_trial(scenario, Path(scratch)), scenarios, jobs, in_order=True)
        with contextlib.closing(ended):
            for _, outcome in ended:
                yield Outcome(crash=f"the process died: {outcome.cause}") if isinstance(outcome, Died) else outcome


def run_trial(scenario: Scenario, scratch: Path) -> Outcome:
    """Simulate a scenario in this process. Its files live in a folder under `scratch` for as long as it lasts."""
    plan = plan_scenario(scenario)
    return _outcome_of("sim", plan, functools.partial(simulate, plan), scratch)


def run_replay(path: Path, overrides: Sequence[str], scratch: Path) -> Outcome:
    """Replay a recording in this process, as `run_trial` simulates a scenario."""
    recorded = open_replay(path, overrides)
    return _outcome_of("replay", recorded.plan, recorded.run, scratch)


def _outcome_of(
    command: str, plan: Plan, work: Callable[[Results, Callable[[float], None]], None], scratch: Path
) -> Outcome:
    plan.require_extras()
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        claim_folder(Path(folder), overwrite=False)
        results = Results(Path(folder), plan, record=False)
        try:
            work(results, lambda t: leave_if_orphaned())
            report = make_report(results, command, "done")
        except RunBroke as error:
            return Outcome(results.elapsed, crash=str(error))
        except OSError:  # a full disk is not the scenario's doing
            raise
        except Exception as error:
            return Outcome(results.elapsed, crash=f"covey crashed: {cause_of(error)}")
    if results.failed:
        return Outcome(results.elapsed, crash=next(iter(results.failed.values())))
    return Outcome(results.elapsed, report["metrics"], [one for one in report["expectations"] if not one["passed"]])


def prepare(scenario: Scenario) -> None:
    """Load what a trial needs, or compile it, so that the processes that follow do not each do so."""
    plan = plan_scenario(scenario)
    plan.require_extras()
    warm_up_all(plan.nodes.values())
    World(scenario).advance(1.0)
    spare_the_collector()


def prepare_replay(path: Path, overrides: Sequence[str]) -> None:
    """Do for a replay what `prepare` does for a scenario."""
    warm_up_all(open_replay(path, overrides).plan.nodes.values())
    spare_the_collector()
