"""Does to ranges what the faults say, whether they are simulated or recorded."""

import random
from collections import defaultdict

from covey.scenarios.faults.timetable import Timetable
from covey.sensors.samples import Ranges


class RangeFaults:
    def __init__(self, timetable: Timetable, seed: int) -> None:
        self._timetable = timetable
        self._random = random.Random(f"{seed}/outliers")
        self._last: dict[str, dict[str, float]] = defaultdict(dict)
        """Each link's last range. It is kept only in a run in which a radio may freeze."""

    def apply(self, name: str, sample: Ranges) -> Ranges:
        if self._timetable.freezes:
            sample = self._frozen(name, sample)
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

    def _frozen(self, name: str, sample: Ranges) -> Ranges:
        striking, last, ranges = self._timetable.striking, self._last[name], []
        for peer, distance in zip(sample.peers, sample.ranges, strict=True):
            if faults := striking(sample.t, "freeze", name) or striking(sample.t, "freeze", peer):
                ranges.append(last.setdefault(peer, distance) if faults[-1].reads is None else faults[-1].reads)
            else:
                last[peer] = distance
                ranges.append(distance)
        return sample._replace(ranges=ranges)

    def passes(self, t: float, name: str, peer: str) -> bool:
        striking = self._timetable.striking
        return not any(
            striking(t, "kill", one) or any(other not in fault.hears for fault in striking(t, "shadow", one))
            for one, other in ((name, peer), (peer, name))
        )
