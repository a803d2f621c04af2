"""`covey sim`: the simulated world as the source of a run on virtual time."""

from collections.abc import Callable

from covey.scenarios.output.results import Results
from covey.scenarios.plan import Plan
from covey.scenarios.schema import Scenario
from covey.scenarios.virtual_time import run_virtual
from covey.scenarios.world.world import Samples, World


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
