"""How fast a device's samples come, and how long a pause of its is ordinary."""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from covey.sensors.samples import Sample, Scan

SPACING = 0.25  # s between marks, at the least
MIN_SILENCE = 0.5  # s
SILENT_PERIODS = 3.5


class _Totals(NamedTuple):
    t: float
    samples: float
    bytes: int


class RateMonitor:
    """Measures a device's sample and byte rates over the last few seconds, and adapts its silence timeout."""

    def __init__(self, now: float) -> None:
        self._latest = _Totals(now, 0.0, 0)
        self._bytes = 0
        self._marks: deque[_Totals] = deque(maxlen=17)
        self._longest_gap = 0.0
        self._longest_gaps = deque([0.0] * 5, maxlen=5)  # one for each mark, so that the median ignores an outage
        self.silence = MIN_SILENCE
        """Seconds without a sample after which the device counts as silent."""

    @property
    def has_begun(self) -> bool:
        return bool(self._marks)

    @property
    def last(self) -> float:
        """When the last sample came, or else when listening began."""
        return self._latest.t

    @property
    def span(self) -> float:
        """The seconds over which the rates are measured: the last few, since the last silence."""
        return self._latest.t - self._marks[0].t if self._marks else 0.0

    @property
    def rate(self) -> float | None:
        """Samples per second; for a lidar, turns."""
        return (self._latest.samples - self._marks[0].samples) / self.span if self.span >= SPACING / 5 else None

    @property
    def byte_rate(self) -> float:
        return (self._latest.bytes - self._marks[0].bytes) / self.span if self.span else 0.0

    def add(self, now: float, samples: Sequence[Sample], size: int) -> None:
        self._bytes += size
        if not samples:
            return
        gap = now - self._latest.t
        self._latest = _Totals(now, self._latest.samples + sum(map(_weight, samples)), self._bytes)
        self._longest_gap = max(self._longest_gap, gap)
        if gap > self.silence:
            self._marks.clear()
        if not self._marks or now - self._marks[-1].t >= SPACING:
            self._marks.append(self._latest)
            self._longest_gaps.append(self._longest_gap)
            self._longest_gap = 0.0
            self.silence = max(MIN_SILENCE, SILENT_PERIODS * statistics.median(self._longest_gaps))


def _weight(sample: Sample) -> float:
    return abs(sample.step) * len(sample.millimetres) / 2 / math.tau if isinstance(sample, Scan) else 1.0
