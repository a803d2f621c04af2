"""Following a finder's tracker points, and checking each against what the finder noted there."""

import math
from collections import Counter

import numpy as np

from covey.agents.behaviours.partial_swarm_slam.trail import TrackerPoint, Trail, bearing
from covey.fusion.kernels.arrays import Array

PASSES = 0.8  # m from a tracker point
SHARP = 0.6  # rad; a smaller turn has no direction worth checking
JOINS = 1.0  # m between a trail and the route


class Traceback:
    """Follows one broadcast route, and counts how the checks at its tracker points come out."""

    def __init__(self, route: list[TrackerPoint]) -> None:
        self.route = route
        self._places = np.array([point.place for point in route])
        self._passed: list[tuple[int, float, Array]] = []
        self.checks: Counter[str] = Counter()
        self.failures_in_a_row = 0

    def path_from(self, trail: Trail) -> Array:
        """Return the path back along the robot's own trail to where that left the route, and on along the route."""
        own, route = np.array(trail.places)[trail.without_loops()], dense(self._places)
        apart = np.array([np.linalg.norm(route - place, axis=1).min() for place in own])
        left_at = int(np.flatnonzero(apart <= max(JOINS, apart.min()))[-1])
        joins_at = int(np.linalg.norm(route - own[left_at], axis=1).argmin())
        return dense(np.vstack([own[left_at:][::-1], route[joins_at + 5 :], route[-1]]))

    def speed(self, usual: float) -> float:
        """Return the finder's speed on this leg. It has a floor, for turning and waiting have lowered it already."""
        return min(max(self.route[self._passed[-1][0]].speed * 1.2, usual / 2), usual) if self._passed else usual

    def check(self, t: float, here: Array, gap: float) -> None:
        """On passing a tracker point, check its gap, the time since the one before, and the turn made there."""
        apart = np.linalg.norm(self._places - here, axis=1)
        number = int(apart.argmin())
        if apart[number] > PASSES or (self._passed and number <= self._passed[-1][0]):
            return
        self._passed.append((number, t, here))
        point = self.route[number]
        fits = {"gap": abs(gap - point.gap) < max(2 * PASSES, point.gap / 2)}
        if len(self._passed) > 1 and self._passed[-2][0] == number - 1:
            expected = point.t - self.route[number - 1].t
            fits["time"] = t - self._passed[-2][1] < 2 * expected + 3
            if (
                len(self._passed) > 2
                and self._passed[-3][0] == number - 2
                and abs(turn := self.route[number - 1].turn) > SHARP
            ):
                a, b, c = (place for _, _, place in self._passed[-3:])
                fits["turn"] = math.remainder(bearing(b, c) - bearing(a, b), math.tau) * turn > 0
        self.checks.update(f"{what}_{'passed' if ok else 'failed'}" for what, ok in fits.items())
        self.failures_in_a_row = 0 if all(fits.values()) else self.failures_in_a_row + 1


def dense(places: Array, spacing: float = 0.1) -> Array:
    """Resample a polyline at even steps."""
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1)))
    steps = np.append(np.arange(0, along[-1], spacing), along[-1])
    return np.column_stack([np.interp(steps, along, axis) for axis in places.T])
