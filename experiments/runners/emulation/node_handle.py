"""What the supervisor knows of each node."""

import math
from dataclasses import dataclass

from covey.agents.world.snapshot import Snapshot
from covey.experiments.evaluation.telemetry import Interest, TelemetrySample
from covey.experiments.runners.emulation.control import NodeReady, Stepped


@dataclass
class NodeHandle:
    """The supervisor's record of one node, through all its lives."""

    lives: int = 0
    resumed: float = -1.0
    """When its last pause ended; infinite during one."""
    killed: bool = False
    """Whether a fault keeps it dead."""
    silent: bool = False
    """Whether its steps have ceased though no fault says so."""
    ready: NodeReady | None = None
    last: Stepped | None = None
    error: float | None = None
    """Of the last pose, m."""
    pid: int | None = None
    interest: Interest | None = None
    telemetry: TelemetrySample | None = None
    world: Snapshot | None = None
    """From the last telemetry sample that held one."""

    @property
    def paused(self) -> bool:
        return self.resumed == math.inf

    @property
    def status(self) -> str:
        """Say why the node does not step, or else give its last pose's status. A running anchor is "anchor"."""
        if self.killed or self.paused:
            return "killed" if self.killed else "paused"
        if self.silent or self.last is None:
            return "not running" if self.silent else "starting"
        if "error" in self.last.behaviour:
            return "failed"
        return self.last.pose.status if self.last.pose else "anchor"
