"""Does to ranges what the faults say, whether they are simulated or recorded."""

import random

from covey.scenarios.faults.timetable import Timetable
from covey.sensors.samples import Ranges


class RangeFaults:
    def __init__(self, timetable: Timetable, seed: int) -> None:
        self._timetable = timetable
        self._random = random.Random(f"{seed}/outliers")

    def apply(self, name: str, sample: Ranges) -> Ranges:
        if not self._timetable.active(sample.t):
            return sample
        keep = [index for index, peer in enumerate(sample.peers) if self.passes(sample.t, name, peer)]
        if len(keep) < len(sample.peers):
            sample = Ranges(sample.t, *(column and [column[index] for index in keep] for column in sample[1:]))  # type: ignore[arg-type]
        for fault in self._timetable.striking(sample.t, "range_outliers", name):
            draw = self._random.random
            sample = sample._replace(
                ranges=[draw() * fault.up_to if draw() < fault.share else r for r in sample.ranges]
            )
        return sample

    def passes(self, t: float, name: str, peer: str) -> bool:
        striking = self._timetable.striking
        return not any(
            striking(t, "kill", one) or any(other not in fault.hears for fault in striking(t, "shadow", one))
            for one, other in ((name, peer), (peer, name))
        )
