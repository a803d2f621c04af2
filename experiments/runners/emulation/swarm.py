"""The interface between the supervisor and what it runs: a scenario's emulation, or a fleet's rehearsal."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Protocol

from covey.experiments.planning.plan import Plan
from covey.experiments.runners.emulation.child import Main
from covey.experiments.runners.emulation.control import ScaledClock, WorldReady


class Swarm(Protocol):
    """Makes the processes of one run. Everything else is the same for an emulation and a rehearsal."""

    plan: Plan
    """Its settings are a scenario."""
    clock: ScaledClock
    external: Mapping[str, tuple[str, str] | None]
    """The nodes that someone else starts, each agent with its local sockets."""
    as_service: bool
    """Whether a node that ends or hangs is restarted, as on a robot. Otherwise that breaks the run."""
    world_log: Path
    """From the result folder."""

    def world_process(self) -> Main: ...

    def node_process(self, name: str, life: int, t: float, world: WorldReady) -> Main:
        """Return what a child runs for this life of the node, which begins at the scenario time `t`."""

    def finish(self, cut_short: Collection[tuple[str, int]]) -> None:
        """Complete the files once all processes have ended. `cut_short` names the lives that could not close theirs."""
