"""The small motion by which a robot that does not know where it is, or where its neighbours are, finds out."""

import math
import random

from covey.agents.events import STOP, Drive

MAX_SPEED, MAX_TURN_RATE = 0.3, 1.0  # m/s, rad/s
MAX_DIAMETER, MIN_DIAMETER = 1.5, 0.2  # m
SHARE = 0.4  # of the free way to the nearest radio that a circle may take, for that neighbour may be probing too
MARGIN = 0.2  # m
MAX_TIME, REST = 90.0, 30.0  # s of probing, after which it stands until it has not been asked for this long


class Probe:
    """Drives circles that all pass through the place where it began, to the left and to the right in turn.

    Only a curved track tells a place from its mirror image. Each circle has a speed of its own, so that no two robots
    move alike.
    """

    def __init__(self, speed: float, width: float, period: float, chance: random.Random) -> None:
        self._speed, self._width, self._period, self._random = min(speed, MAX_SPEED), width, period, chance
        self._side, self._drive, self._left = chance.choice((-1.0, 1.0)), STOP, 0.0
        self._asked_at, self._spent = -math.inf, 0.0

    def step(self, t: float, nearest_radio: float, nearest_obstacle: float) -> Drive:
        """Return the command. The distances are the least of the last ranges, and of the lidar's; infinite for none."""
        if t == self._asked_at:
            return self._drive if self._left > 0 else STOP
        if t - self._asked_at > 3 * self._period:  # it has been elsewhere since
            self._left, self._spent = 0.0, 0.0 if t - self._asked_at > REST else self._spent
        self._asked_at = t
        room = min(SHARE * (nearest_radio - self._width - MARGIN), nearest_obstacle - self._width / 2 - MARGIN)
        if room <= 0 or math.isinf(nearest_radio) or self._spent > MAX_TIME:
            self._left = 0.0
            return STOP
        self._left -= abs(self._drive.w[2]) * self._period
        if self._left <= 0:
            if room < MIN_DIAMETER:
                return STOP
            radius, self._side = min(room, MAX_DIAMETER) / 2, -self._side
            speed = min(self._speed, MAX_TURN_RATE * radius) * self._random.uniform(0.6, 1.0)
            self._drive, self._left = Drive((speed, 0.0, 0.0), (0.0, 0.0, self._side * speed / radius)), math.tau
        self._spent += self._period
        return self._drive
