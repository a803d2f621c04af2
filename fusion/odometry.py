"""Dead reckoning from gyro and commanded velocity, kept for a short while so that all is fused at its own time.

The track of the last few seconds is worked out again at each step. A sample that came late thus corrects the next
step's motion, and a range taken between two steps is tied to where the robot was just then.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from covey.fusion import kernels
from covey.fusion.geometry import IDENTITY, matrix, product_matrix
from covey.fusion.kernels import Array, Quaternion, inverse, multiply, rotate

WINDOW = 3.0  # s; a sample later than this is of no more use
MOST_SAMPLES = 20_000  # per stream

# A robot that has gone blind keeps doing the same, unknown thing for about this long.
BLIND_MEMORY = 2.0  # s


@dataclass(frozen=True)
class Motion:
    """One step's motion, in the body frame at its start."""

    dt: float
    displacement: Array
    turn: Quaternion
    blind_distance: float
    """The standard deviation that missing samples add."""
    blind_angle: float


@dataclass(frozen=True)
class Past:
    """Earlier poses, in the present body frame."""

    position: Array
    attitude: Array

    def place_of(self, point: Array) -> Array:
        """Where a point of the body was."""
        if not point.any():
            return self.position
        return self.position + np.column_stack(rotate(tuple(self.attitude.T), tuple(point)))


class _Stream:
    def __init__(self, start: float) -> None:
        self._kept = np.array([[start, 0.0, 0.0, 0.0]])
        self.fresh: list[tuple[float, ...]] = []

    def samples(self, since: float) -> Array:
        """In order of time, from the one in force at `since`."""
        samples = self._kept
        if self.fresh:
            samples = np.concatenate([samples, self.fresh])
            samples = samples[samples[:, 0].argsort(kind="stable")]
            self.fresh.clear()
        first = int(samples[:, 0].searchsorted(since, side="right")) - 1
        self._kept = samples[max(first, len(samples) - MOST_SAMPLES, 0) :]
        return self._kept


class Odometry:
    def __init__(self, start: float, gyro_timeout: float, command_timeout: float) -> None:
        self._gyro, self._commands = _Stream(start - WINDOW), _Stream(start - WINDOW)
        self._timeouts = np.array([gyro_timeout, command_timeout])
        self._oldest = np.array([start, 0, 0, 0, *IDENTITY, 0, 0])
        self._newest = self._oldest

    def add_gyro(self, t: float, w: Sequence[float]) -> None:
        if len(self._gyro.fresh) < MOST_SAMPLES:
            self._gyro.fresh.append((t, *w))

    def add_command(self, t: float, v: Sequence[float]) -> None:
        if len(self._commands.fresh) < MOST_SAMPLES:
            self._commands.fresh.append((t, *v))

    def advance(self, now: float, times: Array) -> tuple[Motion, Past]:
        """The motion since the last call, and the poses at `times`, which lie within WINDOW before `now`."""
        since = self._oldest[0]
        asked = np.concatenate([times, [max(since, now - WINDOW), now]])
        order = asked.argsort(kind="stable")
        track = np.empty((len(asked), 10))
        track[order] = kernels.dead_reckon(
            self._gyro.samples(since), self._commands.samples(since), self._timeouts, self._oldest, asked[order]
        )
        before, self._oldest, self._newest = self._newest, track[-2], track[-1]

        change = (self._newest - before).tolist()
        to_before, attitude = inverse(tuple(before[4:8].tolist())), tuple(self._newest[4:8].tolist())
        dt = change[0]
        lasting = max(1.0, BLIND_MEMORY / dt) ** 0.5
        displacement = np.array(rotate(to_before, tuple(change[1:4])))
        blind_distance, blind_angle = (max(blind, 0.0) * lasting for blind in change[8:])
        motion = Motion(dt, displacement, multiply(to_before, attitude), blind_distance, blind_angle)

        to_present = product_matrix(inverse(attitude))
        past = Past((track[:-2, 1:4] - self._newest[1:4]) @ matrix(attitude), track[:-2, 4:8] @ to_present.T)
        return motion, past
