import asyncio
import fcntl
import math
import os
import termios
import time

import msgpack
import numpy as np
import pytest

from benchmarks.device_streams import example
from covey.files.errors import InputError
from covey.sensors.codec import BadFrame
from covey.sensors.device import Device
from covey.sensors.device_clock import Cadence, DeviceClock
from covey.sensors.devices import xsens
from covey.sensors.devices.xsens import Xsens
from covey.sensors.local_messages import decode_command, encode_command
from covey.sensors.probe import probe
from covey.sensors.protocols import CODECS
from covey.sensors.rate_monitor import RateMonitor
from covey.sensors.samples import Command, Gyro, Scan, with_peers_named
from covey.sensors.serial_driver import rate_warning
from covey.simulator.devices.firmware import XsensFirmware
from covey.simulator.devices.rig import PtyDevice
from tests.sensors.bench import playing, reading, until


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


@pytest.mark.parametrize("outlier", [0.0, 5000.0])
def test_one_outlier_stamp_spoils_no_other(outlier):
    clock = DeviceClock(Xsens.clock_wrap)
    times = [
        stamped(clock, [t], 10 + index * 0.02)[0] for index, t in enumerate([740.61, 740.63, outlier, 740.67, 740.69])
    ]
    assert times[3:] == pytest.approx([10.06, 10.08], abs=1e-3)


def test_samples_with_no_time_keep_their_period_through_jitter_and_a_gap():
    cadence = Cadence()
    arrivals = [0.02, 0.04, 0.09, 0.091, 0.1, 0.12, 5.0]
    times = [cadence.stamp([Gyro(math.nan, ())], now, rate=50)[0].t for now in arrivals]
    assert times == pytest.approx([0.02, 0.04, 0.06, 0.08, 0.1, 0.12, 5.0], abs=0.005)


def test_a_slow_device_may_pause_longer_but_an_outage_earns_it_nothing():
    def silence(arrivals):
        monitor = RateMonitor(0.0)
        for now in arrivals:
            monitor.add(now, [Gyro(now, ())], 10)
        return monitor.silence

    assert silence([second + burst / 100 for second in range(1, 9) for burst in range(8)]) == pytest.approx(
        3.5, abs=0.3
    )
    assert silence([start + step / 50 for start in (0, 10, 20) for step in range(100)]) == 0.5


@pytest.mark.parametrize(
    ("device", "rate", "size", "warning"),
    [
        (Device("witmotion", ""), 50, 11, None),
        (Device("witmotion", ""), 10, 33, "only 10 samples a second"),
        (Device("witmotion", "", rate=10), 10, 33, None),
        (Device("witmotion", ""), 960 / 44, 44, "fill 9600 baud"),
        (Device("witmotion", "", baud=115_200), 50, 44, None),
    ],
)
def test_warnings_of_a_rate(device, rate, size, warning):
    monitor = RateMonitor(0.0)
    for index in range(300):
        monitor.add(index / rate, [Gyro(0.0, ())], size)
    assert warning in rate_warning(device, monitor) if warning else rate_warning(device, monitor) is None


async def test_every_device_is_started_read_unplugged_and_read_again(tmp_path):
    async def exercise(protocol):
        mounting, (sent,) = (math.pi, 0.0, 1.0), example(protocol, 0.0)
        async with (
            playing(protocol, tmp_path / protocol, mounting) as bench,
            reading(bench, mounting=mounting) as driver,
        ):
            for _ in range(2):
                bench.played.plug()
                sample = await bench.fresh_sample()
                assert driver.health().open and not driver.health().silent and sample.t <= time.monotonic()
                if isinstance(sent, Gyro):
                    assert sample.w == pytest.approx(sent.w, abs=2e-3)
                elif isinstance(sent, Scan):
                    assert sample.ranges() == pytest.approx(1 + np.degrees(sample.angles()).round() % 360 / 1000)
                else:
                    assert with_peers_named(sample, {"3": "a1"})[1:] == with_peers_named(sent, {"3": "a1"})[1:]
                bench.played.unplug()
                await until(lambda: not driver.health().open)
                assert driver.health().silent

    await asyncio.gather(*map(exercise, CODECS))


LEFT_IN = [
    ("xsens", {"measuring": False}),
    ("xsens", {"outputs": {0x2010: 50}}),
    ("witmotion", {"contents": 0x08}),
    ("vectornav", {"paused": True}),
    ("vectornav", {"sentence": 1}),
    ("dwm1001", {"asleep": True}),
    ("dwm1001", {"reporting": True}),
    ("dwm1001", {"in_shell": True, "last_command": b"lec"}),
    ("rplidar", {"error": 0x8001}),
]


