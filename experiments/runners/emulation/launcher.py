"""The call by which `covey run` puts a scenario under the supervisor."""

from collections.abc import Callable

from covey.experiments.evaluation.results import Results
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.emulation.emulated_swarm import EmulatedSwarm, check_size
from covey.experiments.runners.emulation.observers import RunObserver, Watcher
from covey.experiments.runners.emulation.supervisor import Supervisor

__all__ = ["Launcher", "check_size"]


class Launcher(Supervisor):
    """The supervisor of a scenario's emulation."""

    def __init__(
        self,
        plan: Plan,
        results: Results,
        speed: float,
        watcher: Watcher,
        checkpoint: Callable[[], None],
        observer: RunObserver | None = None,
    ) -> None:
        super().__init__(EmulatedSwarm(plan, speed, results.recordings), results, watcher, checkpoint, observer)
