"""Gathers a lidar's pieces into its last whole turn, and moves that to the present body frame."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from itertools import groupby

import numpy as np

from covey.agents.behaviours.interface import Lidar, Neighbour
from covey.bus.envelope import Refused
from covey.fusion.filter.state import WINDOW, Estimate
from covey.fusion.kernels.arrays import Array, Mask
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.rotations import Quaternion, Triple, inverse, rotate
from covey.sensors.samples import Scan, Vector

MAX_PIECES, MAX_BEAMS = 512, 8192
TOGETHER = 0.02  # s; pieces this close are taken from one pose
FAR = 1000.0  # m
ROBOT_REACH = 0.25  # m beyond a neighbour's body, in which a point is taken to be on it
AHEAD = 0.35  # rad to either side of the direction of travel, in which most beams must be valid


class Scans:
    """The newest pieces of a lidar's scans."""

    def __init__(self) -> None:
        self._pieces: deque[Scan] = deque(maxlen=MAX_PIECES)
        self._angles, self._valid = np.empty(0), np.empty(0, bool)  # of the beams of the last turn

    def add(self, scan: Scan) -> None:
        beams, odd = divmod(len(scan.millimetres), 2)
        if odd or not (0 < beams <= MAX_BEAMS and abs(scan.first) < 100 and 0 < abs(scan.step) * beams < 7):
            raise Refused("samples_malformed")
        self._pieces.append(scan)

    def last_turn(
        self,
        now: float,
        looking_back: Callable[[float], tuple[Triple, Quaternion]],
        estimate: Estimate,
        neighbours: Iterable[Neighbour],
        radius: float,
    ) -> Lidar | None:
        """Return the valid beams of the last whole turn, or None if there are none."""
        pieces: list[Scan] = []
        covered = 0.0
        for piece in reversed(self._pieces):
            if piece.t < now - WINDOW or covered > math.tau - 0.01:
                break
            if piece.t <= now + TOGETHER:
                pieces.insert(0, piece)
                covered += abs(piece.step) * len(piece.millimetres) / 2
        if not pieces:
            return None

        # Where the neighbours were at the scan, in the body frame.
        age, back, parts = max(now - pieces[-1].t, 0.0), inverse(estimate.attitude), []
        arms = ((one.position - age * one.velocity - estimate.position).tolist() for one in neighbours)
        others = np.reshape([rotate(back, arm)[:2] for arm in arms], (-1, 2)).astype(float)
        for _, group in groupby(pieces, key=lambda piece: round(piece.t / TOGETHER)):
            together = list(group)
            (x, y, _), (_, _, z, w) = looking_back(min(together[0].t, now))
            angles, ranges = (
                np.concatenate([part(piece) for piece in together]) for part in (Scan.angles, Scan.ranges)
            )
            parts.append(
                (angles, ranges, *_place(angles + 2 * math.atan2(z, w), ranges, x, y, others, radius + ROBOT_REACH))
            )
        angles, ranges, points, on_robot = (
            parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        )
        self._angles, self._valid = angles, (valid := ~np.isnan(ranges))
        if not valid.any():
            return None
        return Lidar(age, angles[valid], ranges[valid], points[valid], on_robot[valid], np.array([x, y]))

    def show_the_way(self, velocity: Vector) -> bool:
        """Return False if most beams of the last turn that point along `velocity` were invalid."""
        if self._valid.all() or not (velocity[0] or velocity[1]):
            return True
        ahead = self._valid[np.cos(self._angles - math.atan2(velocity[1], velocity[0])) > math.cos(AHEAD)]
        return 2 * int(ahead.sum()) >= len(ahead)


@kernel
def _place(angles: Array, ranges: Array, x: float, y: float, robots: Array, reach: float) -> tuple[Array, Mask]:
    points, on_robot = np.empty((len(angles), 2)), np.zeros(len(angles), np.bool_)
    for beam, angle in enumerate(angles):
        distance = ranges[beam] if ranges[beam] < FAR else FAR
        points[beam, 0], points[beam, 1] = x + distance * math.cos(angle), y + distance * math.sin(angle)
        for robot in robots:
            apart = math.hypot(points[beam, 0] - robot[0], points[beam, 1] - robot[1])
            on_robot[beam] = on_robot[beam] or apart < reach
    return points, on_robot
