"""One robot's serial devices, played on ptys."""

import contextlib
import os
import tty

from covey.scenarios.schema import Scenario
from covey.scenarios.timetable import Timetable
from covey.sensors.device import Device
from covey.sensors.protocols import CODECS
from covey.sensors.samples import Exchange, Gyro, Ranges, Sample, Scan, with_peers_named


class PtyDevice:
    """A serial device at the far end of a pty."""

    def __init__(self, protocol: str) -> None:
        self.protocol = protocol
        self._codec = CODECS[protocol]()
        # The near end stays open here too, or the pty would hang up whenever its node is killed.
        self._far, self._near = os.openpty()
        tty.setraw(self._near)
        os.set_blocking(self._far, False)
        self.port = os.ttyname(self._near)

    def send(self, samples: list[Sample]) -> None:
        """What does not fit is lost, as on a UART that nobody reads."""
        if samples:
            with contextlib.suppress(BlockingIOError):
                os.write(self._far, b"".join(map(self._codec.encode, samples)))


class Rig:
    def __init__(self, scenario: Scenario, name: str, radio_ids: dict[str, str]) -> None:
        protocols = ["xsens", scenario.radio_protocol, *(["ld06"] if scenario.mission else [])]
        self._played, self._radio_ids = list(map(PtyDevice, protocols)), radio_ids
        self.devices = [Device(played.protocol, played.port) for played in self._played]

    def play(self, t: float, samples: list[Sample], timetable: Timetable) -> None:
        imu, radio, *lidars = self._played
        for lidar in lidars:
            lidar.send([sample for sample in samples if isinstance(sample, Scan)])
        imu.send([sample for sample in samples if isinstance(sample, Gyro)])
        radio.send([with_peers_named(s, self._radio_ids) for s in samples if isinstance(s, Ranges | Exchange)])
