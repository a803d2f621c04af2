"""`covey sim`: the simulated world as the source of a run on virtual time."""

from collections.abc import Callable

from covey.experiments.evaluation.results import Results
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.virtual_time import run_virtual
from covey.scenarios.schema import Scenario
from covey.simulator.world import Samples, World


class _WatchedWorld(World):
    """Notes the truth at every step."""

    def __init__(self, scenario: Scenario, results: Results) -> None:
        super().__init__(scenario)
        self._results = results
        results.add_truth(self.names, self.truth())

    def advance(self, until: float) -> Samples:
        before = self.t
        samples = super().advance(until)
        if self.t > before:
            self._results.add_truth(self.names, self.truth())
        return samples


def simulate(plan: Plan, results: Results, progress: Callable[[float], None]) -> None:
    assert isinstance(plan.settings, Scenario)
    run_virtual(plan, _WatchedWorld(plan.settings, results), results, progress)
