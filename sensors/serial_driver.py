"""Reads one serial device, and opens it again when it fails."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Callable

import serialx
import structlog

from covey.sensors.device import Device
from covey.sensors.device_clock import DeviceClock
from covey.sensors.protocols import CODECS
from covey.sensors.samples import Sample

MOST_READ = 64 * 1024
FIRST_RETRY, LAST_RETRY = 0.1, 1.0  # s

PortError = (OSError, serialx.SerialException)

log = structlog.get_logger()


async def read_port(port: str, baud: int, opened: Callable[[], None] = lambda: None) -> AsyncGenerator[bytes, None]:
    """The port's bytes until it fails, which raises one of `PortError`."""
    serial = serialx.async_serial_for_url(port, baudrate=baud)
    await serial.open()
    try:
        opened()
        while data := await serial.read(MOST_READ):
            yield data
        raise OSError("the device has gone")
    finally:
        with contextlib.suppress(*PortError):
            await serial.close()


class SerialDriver:
    def __init__(self, device: Device, clock: Callable[[], float], deliver: Callable[[Sample], None]) -> None:
        self.device, self.port, self.codec = device, device.port, CODECS[device.protocol]()
        self._clock, self._deliver = clock, deliver
        self.opened = asyncio.Event()

    async def run(self) -> None:
        retry = FIRST_RETRY
        while True:
            device_clock = DeviceClock(self.codec.clock_wrap)
            try:
                async with contextlib.aclosing(read_port(self.port, self.codec.baud, self.opened.set)) as stream:
                    async for data in stream:
                        retry = FIRST_RETRY
                        samples = [reading.sample for reading in self.codec.decode(data)]
                        for sample in device_clock.stamp(samples, self._clock()):
                            self._deliver(sample)
            except PortError as error:
                if retry == FIRST_RETRY:
                    log.warning("port failed; trying again", port=self.port, cause=str(error))
            self.opened.clear()
            await asyncio.sleep(retry)
            retry = min(2 * retry, LAST_RETRY)
