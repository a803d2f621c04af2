"""A run, ready to start: its settings, and what each node is told."""

import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from covey.agents.settings import NodeSettings
from covey.files.errors import InputError
from covey.files.extras import require_extra
from covey.runtime.life import Birth
from covey.scenarios.faults.timetable import Timetable
from covey.scenarios.nearby import FEW
from covey.scenarios.schema import RunSettings, Scenario
from covey.sensors.samples import Vector

MAX_CLOCK_OFFSET = 100_000.0  # s
MAX_PARTICLES = 20_000_000  # of all agents together, at about 50 bytes each
INTRODUCTION = 1.0  # s for which two nodes hear each other before they can range


@dataclass(frozen=True)
class Plan:
    settings: RunSettings
    nodes: dict[str, NodeSettings]
    duration: float
    epoch: float = 0.0
    """What result files call time zero: the first row's time, for a log."""
    notes: list[str] = field(default_factory=list)
    skipped_rows: int = 0
    true_landmarks: Mapping[str, Vector] = field(default_factory=dict)
    """For scoring alone."""
    diagnoses: Sequence[Mapping[str, Any]] = ()
    """What was found wrong with the input's files, each with its `kind`, `subjects` and `text`."""

    def __post_init__(self) -> None:
        if (total := sum(node.filter.particles for node in self.nodes.values() if not node.is_anchor)) > MAX_PARTICLES:
            cause = f"its agents have {total:,} particles in all, over the limit of {MAX_PARTICLES:,}"
            raise InputError(self.settings.name, cause, "lower filter.particles")

    def require_extras(self) -> None:
        if self.settings.mapping:
            require_extra("slam", "gtsam", "mapping")

    def timetable(self) -> Timetable:
        return Timetable(self.settings.network, self.settings.faults, self.earshot, self.duration)

    @cached_property
    def earshot(self) -> float:
        """How far a node listens on a bus that reaches everywhere.

        Nodes that only locate themselves have no use for a peer that they cannot range to. In a large swarm of such
        nodes, what nobody would use is not delivered.
        """
        scenario = self.settings
        if not isinstance(scenario, Scenario) or scenario.radio.reach is None or len(self.nodes) <= FEW:
            return math.inf
        if any(node.world or node.behaviour for node in self.nodes.values()):
            return math.inf
        antenna = max(math.hypot(*node.antenna) for node in self.nodes.values())
        speed = max(map(scenario.agents.speed_of, scenario.agents.names))
        return scenario.radio.reach + 2 * (antenna + speed * (INTRODUCTION + scenario.network.latency))

    def birth(self, name: str, number: int, t: float) -> Birth:
        """Return how a node's life begins. Each has a clock of its own, and only the first is told where it starts."""
        draws = random.Random(f"{self.settings.seed}/{name}/{number}")
        life, offset = draws.getrandbits(32), draws.uniform(1.0, MAX_CLOCK_OFFSET)
        node = self.nodes[name] if number == 1 else self.nodes[name].after_restart()
        return Birth(node=node, life=life, number=number, started=t + offset, clock_offset=offset, epoch=self.epoch)
