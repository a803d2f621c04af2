"""What the launcher knows of each node."""

import math
from dataclasses import dataclass

from covey.agents.world.snapshot import Snapshot
from covey.experiments.evaluation.telemetry import Interest, TelemetrySample
from covey.experiments.runners.emulation.control import (
    NodeReady,
    Stepped,
)


@dataclass
class NodeHandle:
    """One node's place in the run, through all its lives."""

    lives: int = 0
    resumed: float = -1.0
    """When its last pause ended; infinite during one."""
    killed: bool = False
    ready: NodeReady | None = None
    last: Stepped | None = None
    error: float | None = None
    """Of the last pose, m."""
    pid: int | None = None
    file_name: str = ""
    interest: Interest | None = None
    telemetry: TelemetrySample | None = None
    world: Snapshot | None = None
    """From the last glimpse that held one."""

    @property
    def paused(self) -> bool:
        return self.resumed == math.inf
