"""A driver, and an emulated device on a pty for it to read."""

import asyncio
import contextlib
import time
from dataclasses import dataclass, field

from benchmarks.device_streams import SETUP, example
from covey.sensors.device import Device
from covey.sensors.serial_driver import SerialDriver
from covey.simulator.devices.rig import PtyDevice


def decoded(codec, data, chunk):
    readings = [r for at in range(0, len(data), chunk) for r in codec.decode(data[at : at + chunk])]
    return readings + list(codec.decode(b"", final=True))


async def until(condition):
    async with asyncio.timeout(90):
        while not condition():
            await asyncio.sleep(0.01)


@dataclass
class Bench:
    played: PtyDevice
    driver: SerialDriver = None
    samples: list = field(default_factory=list)
    sent: bytearray = field(default_factory=bytearray)
    """By the driver, to the device as it was first plugged in."""
    playing: bool = True

    async def fresh_sample(self):
        count = len(self.samples)
        await until(lambda: len(self.samples) > count)
        return self.samples[-1]


@contextlib.asynccontextmanager
async def playing(protocol, path=None, mounting=(0, 0, 0), **state):
    """`state` is what the device's firmware has been left in."""
    bench = Bench(PtyDevice(protocol, path, mounting))
    firmware, answer = bench.played.firmware, bench.played.firmware.answer
    assert state.keys() <= vars(firmware).keys()
    vars(firmware).update(state, answer=lambda data: bench.sent.extend(data) or answer(data))

    async def play():
        while True:
            if bench.playing:
                bench.played.send(example(protocol, time.monotonic()))
            await asyncio.sleep(0.02)

    task = asyncio.create_task(play())
    try:
        yield bench
    finally:
        task.cancel()
        bench.played.unplug()


@contextlib.asynccontextmanager
async def reading(bench, clock=time.monotonic, **settings):
    bench.driver = SerialDriver(
        Device(bench.played.protocol, bench.played.port, setup=SETUP, **settings), clock, bench.samples.append
    )
    task = asyncio.create_task(bench.driver.run())
    try:
        yield bench.driver
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
