"""Keeps the ranges to *references*, which are anchors and fixed peers, tied together by dead reckoning."""

import math
from typing import NamedTuple

import numpy as np

from covey.fusion.filter.state import MAX_LINKS, Motion, Setup
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.rotations import (
    IDENTITY,
    Quaternion,
    Triple,
    dot,
    inverse,
    multiply,
    normalised,
    plus,
    put,
    rotate,
    triple,
)

MAX_RANGES = 96
MAX_AGE, MAX_AGE_UNTIED = 60.0, 5.0  # s, with odometry and without
MAX_INDEPENDENT = 8  # of one link's ranges; more do not average their noise down further
LASTING_SHARE = 0.25  # of a range's variance, which its link is taken to have as a bias too
SCALE_ERROR = 0.03  # of the distance that was dead-reckoned
GYRO_BIAS = 0.003  # rad/s

REFERENCE_RANGE = np.dtype(
    [
        ("link", "i8"),
        ("peer", "f8", 3),
        ("peer_variance", "f8"),
        ("distance", "f8"),
        ("own", "?"),  # whether this node's calibration has corrected it
        ("noise", "f8"),  # the sensor's variance
        ("antenna", "f8", 3),
        ("along", "f8", 3),  # the bearing as a unit vector, or zeros
        ("left", "f8", 3),  # at right angles to that, in the body's plane
        ("sums", "f8", 4),  # those of `Reckoned`, at the time of the range
        # `gathered` fills in the rest.
        ("variance", "f8"),
        ("turn_variance", "f8"),
        ("weight", "f8"),  # under 1, for ranges that share an error
    ],
    align=True,
)

Sums = tuple[float, float, float, float]


class Reckoned(NamedTuple):
    """A pose by dead reckoning, in a frame of its own."""

    position: Triple = (0.0, 0.0, 0.0)
    attitude: Quaternion = IDENTITY
    sums: Sums = (0.0, 0.0, 0.0, 0.0)
    """Running sums of the time, the variances of shift and turn, and the way that may have been covered unseen."""


class ReferenceWindow:
    """Holds at most MAX_RANGES ranges. When it is full, the link with the most loses one at random."""

    def __init__(self, setup: Setup, has_odometry: bool, random: np.random.Generator) -> None:
        self._setup, self._has_odometry, self._random = setup, has_odometry, random
        self._ranges, self._count = np.zeros(MAX_RANGES, REFERENCE_RANGE), 0
        self.now, self._calibration = Reckoned(), (0.0, 0.0)

    def clear(self) -> None:
        self._count = 0

    def advance(self, motion: Motion, speed: float) -> None:
        """Follow a step. With no odometry, the robot may have gone any way at `speed`."""
        position, attitude, (t, shift, turn, unseen) = self.now
        if self._has_odometry:
            position = plus(position, rotate(attitude, motion.displacement))
            attitude = normalised(multiply(attitude, motion.turn))
            shift += self._setup.velocity_noise**2 * motion.dt + motion.blind_distance**2
            turn += self._setup.gyro_noise**2 * motion.dt + motion.blind_angle**2
        else:
            unseen += speed * motion.dt
        self.now = Reckoned(position, attitude, (t + motion.dt, shift, turn, unseen))

    def add(self, ranges: Records, is_reference: np.ndarray) -> None:
        self._count = _add(self._ranges, self._count, ranges, is_reference, *self.now, self._random.random(len(ranges)))

    def recalibrate(self, scale: float, offset: float) -> None:
        """Correct the ranges by the filter's present calibration, in place of the one that they came with."""
        (old_scale, old_offset), self._calibration = self._calibration, (scale, offset)
        if (old_scale, old_offset) != (scale, offset):
            distances, own = self._ranges["distance"], self._ranges["own"]
            distances[own] = (distances[own] * (1 + old_scale) + old_offset - offset) / (1 + scale)

    def gathered(self) -> Records:
        """Return the ranges in the present body frame, with their variances and weights."""
        kept = self._ranges["sums"][: self._count, 0] > self.now.sums[0] - (
            MAX_AGE if self._has_odometry else MAX_AGE_UNTIED
        )
        ranges = self._ranges[: self._count][kept]
        self._count = len(ranges)
        self._ranges[: self._count] = ranges
        _gather(ranges, *self.now)
        return ranges

    def looking_back(self, then: Reckoned) -> tuple[Triple, Quaternion, float, float]:
        """Return an earlier pose in the present body frame, and the variances of its place and of its attitude."""
        back = inverse(self.now.attitude)
        place = rotate(back, plus(then.position, self.now.position, -1.0))
        return place, multiply(back, then.attitude), *_drift(place, np.subtract(self.now.sums, then.sums))


