"""Follows a path without touching anything, and lets other robots by."""

import math
from collections.abc import Collection

import numpy as np

from covey.agents.behaviours.interface import Lidar, Robot
from covey.agents.behaviours.partial_swarm_slam import avoidance
from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.events import Drive
from covey.fusion.kernels.arrays import Array

AHEAD = 25  # points of the path, which lie a cell apart
THERE = 0.15  # m
TURN_TIME, BRAKING_TIME, MEETING_TIME = 0.4, 0.6, 0.9  # s in which it means to close an angle, a gap, a gap to a robot
SLOWEST = 0.1  # m/s; at a crawl a robot wanders more than it advances
BUFFER, ROBOT_BUFFER = 0.075, 0.14  # m
STUCK = 3.0  # s within PROGRESS of one place
PROGRESS = 0.3  # m
CIRCLING, CIRCLE = 20.0, 2.0  # s within so many metres of one place, which is no better than being stuck
CLOSE = 0.8  # m between two bodies, within which one may have to give way
HOLDING = 7.0  # m from one that goes first, within which the others wait for it

_NOBODY = np.empty((0, 2))


class LocalPlanner:
    """Turns a path and the last scan into a drive command, and notices when the robot is stuck."""

    def __init__(self, orders: Orders) -> None:
        self._orders, self._radius, self._min_clearance = orders, orders.width / 2, orders.least_gap / 2
        self.path: Array = _NOBODY
        """The part of the path that is still to be driven."""
        self._mark, self._marked = np.full(2, np.inf), 0.0
        self._centre, self._centred = self._mark, 0.0
        self._yielding_until, self._yielding_to = -math.inf, ""
        self.walled_in = False
        """Whether it has been stuck with no robot near."""

    def drive(
        self, robot: Robot, scan: Lidar, speed: float, under_way: Collection[str], first: Collection[str]
    ) -> Drive | None:
        """Return the next command. The robots in `under_way` have a path, and those in `first` have right of way."""
        here = robot.position[:2]
        if len(self.path):
            self.path = self.path[np.linalg.norm(self.path[:AHEAD] - here, axis=1).argmin() :]
            if len(self.path) < AHEAD and math.dist(self.path[-1], here) < THERE:
                self.path = _NOBODY
        ahead = (robot.neighbours[name].position[:2] for name in first if name in robot.neighbours)
        waits = robot.name not in first and any(math.dist(here, place) < HOLDING for place in ahead)
        is_idle = waits or not len(self.path)
        self._consider_yielding(robot, under_way, first, is_idle)
        if self.is_yielding(robot.t) and (other := robot.neighbours.get(self._yielding_to)):
            return self.head_for(robot, scan, np.zeros(2), speed, robot.to_body([other.position]))
        return None if is_idle else self.head_for(robot, scan, robot.to_body(self.path[:AHEAD][-1]), speed)

    def head_for(self, robot: Robot, scan: Lidar, target: Array, speed: float, shun: Array = _NOBODY) -> Drive | None:
        """Steer toward `target`, no faster than it can brake. `target` and `shun` are in the body frame."""
        x, y = target.tolist()
        if len(shun) or avoidance.clearance_along(scan.points, x, y) < self._min_clearance + avoidance.COMFORT:
            x, y = avoidance.steer(scan.points, scan.on_robot, self._min_clearance, x, y, shun)
        if not (x or y):
            return None
        angle, lag = math.atan2(y, x), max(robot.period - 0.2, 0.0) + scan.age
        braking = max(BRAKING_TIME, speed / self._orders.acceleration) + lag
        left = 1.0 if len(shun) else max(math.hypot(*target), 0.1)
        speed = min(speed, left / braking) * max(math.cos(1.6 * min(abs(angle), 1.0)), 0.0)  # nil from 1 rad off
        runs = (avoidance.free_run(scan.points, self._radius + BUFFER, share * angle) for share in (0.0, 0.5))
        speed = min(speed, min(runs) / braking)
        if len(others := scan.points[scan.on_robot & (scan.points[:, 0] > 0)]):
            apart = np.linalg.norm(others, axis=1)
            closing = (apart - self._radius - ROBOT_BUFFER) / np.maximum(others[:, 0] / apart, 1e-3)
            speed = min(speed, closing.min() / (braking + MEETING_TIME - BRAKING_TIME))
        turn = min(max(angle / (TURN_TIME + lag), -self._orders.turn_rate), self._orders.turn_rate)
        return Drive((float(speed) if speed >= min(SLOWEST, robot.speed / 4) else 0.0, 0.0, 0.0), (0.0, 0.0, turn))

    def is_yielding(self, t: float) -> bool:
        return t < self._yielding_until

    def _consider_yielding(
        self, robot: Robot, under_way: Collection[str], first: Collection[str], is_idle: bool
    ) -> None:
        """Of two that are stuck, the later in the team gives way first. One that stands idle gives way to anyone.

        It goes on giving way while the other keeps coming, so that a whole file can back out of a corridor.
        """

        def rank(name: str) -> tuple[bool, int, str]:
            return name not in first, len(name), name

        here, is_yielding = robot.position[:2], self.is_yielding(robot.t)
        if math.dist(here, self._mark) > PROGRESS or is_idle or is_yielding:
            self._mark, self._marked = here, robot.t
        apart = {name: here - other.position[:2] for name, other in robot.neighbours.items()}
        # Among others, going to and fro is how they get past each other.
        in_company = any(math.hypot(*arm) < HOLDING for arm in apart.values())
        if math.dist(here, self._centre) > CIRCLE or is_idle or in_company:
            self._centre, self._centred = here, robot.t
        close = sorted((name for name in apart if math.hypot(*apart[name]) < 2 * self._radius + CLOSE), key=rank)
        halted = [
            name for name in close if name in under_way and math.hypot(*robot.neighbours[name].velocity) < SLOWEST
        ]
        seniors = [name for name in close if name in under_way and rank(name) < rank(robot.name)]

        if is_yielding:
            if (name := self._yielding_to) in apart and name in under_way and rank(name) < rank(robot.name):
                distance = math.hypot(*apart[name])
                if (
                    distance < 2 * self._radius + 2 * CLOSE
                    and robot.neighbours[name].velocity[:2] @ apart[name] > 0.2 * distance
                ):
                    self._yielding_until = max(self._yielding_until, robot.t + STUCK / 2)
        elif halted and is_idle:
            self._yielding_until, self._yielding_to = robot.t + STUCK / 2, halted[0]
        elif robot.t - self._marked > (STUCK / 2 if seniors else STUCK * 3) or robot.t - self._centred > CIRCLING:
            self._marked, self._centred, self.walled_in = robot.t, robot.t, not close
            if close:
                self._yielding_to = (seniors or close)[0]
                self._yielding_until = robot.t + robot.random.uniform(0.7, 1.7) * STUCK
