"""A node that stands still at a surveyed place."""

import math

import numpy as np

from covey.agents.events import Action
from covey.agents.node import Node
from covey.agents.settings import NodeSettings
from covey.fusion.filter.state import ENSEMBLE_SIZE, PositionBelief
from covey.fusion.kernels.arrays import Records

HEARTBEAT = 0.95  # s between messages, unless there are ranges to pass on


class Anchor(Node):
    """Says that it is alive, passes on the ranges that it measures, and relays records."""

    def __init__(self, settings: NodeSettings, life: int, now: float) -> None:
        super().__init__(settings, life, now)
        place = np.array(settings.anchors[settings.name])
        self._belief = PositionBelief(place, np.zeros(3), np.zeros((3, 3)), np.zeros((3, ENSEMBLE_SIZE)), memory=0.0)
        self._last_sent = -math.inf

    def _step(self, t: float, ranges: Records) -> list[Action]:
        if t - self._last_sent < HEARTBEAT and not ranges["own"].any():
            return []
        self._last_sent = t
        return [self._announce(t, self._belief, ranges)]