@kernel
def _drift(place: Triple, since: Array) -> tuple[float, float]:
    """Return the variances, per axis, of a place and an attitude that were dead-reckoned over these sums."""
    turn = since[2] + (GYRO_BIAS * since[0]) ** 2
    return since[1] + since[3] ** 2 + (SCALE_ERROR**2 + turn / 3) * dot(place, place), turn


@kernel
def _add(
    window: Records,
    count: int,
    ranges: Records,
    is_reference: np.ndarray,
    position: Triple,
    attitude: Quaternion,
    sums: Sums,
    chances: Array,
) -> int:
    on_link = np.zeros(MAX_LINKS, np.int64)
    for at in range(count):
        on_link[window[at].link] += 1
    for index, measurement in enumerate(ranges):
        if not is_reference[index]:
            continue
        at = count
        if count < len(window):
            count += 1
        else:
            at = _place_to_reuse(window, on_link, chances[index])
            on_link[window[at].link] -= 1
        on_link[measurement.link] += 1
        kept = window[at]
        kept.link, kept.distance, kept.noise = measurement.link, measurement.distance, measurement.sigma**2
        root, kept.own = measurement.peer_root, measurement.own or measurement.fixed
        kept.peer_variance = (dot(root[0], root[0]) + dot(root[1], root[1]) + dot(root[2], root[2])) / 2
        put(kept.peer, measurement.peer)
        put(kept.antenna, plus(position, rotate(attitude, triple(measurement.lever))))
        put(kept.sums, sums)
        cos = sin = 0.0
        if not math.isnan(measurement.bearing):
            cos, sin = math.cos(measurement.bearing), math.sin(measurement.bearing)
        then = multiply(attitude, measurement.attitude)
        put(kept.along, rotate(then, (cos, sin, 0.0)))
        put(kept.left, rotate(then, (-sin, cos, 0.0)))
    return count


@kernel
def _place_to_reuse(window: Records, on_link: np.ndarray, chance: float) -> int:
    most = candidates = 0
    for kept in window:
        if on_link[kept.link] > most:
            most, candidates = on_link[kept.link], 0
        candidates += on_link[kept.link] == most
    skipped = int(chance * candidates)
    for at, kept in enumerate(window):
        skipped -= on_link[kept.link] == most
        if skipped < 0:
            return at
    return 0


@kernel
def _gather(ranges: Records, position: Triple, attitude: Quaternion, sums: Sums) -> None:
    """A link's n ranges share its bias and its peer's error, and partly the drift, which is a random walk:

    weight = variance / (noise · max(1, n / MAX_INDEPENDENT) + (bias + peer) · n + drift · √n)
    """
    on_link, back, since = np.zeros(MAX_LINKS), inverse(attitude), np.empty(4)
    for kept in ranges:
        on_link[kept.link] += 1
    for kept in ranges:
        antenna = rotate(back, plus(kept.antenna, position, -1.0))
        put(kept.antenna, antenna)
        put(kept.along, rotate(back, triple(kept.along)))
        put(kept.left, rotate(back, triple(kept.left)))
        for part in range(4):
            since[part] = sums[part] - kept.sums[part]
        drift, kept.turn_variance = _drift(antenna, since)
        count, lasting = on_link[kept.link], LASTING_SHARE * kept.noise + kept.peer_variance
        kept.variance = kept.noise + lasting + drift
        shared = kept.noise * max(1.0, count / MAX_INDEPENDENT) + lasting * count + drift * math.sqrt(count)
        kept.weight = kept.variance / shared
