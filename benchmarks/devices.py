"""What the codecs cost, how they bear damage, and how soon a driver notices an unplug and a return."""

import asyncio
import math
import os
import random
import tempfile
import time
import tty
from pathlib import Path

import structlog
import uvloop

from benchmarks import fuzz
from benchmarks.device_streams import FULL_RATES, SETUP, after_damage, example, one_second
from benchmarks.harness import check, table
from covey.sensors.device import Device
from covey.sensors.protocols import CODECS
from covey.sensors.serial_driver import SerialDriver
from covey.simulator.devices.rig import PtyDevice

READS = 250  # a second; a USB adapter hands over what it has every 1 to 16 ms
SECONDS = 3
PERIODS = {"imu": 0.02, "radio": 0.1, "lidar": 0.1}  # s


def reads_of(protocol):
    data = b"".join(one_second(protocol))
    size = max(math.ceil(len(data) / READS), 32)
    return [data[at : at + size] for at in range(0, len(data), size)]


def codec_share(protocol):
    codec, reads = CODECS[protocol](), reads_of(protocol)
    started = time.process_time()
    readings = sum(len(codec.decode(data)) for data in reads * SECONDS)
    assert readings and not codec.bad_frames
    return (time.process_time() - started) / SECONDS


async def driver_share(protocol, bare=False):
    """The loop's time for a pty: the driver, its codec, a mounting and the stamps; if `bare`, the reads alone."""
    far, near = os.openpty()
    tty.setraw(near)
    reads, taken, loop = reads_of(protocol), [], asyncio.get_running_loop()

    def write():
        started = time.monotonic()
        for index, data in enumerate(reads * SECONDS):
            time.sleep(max(started + index / len(reads) - time.monotonic(), 0))
            os.write(far, data)

    async def read_barely():
        loop.add_reader(near, lambda: taken.append(os.read(near, 4096)))
        try:
            await asyncio.Event().wait()
        finally:
            loop.remove_reader(near)

    driver = SerialDriver(Device(protocol, os.ttyname(near), mounting=(0, 0, 1)), time.monotonic, taken.append)
    running = asyncio.create_task(read_barely() if bare else driver.run())
    if not bare:
        await driver.opened.wait()
    used = time.thread_time()
    await asyncio.to_thread(write)
    used = time.thread_time() - used
    running.cancel()
    await asyncio.wait([running])
    for end in (far, near):
        os.close(end)
    assert taken
    return used / SECONDS


async def outage(protocol, folder, kind, lasting):
    """Seconds until the driver knows of it, and from its end until a sample. `kind` is "unplug" or "power"."""
    played = PtyDevice(protocol, folder / f"{protocol}-{kind}-{lasting}")
    device = Device(protocol, played.port, setup=SETUP)
    driver, powered = SerialDriver(device, time.monotonic, lambda sample: None), True
    if kind == "power":
        answer = played.write
        played.write = lambda data: answer(data) if powered else None

    async def play():
        while True:
            played.send(example(protocol, time.monotonic()))
            await asyncio.sleep(PERIODS[played.role])

    async def until(silent):
        started = time.monotonic()
        while driver.health().silent != silent and time.monotonic() < started + 30:
            await asyncio.sleep(0.01)
        return time.monotonic() - started

    tasks = [asyncio.create_task(driver.run()), asyncio.create_task(play())]
    await until(silent=False)
    await asyncio.sleep(2.0)
    powered = False
    if kind == "unplug":
        played.unplug()
    noticed = await until(silent=True)
    await asyncio.sleep(lasting - noticed)
    powered, played.firmware = True, type(played.firmware)()
    played.plug()
    back = await until(silent=False)
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    played.unplug()
    return noticed, back


async def worst_outage(protocol, kind, seeds):
    """Outages of many lengths, so that the return falls at any point of the driver's retries."""
    with tempfile.TemporaryDirectory() as folder:
        lengths = [random.Random(seed).uniform(1, 6) for seed in seeds]
        times = await asyncio.gather(*(outage(protocol, Path(folder), kind, lasting) for lasting in lengths))
    return [max(column) for column in zip(*times, strict=True)]


async def outages(seeds):
    found = {}
    for kind in ("unplug", "power"):
        worst = await asyncio.gather(*(worst_outage(protocol, kind, seeds) for protocol in CODECS))
        found[kind] = dict(zip(CODECS, worst, strict=True))
    return found


def costs():
    shares = {
        protocol: (codec_share(protocol), *(uvloop.run(driver_share(protocol, bare)) for bare in (False, True)))
        for protocol in CODECS
    }
    rows = [[name, FULL_RATES[name], *(f"{share:.2%}" for share in pair)] for name, pair in shares.items()]
    table(["protocol", "each second", "codec, of a core", "the whole driver", "baseline: the reads alone"], rows)
    worst = max(codec for codec, *_ in shares.values())
    check("the dearest codec at its device's full rate", f"{worst:.1%} of a core", "at most 5 %", worst <= 0.05)


def damage(seed):
    found = {protocol: after_damage(protocol, seed) for protocol in CODECS}
    rows = [[name, f"{read:.2%}", f"{false:.2%}", str(held)] for name, (read, false, held) in found.items()]
    table(["protocol", "read of the frame after damage", "false readings", "most bytes held"], rows)
    least, held = min(read for read, _, _ in found.values()), max(held for _, _, held in found.values())
    check("read after a million damaged bytes", f"{least:.1%} at the least", "over 98 %", least > 0.98)
    check("bytes held by a codec", str(held), "under 8,192", held < 8192)


def returns(seeds):
    found = uvloop.run(outages(seeds))
    rows = [[name, *(f"{t:.2f} s" for kind in found for t in found[kind][name])] for name in CODECS]
    table(["protocol", "unplug noticed", "read again", "loss of power noticed", "read again"], rows)
    noticed, back = (max(times[part] for kind in found for times in found[kind].values()) for part in (0, 1))
    check("an outage is noticed", f"{noticed:.2f} s at worst", "within 1 s", noticed <= 1)
    check("a device is read again", f"{back:.2f} s at worst", "within 2 s", back <= 2)


def main(seeds):
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    costs()
    damage(seeds[0])
    returns(seeds)
    fuzz.report(seed=seeds[0])
