"""Keeps recent ranges, tied together by dead reckoning, so that they can be solved as if they were taken at once."""

import math
from typing import NamedTuple

import numpy as np

from covey.fusion.filter.motion_models.interface import Prediction
from covey.fusion.filter.state import ATTITUDE, POSITION, VELOCITY, State
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import IDENTITY, Quaternion, Triple, inverse, multiply, plus, rotate

MAX_AGE = 20.0  # s
MAX_STEPS = 200
MAX_PER_STEP = 32
MAX_SOLVED = 256  # ranges
SCALE_ERROR = 0.05  # of the distance that was dead-reckoned, for the calibration is not yet known


class _Reckoned(NamedTuple):
    """A pose by dead reckoning, with running sums of its noise, of which only differences mean anything."""

    t: float = 0.0
    position: Triple = (0.0, 0.0, 0.0)
    attitude: Quaternion = IDENTITY
    shift_variance: float = 0.0
    turn_variance: float = 0.0
    velocity_drift: float = 0.0
    """The error of a velocity that is part of the state lasts, so it adds up as a standard deviation."""


class RangeWindow:
    """Holds the ranges of at most MAX_STEPS steps and MAX_AGE seconds. Past its bounds it drops some at random."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random, self._now = random, _Reckoned()
        self._steps: list[tuple[_Reckoned, Records]] = []

    def clear(self) -> None:
        self._steps.clear()

    def advance(self, prediction: Prediction, state: State) -> None:
        """Follow a step that the motion model predicted from `state`."""
        now, noise = self._now, (prediction.noise_root**2).sum(axis=1)
        in_body, coupling = rotate(inverse(state.attitude), prediction.displacement), prediction.transition[0, 3]
        self._now = _Reckoned(
            now.t + prediction.dt,
            plus(now.position, rotate(now.attitude, in_body)),
            multiply(now.attitude, prediction.turn),
            now.shift_variance + noise[POSITION].max(),
            now.turn_variance + noise[ATTITUDE].max(),
            now.velocity_drift + coupling * math.sqrt(abs(state.covariance.diagonal()[VELOCITY].max())),
        )
        while self._steps and self._steps[0][0].t < now.t - MAX_AGE:
            del self._steps[0]

    def add(self, ranges: Records) -> None:
        if len(self._steps) >= MAX_STEPS:
            del self._steps[self._random.integers(MAX_STEPS)]
        self._steps.append((self._now, ranges[self._some_of(len(ranges), MAX_PER_STEP)]))

    def extent(self) -> float:
        """Return how far the robot is from the farthest place at which it took any of these ranges."""
        return max((math.dist(then.position, self._now.position) for then, _ in self._steps), default=0.0)

    def gathered(self) -> tuple[Records, Array]:
        """Return the ranges with their lever arms in the present body frame, and the variance of each arm per axis."""
        counts = [len(ranges) for _, ranges in self._steps]
        chosen = self._some_of(sum(counts), MAX_SOLVED)
        joined = np.concatenate([ranges.view(np.uint8) for _, ranges in self._steps])  # faster than field by field
        ranges = joined.view(self._steps[0][1].dtype)[chosen]
        steps = np.array([(*then.position, *then.attitude, *then[3:]) for then, _ in self._steps])
        x, y, z, qx, qy, qz, qw, shift_variance, turn_variance, drift = np.repeat(steps, counts, axis=0)[chosen].T

        now = self._now
        back = inverse(now.attitude)
        place, turn = rotate(back, plus((x, y, z), now.position, -1.0)), multiply(back, (qx, qy, qz, qw))
        ranges["lever"] = np.column_stack(plus(place, rotate(turn, ranges["lever"].T)))
        ranges["attitude"] = np.column_stack(multiply(turn, ranges["attitude"].T))
        per_square_metre = SCALE_ERROR**2 + (now.turn_variance - turn_variance) / 3
        variance = now.shift_variance - shift_variance + (now.velocity_drift - drift) ** 2
        return ranges, variance + per_square_metre * np.square(place).sum(axis=0)

    def _some_of(self, count: int, at_most: int) -> np.ndarray:
        return np.arange(count) if count <= at_most else np.sort(self._random.permutation(count)[:at_most])
