"""Recorded samples as the source of a run on virtual time."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from covey.agents.events import Drive
from covey.experiments.planning.plan import Plan
from covey.files.places import Point
from covey.files.settings import SettingError
from covey.fusion.kernels.arrays import Array
from covey.scenarios.faults.ranges import RangeFaults
from covey.scenarios.faults.schema import Fault
from covey.scenarios.faults.timetable import SLACK, Timetable
from covey.sensors.samples import Ranges, Sample, Vector

NEED_A_WORLD = ("carry", "clock_reset", "lie", "obstacle")

Stream = Iterator[tuple[float, Sample]]
"""Samples with their rising times of arrival, all in scenario time."""


class RecordedSource:
    """Hands out recorded samples in order of arrival, with any new faults applied to the ranges."""

    def __init__(
        self, plan: Plan, streams: dict[str, Stream], truth: dict[str, Array], faults: Sequence[Fault]
    ) -> None:
        """`faults` are those that the samples have not been through already."""
        for fault in faults:
            if fault.kind in NEED_A_WORLD:
                path = ("faults", plan.settings.faults.index(fault), fault.kind)
                raise SettingError(path, "cannot be done to recorded data", "use covey sim")
        agents = [name for name, node in plan.nodes.items() if not node.is_anchor]
        if plan.timetable().limits_reach and not all(name in truth for name in agents):
            raise SettingError(("network", "reach"), "needs every robot's true place", "add truth.csv, or leave it out")

        self._streams = streams
        self._next = {name: first for name, stream in streams.items() if (first := next(stream, None))}
        self._range_faults = RangeFaults(
            Timetable(plan.settings.network, faults, duration=plan.duration), plan.settings.seed
        )
        self._truth = {name: np.ascontiguousarray(track[:, :4].T) for name, track in truth.items()}
        self._anchors: dict[str, Point] = next(iter(plan.nodes.values())).anchors
        self._epoch = self._now = plan.epoch

    def advance(self, until: float) -> Mapping[str, Sequence[Sample]] | None:
        if not self._next:
            return None
        self._now = self._epoch + until
        samples: dict[str, list[Sample]] = {name: [] for name in self._next}
        for name, due in samples.items():
            pending: tuple[float, Sample] | None = self._next.pop(name)
            while pending and pending[0] <= until + SLACK:
                sample = pending[1]
                due.append(self._range_faults.apply(name, sample) if isinstance(sample, Ranges) else sample)
                pending = next(self._streams[name], None)
            if pending:
                self._next[name] = pending
        return samples

    def drive(self, name: str, drive: Drive) -> None:
        """Ignore the command, for the robots have been driven already."""

    def places(self) -> Mapping[str, Vector]:
        true = {
            name: [float(np.interp(self._now, t, axis)) for axis in axes] for name, (t, *axes) in self._truth.items()
        }
        return {**true, **self._anchors}
