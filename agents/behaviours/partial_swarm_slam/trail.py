"""Where a robot has been, and the tracker points that tell others the way."""

import math
from typing import Any, NamedTuple

import numpy as np

from covey.fusion.kernels.arrays import Array

SPACING = 0.4  # m
MAX_POINTS = 100_000
TOLERANCE = 0.2  # m by which a line through the tracker points may leave the trail
REJOINS = 0.5  # m; a trail that comes this near itself has made a loop
MAX_BYTES = 2000  # of a route

UNIT = 0.05  # m; places travel as whole numbers of this, from the goal
_POINT = np.dtype(
    [("place", "<i2", 2), ("t", "<u2"), ("turn", "i1"), ("gap", "u1"), ("speed", "u1"), ("is_break", "?")]
)
_TIME_UNIT, _TURN_UNIT, _SPEED_UNIT = 0.5, math.pi / 127, 0.05


class TrackerPoint(NamedTuple):
    """A turn or a break on a route. Its number is its index in the route."""

    place: Array
    t: float
    """Seconds of driving from the first."""
    turn: float
    """Positive to the left."""
    gap: float
    speed: float
    is_break: bool


class Trail:
    """The places that a robot has passed, each with the time and the width of the gap there."""

    def __init__(self) -> None:
        self.places: list[Array] = []
        self._notes: list[tuple[float, float]] = []
        self.breaks: list[int] = []

    def add(self, t: float, place: Array, gap: float) -> bool:
        """Add a point if the robot has come far enough from the last, and tell whether it has."""
        if len(self.places) >= MAX_POINTS or (self.places and math.dist(place, self.places[-1]) < SPACING):
            return False
        self.places.append(place)
        self._notes.append((t, gap))
        return True

    def course(self, heading: float) -> float:
        """Return the direction in which it has lately been going, or `heading` if it has hardly moved."""
        return bearing(self.places[-4], self.places[-1]) if len(self.places) >= 4 else heading

    def without_loops(self) -> list[int]:
        """List the indices from the first point to the last, leaving out the dead ends that it has backed out of."""
        places, kept = np.array(self.places), [0]
        while kept[-1] < len(places) - 1:
            near = np.linalg.norm(places[kept[-1] :] - places[kept[-1]], axis=1) < REJOINS
            kept.append(kept[-1] + max(int(np.flatnonzero(near)[-1]), 1))
        return kept

    def tracker_points(self, goal: Array, speed: float) -> list[TrackerPoint]:
        """Make a point at each turn and break on the way to `goal`, which is in sight; fewer if they would not fit."""
        kept = np.array(self.without_loops())
        places, (times, gaps) = np.vstack([np.array(self.places)[kept], goal]), np.array(self._notes).T
        legs = np.append(np.diff(times, prepend=times[0])[kept], math.dist(places[-2], goal) / speed)
        times, gaps = np.cumsum(legs), np.append(gaps[kept], gaps[-1])
        breaks = {int(np.linalg.norm(places - self.places[index], axis=1).argmin()): index for index in self.breaks}
        breaks = {at: index for at, index in breaks.items() if math.dist(places[at], self.places[index]) < 2 * REJOINS}

        tolerance = TOLERANCE
        while len(chosen := sorted({*corners(places, tolerance), *breaks})) * _POINT.itemsize > MAX_BYTES:
            tolerance, breaks = 1.3 * tolerance, {}
        points = []
        for before, at, after in zip([chosen[0], *chosen], chosen, [*chosen[1:], chosen[-1]], strict=False):
            turn = (
                bearing(places[at], places[after]) - bearing(places[before], places[at]) if before < at < after else 0.0
            )
            pace = math.dist(places[at], places[after]) / max(times[after] - times[at], 1e-3)
            points.append(
                TrackerPoint(places[at], times[at], math.remainder(turn, math.tau), gaps[at], pace, at in breaks)
            )
        return points


def bearing(a: Any, b: Any) -> float:
    return math.atan2(b[1] - a[1], b[0] - a[0])


def corners(places: Array, tolerance: float) -> list[int]:
    """Simplify a polyline by Douglas and Peucker's method, and return the indices that are kept."""
    kept, spans = {0, len(places) - 1}, [(0, len(places) - 1)]
    while spans:
        first, last = spans.pop()
        offsets, chord = places[first : last + 1] - places[first], places[last] - places[first]
        misses = np.linalg.norm(
            offsets - np.outer(np.clip(offsets @ chord / (chord @ chord + 1e-12), 0, 1), chord), axis=1
        )
        if misses.max() > tolerance:
            kept.add(corner := first + int(misses.argmax()))
            spans += [(first, corner), (corner, last)]
    return sorted(kept)


def pack_places(places: Any, origin: Array) -> bytes:
    return bytes(_units(np.reshape(places, (-1, 2)) - origin, UNIT, "<i2").tobytes())


def unpack_places(data: bytes, origin: Array) -> Array:
    return np.asarray(origin + UNIT * np.frombuffer(data, "<i2").reshape(-1, 2))


def pack_route(points: list[TrackerPoint], origin: Array) -> bytes:
    place, t, turn, gap, speed, is_break = map(np.array, zip(*points, strict=True))
    packed = np.zeros(len(points), _POINT)
    for name, values, unit in (
        ("place", place - origin, UNIT),
        ("t", t, _TIME_UNIT),
        ("turn", turn, _TURN_UNIT),
        ("gap", gap, UNIT),
        ("speed", speed, _SPEED_UNIT),
    ):
        packed[name] = _units(values, unit, _POINT[name].base)
    packed["is_break"] = is_break
    return packed.tobytes()


def unpack_route(data: bytes, origin: Array) -> list[TrackerPoint]:
    return [
        TrackerPoint(
            origin + UNIT * place, t * _TIME_UNIT, turn * _TURN_UNIT, gap * UNIT, speed * _SPEED_UNIT, is_break
        )
        for place, t, turn, gap, speed, is_break in np.frombuffer(data, _POINT).tolist()
    ]


def _units(values: Array, unit: float, kind: Any) -> Any:
    return np.clip(np.round(values / unit), np.iinfo(kind).min, np.iinfo(kind).max).astype(kind)
