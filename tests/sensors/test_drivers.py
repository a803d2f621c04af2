import asyncio
import math
import os
import tty

import msgpack
import pytest

from covey.sensors.codec import BadFrame
from covey.sensors.device import Device
from covey.sensors.device_clock import DeviceClock
from covey.sensors.local_messages import decode_command, encode_command
from covey.sensors.samples import Command, Gyro
from covey.sensors.serial_driver import SerialDriver
from covey.sensors.xsens import Xsens


def stamped(clock, times, now):
    return [sample.t for sample in clock.stamp([Gyro(t, ()) for t in times], now)]


def test_a_bunch_keeps_its_spacing_and_a_late_one_its_time():
    clock = DeviceClock()
    assert stamped(clock, [7.0, 7.1, 7.2], 100.0) == pytest.approx([99.8, 99.9, 100.0])
    assert stamped(clock, [7.3], 100.6) == pytest.approx([100.1], abs=1e-3)
    assert stamped(clock, [math.nan], 101.0) == [101.0]


def test_device_time_wraps():
    clock = DeviceClock(wrap=30.0)
    stamped(clock, [29.9], 100.0)
    assert stamped(clock, [0.1], 100.25) == pytest.approx([100.2], abs=1e-3)


@pytest.mark.parametrize("jump", [-500.0, 2e8])
def test_a_jump_of_the_device_clock_is_followed(jump):
    clock = DeviceClock()
    stamped(clock, [1000.0], 0.0)
    times = [stamped(clock, [1000 + jump + step / 10], step / 10)[0] for step in range(1, 30)]
    assert times[-1] == pytest.approx(2.9, abs=0.01)


async def test_the_driver_reads_a_pty_and_comes_back_after_an_unplug(tmp_path):
    port, samples = tmp_path / "imu", asyncio.Queue()
    driver = SerialDriver(Device("xsens", str(port)), asyncio.get_running_loop().time, samples.put_nowait)
    reading = asyncio.create_task(driver.run())
    async with asyncio.timeout(30):
        for rate in (0.5, 0.25):
            far, near = os.openpty()
            tty.setraw(near)
            port.symlink_to(os.ttyname(near))
            await driver.opened.wait()
            os.write(far, b"\x66\x06\xfa" + Xsens().encode(Gyro(1.0, [0, 0, rate])))
            assert (await samples.get()).w == [0, 0, rate]
            port.unlink()
            os.close(far)
            os.close(near)
            while driver.opened.is_set():
                await asyncio.sleep(0.01)
    reading.cancel()


def test_local_commands():
    assert decode_command("cmd_vel", encode_command("cmd_vel", (1, 0, 0), (0, 0, 2), 3.0)) == Command(
        3, [1, 0, 0], [0, 0, 2]
    )
    assert decode_command("cmd_vel", msgpack.packb({"type": "other"})) is None


@pytest.mark.parametrize(
    "message",
    [7, [], {}, {"v": [1, 0]}, {"v": "abc"}, {"v": [math.inf, 0, 0]}, {"v": [1, 0, 0], "t": "now"}, {"v": [0] * 5000}],
)
def test_bad_local_commands(message):
    with pytest.raises(BadFrame):
        decode_command(
            "cmd_vel", msgpack.packb(message | {"type": "cmd_vel"} if isinstance(message, dict) else message)
        )
