"""Moves a device's sample times to the node's clock, so that samples which arrive in a bunch keep their spacing."""

import math
from collections.abc import Sequence

from covey.sensors.samples import AnySample, at_time

MAX_DRIFT = 2e-4  # between the two clocks
MAX_DELAY = 1.0  # s; when every sample has seemed later than this for as long, the device's clock has stood still
MAX_REORDERING = 0.1  # s; no delay takes a device's time further back than this
MAX_JITTER = 0.08  # s; a sample with no time that comes later than this is taken to follow lost ones
CATCH_UP = 1.1
USUAL_RATE = 100.0  # Hz, until the rate has been measured


class DeviceClock:
    """Maps a device's clock to the node's by passive synchronisation.

    The sample with the least delay sets the offset, for no sample can have been taken after it arrived.
    """

    def __init__(self, wrap: float = math.inf) -> None:
        self._wrap = wrap
        self._anchor: tuple[float, float] | None = None  # a device time, and the node's time for it
        self._late_since = math.inf
        self._skipped_jump = False

    def stamp(self, samples: Sequence[AnySample], now: float) -> list[AnySample]:
        """Stamp the samples of one read. One with no time of its own gets `now`."""
        timed = [sample.t for sample in samples if math.isfinite(sample.t)]
        if timed:
            self._follow(timed[-1], now)
        return [at_time(sample, min(self._to_node(sample.t), now)) for sample in samples]

    def _follow(self, newest: float, now: float) -> None:
        if self._anchor is None:
            self._anchor = (newest, now)
            return
        expected = self._to_node(newest)
        jumped = expected - now > MAX_DELAY or expected < self._anchor[1] - MAX_REORDERING
        if jumped and not self._skipped_jump:
            self._skipped_jump = True  # one outlier must not move all that follow
            return
        self._skipped_jump = False
        self._late_since = min(self._late_since, now) if now - expected > MAX_DELAY else math.inf
        if jumped or now - self._late_since > MAX_DELAY:
            self._anchor = (newest, now)
        else:
            self._anchor = (newest, min(now, expected + MAX_DRIFT * max(0.0, expected - self._anchor[1])))

    def _to_node(self, device_time: float) -> float:
        if self._anchor is None or not math.isfinite(device_time):
            return math.inf
        return self._anchor[1] + math.remainder(device_time - self._anchor[0], self._wrap)


class Cadence:
    """Stamps the samples of a device that has no clock: a period apart, and never after their arrival."""

    def __init__(self) -> None:
        self._last = -math.inf

    def stamp(self, samples: Sequence[AnySample], now: float, rate: float | None) -> list[AnySample]:
        """Stamp one read at the measured `rate`. The times run a little fast, until an arrival holds them back."""
        span = len(samples) * CATCH_UP / (rate or USUAL_RATE)
        end = self._last + span
        end = now if not 0 <= now - end <= MAX_JITTER else end
        start = max(self._last, end - span) if self._last <= end else end - span
        self._last, step = end, (end - start) / len(samples)
        return [at_time(sample, end - step * later) for later, sample in enumerate(reversed(samples))][::-1]
