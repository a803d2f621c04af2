"""Which of a robot's samples get from its devices to its node, whether by a pty or on virtual time."""

from collections.abc import Sequence

from covey.scenarios.faults.timetable import SLACK
from covey.scenarios.schema import RunSettings, Scenario
from covey.sensors.device import ROLES, Role
from covey.sensors.protocols import max_anchors
from covey.sensors.samples import Ranges, Sample


class Cables:
    def __init__(self, settings: RunSettings, name: str, radio: str | None = None) -> None:
        """`radio` is this robot's protocol, in place of the scenario's."""
        self._faults = [fault for fault in settings.occurrences if fault.strikes("unplug", name)]
        self.can_be_unplugged = bool(self._faults)
        self._only_peers, self._max_anchors = None, 0
        if isinstance(settings, Scenario) and (most := max_anchors(radio or settings.radio_protocol)):
            self._only_peers, self._max_anchors = settings.anchors, most

    def _unplugged(self, t: float, role: Role | None) -> bool:
        return role is not None and any(
            fault.at <= t + SLACK < fault.end and fault.device in (None, role) for fault in self._faults
        )

    def carried(self, samples: Sequence[Sample]) -> Sequence[Sample]:
        if self._faults:
            samples = [sample for sample in samples if not self._unplugged(sample.t, ROLES.get(type(sample)))]
        if self._only_peers is not None:
            samples = [self._of_a_tag(sample) if isinstance(sample, Ranges) else sample for sample in samples]
        return samples

    def _of_a_tag(self, sample: Ranges) -> Ranges:
        pairs = zip(sample.ranges, sample.peers, strict=True)
        nearest = sorted(pair for pair in pairs if pair[1] in (self._only_peers or ()))[: self._max_anchors]
        return Ranges(sample.t, [peer for _, peer in nearest], [distance for distance, _ in nearest])
