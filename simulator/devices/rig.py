"""One robot's serial devices, played on ptys. They need a running loop, on which they answer what they are sent."""

import asyncio
import contextlib
import os
import tempfile
import tty
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from covey.files.errors import InputError
from covey.scenarios.faults.cables import Cables
from covey.scenarios.faults.timetable import Timetable
from covey.scenarios.schema import Scenario
from covey.sensors.axes import Mounting
from covey.sensors.device import ROLES, Device, RadioSetup
from covey.sensors.protocols import make_codec, resolve
from covey.sensors.samples import Exchange, Ranges, Sample, with_peers_named
from covey.simulator.devices.firmware import FIRMWARE, Firmware


class PtyDevice:
    """A serial device at the far end of a pty."""

    def __init__(
        self,
        protocol: str,
        path: Path | None = None,
        mounting: Sequence[float] = (0.0, 0.0, 0.0),
        setup: RadioSetup | None = None,
    ) -> None:
        """With a `path`, the port is a link there, which goes when it is unplugged and comes back, as udev's do."""
        self.protocol, self._path, self._mounting = protocol, path, Mounting(*mounting)
        self._codec = make_codec(protocol, setup or RadioSetup())
        self.role = self._codec.role
        self._loop = asyncio.get_running_loop()
        self._ends: tuple[int, int] | None = None
        self.plug()

    def plug(self) -> None:
        """It starts afresh, for the cable carries its power too."""
        if self._ends:
            return
        if self._path:
            check_port_path(self._path)
        # The near end stays open here too, or the pty would hang up whenever its node is killed.
        self._ends = far, near = os.openpty()
        tty.setraw(near)
        os.set_blocking(far, False)
        self.port = str(self._path or os.ttyname(near))
        self.firmware = FIRMWARE.get(self.protocol, Firmware)()
        self.write(self.firmware.greeting)
        self._loop.add_reader(far, self._answer, far)
        if self._path:
            self._path.unlink(missing_ok=True)
            self._path.symlink_to(os.ttyname(near))

    def unplug(self) -> None:
        ends, self._ends = self._ends, None
        if ends:
            if self._path:
                self._path.unlink(missing_ok=True)
            self._loop.remove_reader(ends[0])
            for end in ends:
                os.close(end)

    def send(self, samples: Sequence[Sample]) -> None:
        """Samples in the body frame."""
        if self.firmware.sending:
            self.write(b"".join(self._codec.encode(self._mounting.to_device(sample)) for sample in samples))

    def write(self, data: bytes) -> None:
        """What does not fit is lost, as on a UART that nobody reads."""
        if data and self._ends:
            with contextlib.suppress(BlockingIOError):
                os.write(self._ends[0], data)

    def _answer(self, far: int) -> None:
        with contextlib.suppress(BlockingIOError):
            self.write(self.firmware.answer(os.read(far, 4096)))


def check_port_path(path: Path) -> None:
    """Raise InputError if a link to a pty at this path would replace something else."""
    if path.exists() and not os.path.realpath(path).startswith(("/dev/pts/", "/dev/ttys")):
        raise InputError(path, "is there already, and is no emulated port", "choose another path")


class Rig:
    """The device emulators of one robot."""

    def __init__(
        self, scenario: Scenario, name: str, radio_ids: dict[str, str], devices: Sequence[Device] | None = None
    ) -> None:
        """`devices` replace the scenario's. Each is linked at its `port`, unless that is empty.

        A node that has no entry in `radio_ids` has no radio, so there is no range to it.
        """
        devices = _devices_of(scenario, name, radio_ids) if devices is None else devices
        radio = next((one.protocol for one in devices if resolve(one.protocol).role == "radio"), None)
        self._name, self._cables, self._radio_ids = name, Cables(scenario, name, radio), radio_ids
        self._without_radio = {*scenario.agents.names, *scenario.anchors} - radio_ids.keys()
        self._folder: Path | None = None
        self.played: list[PtyDevice] = []
        try:
            for device in devices:
                self.played.append(PtyDevice(device.protocol, self._path_of(device), device.mounting, device.setup))
        except BaseException:
            self.close()
            raise
        self.devices = [replace(device, port=one.port) for device, one in zip(devices, self.played, strict=True)]
        self._keeper = asyncio.create_task(self._close_with_the_loop())

    def play(self, t: float, samples: list[Sample], timetable: Timetable) -> None:
        pulled = {fault.device for fault in timetable.striking(t, "unplug", self._name)}
        if self._without_radio:
            samples = [kept for sample in samples if (kept := _without_peers(sample, self._without_radio))]
        carried = self._cables.carried(samples)
        for device in self.played:
            if self._cables.can_be_unplugged:
                (device.unplug if pulled & {None, device.role} else device.plug)()
            device.send([with_peers_named(s, self._radio_ids) for s in carried if ROLES.get(type(s)) == device.role])

    def close(self) -> None:
        for device in self.played:
            device.unplug()
        if self._folder:
            with contextlib.suppress(OSError):
                self._folder.rmdir()

    def _path_of(self, device: Device) -> Path | None:
        if device.port or not self._cables.can_be_unplugged:
            return Path(device.port) if device.port else None
        self._folder = self._folder or Path(tempfile.mkdtemp(prefix="covey-"))
        return self._folder / resolve(device.protocol).role

    async def _close_with_the_loop(self) -> None:
        try:
            await asyncio.Event().wait()
        finally:
            self.close()


def _without_peers(sample: Sample, peers: set[str]) -> Sample | None:
    if isinstance(sample, Ranges):
        kept = [index for index, peer in enumerate(sample.peers) if peer not in peers]
        return Ranges(sample.t, [sample.peers[index] for index in kept], [sample.ranges[index] for index in kept])
    return None if isinstance(sample, Exchange) and sample.peer in peers else sample


def _devices_of(scenario: Scenario, name: str, radio_ids: dict[str, str]) -> list[Device]:
    chosen, rates = scenario.devices, scenario.rates
    lidars = [Device(chosen.lidar, "", rate=rates.scan)] if scenario.mission else []
    setup = RadioSetup(radio_ids.get(name), tuple(radio_ids[peer] for peer in scenario.anchors if peer in radio_ids))
    radio = Device(scenario.radio_protocol, "", rate=rates.range, setup=setup)
    return [Device(chosen.imu, "", rate=rates.gyro), radio, *lidars]
