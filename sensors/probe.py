"""Listens to a port for a moment, to see what is on it."""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from covey.sensors.axes import Mounting
from covey.sensors.codec import Reading
from covey.sensors.device import Device
from covey.sensors.port import Port
from covey.sensors.protocols import make_codec
from covey.sensors.rate_monitor import RateMonitor
from covey.sensors.samples import Sample
from covey.sensors.serial_driver import rate_warning

MAX_KEPT = 64 * 1024  # bytes, and samples


@dataclass
class Probe:
    """What was heard on a port."""

    bytes: int = 0
    data: bytearray = field(default_factory=bytearray)
    """The first of the bytes, on which other codecs can be tried."""
    samples: list[Sample] = field(default_factory=list)
    """They are in the body frame, with the device's own times."""
    bad_frames: int = 0
    rate: float | None = None
    """Samples per second; for a lidar, turns."""
    warning: str | None = None
    """What is wrong with the rate."""
    refusal: str | None = None
    """What went wrong in the handshake."""


async def probe(device: Device, seconds: float = 1.0, handshake: bool = True) -> Probe:
    """Listen for `seconds` after the handshake. Raises one of `PortError`, or ProtocolError."""
    codec, mounting, found = make_codec(device.protocol, device.setup), Mounting(*device.mounting), Probe()
    monitor = RateMonitor(time.monotonic())

    def take(readings: Sequence[Reading], data: bytes) -> None:
        samples = [mounting.to_body(reading.sample) for reading in readings if reading.sample is not None]
        monitor.add(time.monotonic(), samples, len(data))
        found.bytes += len(data)
        found.data += data[: MAX_KEPT - len(found.data)]
        found.samples += samples[: MAX_KEPT - len(found.samples)]

    async with Port.opened(device.port, device.baud or codec.baud, codec, take) as port:
        if handshake:
            found.refusal = await port.greet()
            if found.refusal and not found.samples:  # a device that slept, or had to be reset, answers a second time
                found.refusal = await port.greet()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await port.until_failure()
    found.bad_frames, found.rate, found.warning = codec.bad_frames, monitor.rate, rate_warning(device, monitor)
    return found
