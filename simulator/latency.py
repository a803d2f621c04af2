"""Sensors that report late, and stamp a sample with the time at which they report it."""

from collections import deque

from covey.files.settings import overlaid
from covey.scenarios.faults.timetable import SLACK
from covey.scenarios.schema import Scenario
from covey.sensors.samples import Exchange, Gyro, Ranges, Sample, at_time


class Latency:
    """One robot's samples on their way. No more wait than its sensors make within their latency."""

    def __init__(self, scenario: Scenario, name: str) -> None:
        errors = overlaid(scenario.errors, scenario.agents.one(name).errors)
        delays = {Gyro: errors.gyro_latency, Ranges: errors.range_latency, Exchange: errors.range_latency}
        self._delays: dict[type, float] = {kind: delay for kind, delay in delays.items() if delay}
        self._waiting: dict[type, deque[Sample]] = {kind: deque() for kind in self._delays}

    def pass_on(self, t: float, samples: list[Sample]) -> list[Sample]:
        """Take the samples that were measured up to `t`, and return those that are reported by then."""
        if not self._delays:
            return samples
        reported = []
        for sample in samples:
            if delay := self._delays.get(type(sample)):
                self._waiting[type(sample)].append(at_time(sample, sample.t + delay))
            else:
                reported.append(sample)
        for waiting in self._waiting.values():
            while waiting and waiting[0].t <= t + SLACK:
                reported.append(waiting.popleft())
        return reported
