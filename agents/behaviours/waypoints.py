"""The behaviour `waypoints`."""

import math

import numpy as np

from covey.agents.behaviours.interface import Behaviour, Robot
from covey.agents.events import Drive
from covey.fusion.filter.state import Status
from covey.fusion.kernels.rotations import inverse, rotate, triple

ARRIVED = 0.2  # m
MAX_TURN_RATE = 1.0  # rad/s
RESPONSE = 0.7  # s; the time in which a robot means to close an angle or a last distance


class Waypoints(Behaviour):
    """Goes nose first to each waypoint in turn, and stands at the last."""

    def __init__(self) -> None:
        self._reached = 0

    def step(self, robot: Robot) -> Drive | None:
        if robot.status in (Status.STARTING, Status.LOST):
            return None
        axes = np.array([1.0, 1.0, 0.0 if robot.options["planar"] else 1.0])
        for waypoint in robot.options["waypoints"][self._reached :]:
            if np.linalg.norm(away := (waypoint - robot.position) * axes) >= ARRIVED:
                break
            self._reached += 1
        else:
            return None

        to_body, response = inverse(robot.orientation), max(RESPONSE, 2 * robot.period)
        ahead, left, up = rotate(to_body, triple(away.tolist()))
        roll = math.atan2(*rotate(to_body, (0.0, 0.0, 1.0))[1:])
        angles = (-roll, -math.atan2(up, math.hypot(ahead, left)), math.atan2(left, ahead))
        turn = [min(max(angle / response, -MAX_TURN_RATE), MAX_TURN_RATE) for angle in angles]
        distance = math.hypot(ahead, left, up)
        speed = min(robot.speed, distance / response) * max(ahead / distance, 0.0) ** 2
        return Drive((speed, 0.0, 0.0), turn)