async def test_a_handshake_starts_a_device_whatever_it_was_left_in():
    async def started(protocol, state):
        async with playing(protocol, **state) as bench:
            assert not bench.played.firmware.sending
            async with reading(bench):
                await bench.fresh_sample()
                return bench.played.firmware

    stopped, lacking, *_ = await asyncio.gather(*(started(*case) for case in LEFT_IN))
    assert stopped.outputs == XsensFirmware().outputs
    assert lacking.outputs == {0x2010: 50, xsens.RATE: 100, xsens.TIME: xsens.EVERY_PACKET}


class Talkative:
    """A line whose device is sending already."""

    sent = b""

    def send(self, request, *_, **__):
        self.sent += request
        return asyncio.sleep(0)

    ask = send

    async def gives_samples(self, within=None):
        return True


@pytest.mark.parametrize("protocol", sorted(CODECS.keys() - {"rplidar"}))
async def test_a_device_that_gives_samples_is_sent_nothing(protocol):
    await CODECS[protocol]().start(line := Talkative())
    assert not line.sent


async def test_an_rplidars_port_is_left_with_dtr_raised(monkeypatch):
    """A pty has no such line, so the requests for it are watched."""
    levels, ioctl = [], fcntl.ioctl

    def watched(descriptor, request, *rest):
        if request in (termios.TIOCMBIS, termios.TIOCMBIC):
            levels.extend([request == termios.TIOCMBIS] if rest[0][0] & termios.TIOCM_DTR else [])
            return 0
        return ioctl(descriptor, request, *rest)

    monkeypatch.setattr(fcntl, "ioctl", watched)
    async with playing("rplidar") as bench:
        async with reading(bench):
            await bench.fresh_sample()
            assert levels == [False]
        near = os.open(bench.played.port, os.O_RDONLY | os.O_NOCTTY)
        assert levels == [False, True] and not termios.tcgetattr(near)[2] & termios.HUPCL
        os.close(near)


async def test_a_resting_tag_is_not_toggled_off():
    async with playing("dwm1001") as bench, reading(bench):
        await bench.fresh_sample()
        bench.playing, before = False, len(bench.sent)
        await until(lambda: bench.sent[before:].count(b"\r\r") >= 2)
        assert b"lec" not in bench.sent[before:] and bench.played.firmware.sending


async def test_a_lidar_is_stopped_when_its_driver_ends():
    async with playing("rplidar") as bench:
        async with reading(bench):
            await bench.fresh_sample()
        await until(lambda: not (bench.played.firmware.turning or bench.played.firmware.scanning))


async def test_a_port_is_opened_at_the_baud_rate_given():
    async with playing("xsens") as bench, reading(bench, baud=460_800) as driver:
        await driver.opened.wait()
        port = os.open(bench.played.port, os.O_RDONLY | os.O_NOCTTY)
        assert termios.tcgetattr(port)[5] == termios.B460800
        os.close(port)


async def test_a_path_that_leads_elsewhere_is_followed_though_the_old_port_gives_no_error(tmp_path):
    async with playing("ld06", tmp_path / "lidar") as old, reading(old):
        await old.fresh_sample()
        old.playing = False
        async with playing("ld06", tmp_path / "lidar"):
            await until(lambda: old.driver.health().error)
            await old.fresh_sample()


async def test_an_emulated_port_replaces_no_file(tmp_path):
    (tmp_path / "imu").write_text("mine")
    with pytest.raises(InputError, match="is there already"):
        PtyDevice("xsens", tmp_path / "imu")
    assert (tmp_path / "imu").read_text() == "mine"


async def test_a_probe_tells_the_right_protocol_from_a_wrong_one_and_from_no_port(tmp_path):
    async with playing("dwm1001") as bench:
        while not (right := await probe(Device("dwm1001", bench.played.port), 0.2)).samples:
            pass  # a stalled machine may miss its moment
        while not (wrong := await probe(Device("vectornav", bench.played.port), 0.2, handshake=False)).bad_frames:
            pass
        assert right.samples[0].ranges == [4.5] and not wrong.samples and b"DIST,1" in wrong.data
        async with reading(bench) as driver:
            await driver.opened.wait()
            with pytest.raises(OSError, match="locked"):
                await probe(Device("dwm1001", bench.played.port))
    with pytest.raises(FileNotFoundError):
        await probe(Device("xsens", str(tmp_path / "none")))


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
