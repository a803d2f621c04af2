"""A run, ready to start: its settings, and what each node is told."""

import random
from collections.abc import Mapping
from dataclasses import dataclass, field

from covey.agents.life import Birth
from covey.agents.settings import NodeSettings
from covey.scenarios.schema import RunSettings
from covey.scenarios.timetable import Timetable
from covey.sensors.samples import Vector

MOST_CLOCK_OFFSET = 100_000.0  # s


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

    def timetable(self) -> Timetable:
        return Timetable(self.settings.network, self.settings.faults)

    def birth(self, name: str, number: int, t: float) -> Birth:
        """Each life has a clock of its own, and one that starts late is not told where it is."""
        draws = random.Random(f"{self.settings.seed}/{name}/{number}")
        life, offset = draws.getrandbits(32), draws.uniform(1.0, MOST_CLOCK_OFFSET)
        node = self.nodes[name] if t <= 0 else self.nodes[name].model_copy(update={"start": None})
        return Birth(node=node, life=life, number=number, started=t + offset, clock_offset=offset, epoch=self.epoch)
