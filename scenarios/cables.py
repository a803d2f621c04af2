"""Which of a robot's samples get from its devices to its node."""

from collections.abc import Sequence

from covey.scenarios.schema import RunSettings
from covey.scenarios.timetable import SLACK
from covey.sensors.device import Role
from covey.sensors.samples import Exchange, Gyro, Ranges, Sample, Scan

ROLES: dict[type, Role] = {Gyro: "imu", Ranges: "radio", Exchange: "radio", Scan: "lidar"}


class Cables:
    def __init__(self, settings: RunSettings, name: str) -> None:
        self._faults = [fault for fault in settings.faults if fault.strikes("unplug", name)]

    def unplugged(self, t: float, role: Role | None) -> bool:
        return role is not None and any(
            fault.at <= t + SLACK < fault.end and fault.device in (None, role) for fault in self._faults
        )

    def carried(self, samples: Sequence[Sample]) -> Sequence[Sample]:
        if not self._faults:
            return samples
        return [sample for sample in samples if not self.unplugged(sample.t, ROLES.get(type(sample)))]
