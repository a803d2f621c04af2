"""What the supervisor and its children say to each other, over a private pipe. None of it is the swarm's own talk."""

import math
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

from covey.agents.diagnoses.findings import Finding
from covey.agents.world.snapshot import Snapshot
from covey.experiments.evaluation.results import PoseRow
from covey.experiments.evaluation.telemetry import Interest, TelemetrySample
from covey.scenarios.faults.schema import Fault
from covey.sensors.device import Device
from covey.simulator.world import Truth


@dataclass
class ScaledClock:
    """Scenario time plus an offset. It stands at the offset until the run is given its start."""

    speed: float
    offset: float = 0.0
    start: float = math.inf
    """When scenario time is zero, on the machine's monotonic clock."""

    def now(self) -> float:
        return max(time.monotonic() - self.start, 0.0) * self.speed + self.offset

    def wall_seconds_until(self, t: float) -> float:
        return max(self.start + (t - self.offset) / self.speed - time.monotonic(), 0.0)


class Go(NamedTuple):
    start: float


class Peers(NamedTuple):
    """To a node."""

    addresses: dict[str, str]
    """Of all that it is to subscribe to."""
    in_reach: frozenset[str] | None
    """Those whose messages go into its link model; None for all."""


class Faults(NamedTuple):
    """To everyone: all that have been added since the run began."""

    added: list[Fault]


class Watched(NamedTuple):
    """To a node: what its telemetry samples are to hold, or None for no more."""

    interest: Interest | None


class Attach(NamedTuple):
    """To the world: an agent's local sockets, or None now that it has gone."""

    name: str
    endpoints: tuple[str, str] | None
    relay_poses: bool = False
    """Whether to pass its poses on, because its node is no child of the supervisor."""


class WorldReady(NamedTuple):
    devices: dict[str, list[Device]]


class Advanced(NamedTuple):
    truth: Truth
    lag: float
    """Seconds by which the world is behind the clock."""


class RelayedPose(NamedTuple):
    """From the world: what an external node has published on its local socket."""

    name: str
    pose: PoseRow


class NodeReady(NamedTuple):
    bus: str
    local: tuple[str, str] | None


class Stepped(NamedTuple):
    due: float
    ended: float
    skipped: int
    pose: PoseRow | None
    peers_heard: int | None
    """None for an external node, which tells only its pose."""
    counters: Counter[str]
    calibration: dict[str, float]
    behaviour: dict[str, Any]
    history: bytes
    telemetry: TelemetrySample | None
    findings: tuple[Finding, ...] = ()


class LastWorld(NamedTuple):
    world: Snapshot | None


class Crashed(NamedTuple):
    cause: str


class Finished(NamedTuple):
    pass
