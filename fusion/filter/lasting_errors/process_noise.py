"""Learns how large the odometry's noise really is, as a multiple k of the stated one.

Over a window much longer than the filter's memory, the corrections add up to the odometry's drift, whatever the ranges'
noise is. So the square of their sum, over what the filter expects of it, is the true variance over the assumed one:

    q = ‖Σ K r‖² / Σ tr(K S Kᵀ)        log k² ← log k² + η (q − 1)
"""

import math

from covey.fusion.filter.state import Innovation

MEMORIES = 3.0  # of the filter's, in a window
MIN_WINDOW, MAX_WINDOW = 1.0, 30.0  # s of driving
STEP = 0.15  # η
MAX_RATIO = 6.0  # so that one jolt is not taken for noise
AS_STATED = 1.8  # a noise within this factor of the stated one is taken to be the stated one
MIN_SCALE, MAX_SCALE = 1 / 3, 10.0


class NoiseScale:
    """Holds k for the noise that drives one part of the error state, as `value`."""

    def __init__(self, part: slice) -> None:
        self.value, self._part, self._log_variance = 1.0, part, 0.0
        self.restart()

    def restart(self) -> None:
        """Begin a new window."""
        self._x = self._y = self._z = self._expected = self._length = 0.0

    def observe(self, innovation: Innovation, dt: float) -> None:
        x, y, z = innovation.correction[self._part].tolist()
        self._x, self._y, self._z, self._length = self._x + x, self._y + y, self._z + z, self._length + dt
        self._expected += sum(innovation.explained[self._part].tolist())
        if self._length < MIN_WINDOW or not self._expected > 0:
            return
        if self._length < MAX_WINDOW and self._expected < MEMORIES * innovation.left[self._part].sum():
            return
        ratio = (self._x**2 + self._y**2 + self._z**2) / self._expected * self.value**2 / math.exp(self._log_variance)
        log_variance = self._log_variance + STEP * (min(ratio, MAX_RATIO) - 1)
        self._log_variance = min(max(log_variance, 2 * math.log(MIN_SCALE)), 2 * math.log(MAX_SCALE))
        scale = math.exp(self._log_variance / 2)
        self.value = 1.0 if 1 / AS_STATED < scale < AS_STATED else scale
        self.restart()
