"""Behaviours that run inside a node, and steer by its own estimate."""

import math

import numpy as np

from covey.agents.events import Drive
from covey.agents.settings import Route
from covey.fusion.model import Estimate, Status
from covey.fusion.rotations import inverse, rotate, triple

STOP = Drive((0.0, 0.0, 0.0), (0.0, 0.0, 0.0))

ARRIVED = 0.2  # m
MOST_TURN_RATE = 1.0  # rad/s
RESPONSE = 0.7  # s; the time in which a robot means to close an angle or a last distance


class Waypoints:
    """Goes nose first to each waypoint in turn, and stands at the last."""

    def __init__(self, route: Route, planar: bool, period: float) -> None:
        self._ahead = [np.array(point) for point in reversed(route.waypoints)]
        self._speed = route.speed
        self._axes = np.array([1.0, 1.0, 0.0 if planar else 1.0])
        self._response = max(RESPONSE, 2 * period)

    def drive(self, estimate: Estimate) -> Drive:
        if estimate.status in (Status.STARTING, Status.LOST):
            return STOP
        while self._ahead and np.linalg.norm((self._ahead[-1] - estimate.position) * self._axes) < ARRIVED:
            self._ahead.pop()
        if not self._ahead:
            return STOP

        to_body = inverse(estimate.attitude)
        ahead, left, up = rotate(to_body, triple(((self._ahead[-1] - estimate.position) * self._axes).tolist()))
        roll = math.atan2(*rotate(to_body, (0.0, 0.0, 1.0))[1:])
        angles = (-roll, -math.atan2(up, math.hypot(ahead, left)), math.atan2(left, ahead))
        turn = [min(max(angle / self._response, -MOST_TURN_RATE), MOST_TURN_RATE) for angle in angles]
        distance = math.hypot(ahead, left, up)
        speed = min(self._speed, distance / self._response) * max(ahead / distance, 0.0) ** 2
        return Drive((speed, 0.0, 0.0), turn)
