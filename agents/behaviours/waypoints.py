"""The behaviour `waypoints`."""

import math
from typing import Any

import numpy as np

from covey.agents.behaviours.interface import UNPLACED, Behaviour, Robot
from covey.agents.events import Drive
from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.rotations import inverse, rotate, triple

ARRIVED = 0.2  # m
MAX_TURN_RATE = 1.0  # rad/s
RESPONSE = 0.7  # s; the time in which a robot means to close an angle or a last distance
RECALL = 5.0  # s for which a restarted robot waits to be told how far it had come
ON_ROUTE, OFF_ROUTE = 1.0, 3.0  # m beyond three sigmas, within which it is on a leg, and beyond which it surely is not


class Waypoints(Behaviour):
    """Goes nose first to each waypoint in turn, and stands at the last. After a restart it goes on where it was."""

    def __init__(self) -> None:
        self._reached: int | None = None
        self._start: list[float] = []
        self._waiting: str | None = None
        self._route: Any = None
        self._is_rerouted = False

    def step(self, robot: Robot) -> Drive | None:
        if self._route is not None and robot.options["waypoints"] != self._route:
            self._reached, self._is_rerouted = None, True
        self._route = robot.options["waypoints"]
        if not robot.knows_pose:
            return None
        if robot.from_stated is None:
            self._waiting = UNPLACED
            return robot.probe() if robot.unplaced and robot.options.get("probe") else None
        self._waiting, axes = None, np.array([1.0, 1.0, 0.0 if robot.options["planar"] else 1.0])
        if self._reached is None:
            self._reached = self._begin(robot, robot.from_stated.inverse().apply(robot.position), axes)
        if self._reached is None:
            return None

        waypoints = robot.options["waypoints"]
        while self._reached < len(waypoints):
            away = (robot.from_stated.apply(waypoints[self._reached]) - robot.position) * axes
            if np.linalg.norm(away) >= ARRIVED:
                break
            self._reached += 1
        robot.remember((self._reached, self._start))
        return _toward(robot, away) if self._reached < len(waypoints) else None

    def report(self) -> dict[str, Any]:
        return {"reached": self._reached} | ({"waiting": self._waiting} if self._waiting else {})

    def _begin(self, robot: Robot, here: Array, axes: Array) -> int | None:
        """Return how many waypoints lie behind the robot, or None while that is not known."""
        if self._is_rerouted or not robot.restarted:
            self._start = here.tolist()
            return 0
        if robot.remembered is None and robot.t < RECALL:
            self._waiting = "it has restarted, and waits to be told how far it had come"
            return None
        reached, self._start = robot.remembered or (None, here.tolist())
        route = np.array([self._start, *robot.options["waypoints"]], float)
        sigma = math.sqrt(robot.covariance.diagonal() @ axes)
        if (leg := find_leg(route * axes, here * axes, sigma, reached)) is None:
            self._waiting = "it has restarted, and cannot tell which leg of its route it is on; start it afresh"
        return leg


def find_leg(route: Array, here: Array, sigma: float, remembered: int | None) -> int | None:
    """Return the leg to go on with, or None if it would be a guess.

    `route` is the start and then the waypoints. Leg k ends at waypoint k, and one more leg is the last waypoint itself.
    A record may be older than the crash, so the robot's place has a say. Without a record the start is not known.
    """
    arms, legs = here - route, np.diff(route, axis=0, append=route[-1:])
    along = np.clip((arms * legs).sum(axis=1) / ((legs * legs).sum(axis=1) + 1e-12), 0, 1)
    apart = np.linalg.norm(arms - along[:, None] * legs, axis=1)
    near = [int(leg) for leg in np.flatnonzero(apart < ON_ROUTE + 3 * sigma)]
    if remembered is not None:
        return next((leg for leg in near if leg >= remembered), near[0] if near else remembered)
    if sigma > ON_ROUTE:
        return None
    if not (near := [leg for leg in near if leg > 0]):  # then it can only be on its way to the first
        is_first_nearest = math.dist(here, route[1]) <= apart[1:].min() + 1e-9
        return 0 if is_first_nearest or apart[1:].min() > OFF_ROUTE + 3 * sigma else None
    # Several legs are one stretch of the route only if the corners between them are near too.
    corners = np.linalg.norm(arms[near[0] + 1 : near[-1] + 1], axis=1)
    return near[0] if (corners < 2 * (ON_ROUTE + 3 * sigma)).all() else None


def _toward(robot: Robot, away: Array) -> Drive:
    to_body, response = inverse(robot.orientation), max(RESPONSE, 2 * robot.period)
    ahead, left, up = rotate(to_body, triple(away.tolist()))
    roll = math.atan2(*rotate(to_body, (0.0, 0.0, 1.0))[1:])
    angles = (-roll, -math.atan2(up, math.hypot(ahead, left)), math.atan2(left, ahead))
    turn = [min(max(angle / response, -MAX_TURN_RATE), MAX_TURN_RATE) for angle in angles]
    distance = math.hypot(ahead, left, up)
    speed = min(robot.speed, distance / response) * max(ahead / distance, 0.0) ** 2
    return Drive((speed, 0.0, 0.0), turn)
