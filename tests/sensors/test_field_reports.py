"""Fifteen ways in which other projects' drivers and filters have failed on real robots. Each names its report."""

import math
import struct
import time
from collections import Counter

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from structlog.testing import capture_logs

from benchmarks.device_streams import example, sealed
from covey.agents.agent import Agent
from covey.agents.events import Tick
from covey.agents.settings import NodeSettings
from covey.sensors.clock_filter import LIGHT, NOMINAL_DELAY, TICK, WRAP, ClockFilter
from covey.sensors.device_clock import Cadence, DeviceClock
from covey.sensors.devices import rplidar
from covey.sensors.devices.dwm1001 import Dwm1001
from covey.sensors.devices.ld06 import Ld06
from covey.sensors.devices.vectornav import VectorNav, sentence
from covey.sensors.devices.witmotion import WitMotion
from covey.sensors.devices.xsens import Xsens
from covey.sensors.port import Port
from covey.sensors.protocols import CODECS
from covey.sensors.samples import Command, Exchange, Gyro, Ranges
from covey.simulator.devices.firmware import Firmware
from tests.sensors.bench import decoded, playing, reading, until

approx = pytest.approx


def robot(known_to=0.5):
    """At the origin, facing an anchor that is 5 m away."""
    start = {"position": (0, 0, 0), "orientation": (0, 0, 0, 1), "known_to": {"position": known_to, "attitude": 0.01}}
    settings = {"anchors": {"a1": (5, 0, 0)}, "noise": {"range": 0.05}, "filter": {"particles": 1000}}
    return Agent(NodeSettings(name="r1", motion="planar", start=start, **settings), 1, 0.0)


def estimate(node, t, *samples):
    for sample in samples:
        node.handle(t, sample)
    return node.handle(t, Tick(t))[0].estimate


def yaw(found):
    return Rotation.from_quat(found.attitude).as_euler("xyz")[2]


def same(a, b):
    return np.array_equal(a.position, b.position) and np.array_equal(a.attitude, b.attitude)


def exchange(t, distance, poll_sent=0, ours=0.0, theirs=0.0, their_start=0):
    """With a reply after 1 ms. `ours` and `theirs` are the crystals' errors."""
    flight = distance / LIGHT + NOMINAL_DELAY
    mine = [(poll_sent + round((t + after) * (1 + ours) / TICK)) % WRAP for after in (0, 2 * flight + 1e-3)]
    peers = [(their_start + round((t + after) * (1 + theirs) / TICK)) % WRAP for after in (flight, flight + 1e-3)]
    return Exchange(t, "a1", mine[0], *peers, mine[1])


@pytest.mark.parametrize("protocol", ["vectornav", "dwm1001"])
def test_noise_that_is_no_text_is_counted_and_dropped(protocol):
    """ros-drivers/nmea_navsat_driver#115"""
    codec = CODECS[protocol]()
    readings = codec.decode(bytes.fromhex("66 06 16 26 06 E6") + b"\r\n" + codec.encode(*example(protocol, 0.0)))
    assert (len(readings), codec.bad_frames) == (1, 1)


async def test_a_lidar_that_was_left_scanning_is_started_afresh():
    """SkoltechRobotics/rplidar#34"""
    async with playing("rplidar", scanning=True, turning=True) as bench:
        bench.played.write(rplidar.RpLidar().encode(*example("rplidar", 0.0))[3:800])
        async with reading(bench):
            await until(lambda: rplidar.SCAN in bench.sent)
            assert bench.sent.startswith(rplidar.STOP + rplidar.GET_HEALTH)
            assert (await bench.fresh_sample()).ranges() == approx(1.18, abs=0.18)


@pytest.mark.parametrize("intruder", [bytes.fromhex("00 00 AA 55 00"), b"\x3e", b"\x3e\x01\x02"])
def test_an_empty_or_misaligned_read_does_not_end_a_scan(intruder):
    """adafruit/Adafruit_CircuitPython_RPLIDAR#29"""
    codec, turn = rplidar.RpLidar(), rplidar.RpLidar().encode(*example("rplidar", 0.0))
    reads = [rplidar.SCAN_REPLY + turn[:502], b"", turn[502:1000] + intruder, turn[1000:], turn]
    scans = [found.sample for data in reads for found in codec.decode(data)]
    angles, ranges = np.concatenate([[scan.angles(), scan.ranges()] for scan in scans], axis=1)
    assert len(ranges) >= 720 - 3 and codec.bad_frames == 1
    assert ranges == approx(1 + np.degrees(angles).round() % 360 / 1000)


async def test_a_port_that_is_gone_is_tried_with_pauses(tmp_path, monkeypatch):
    """Slamtec/rplidar_sdk#12"""
    attempts, opened = [], Port.opened
    monkeypatch.setattr(Port, "opened", lambda *given: attempts.append(time.monotonic()) or opened(*given))
    async with playing("xsens", tmp_path / "imu") as bench, reading(bench) as driver:
        await bench.fresh_sample()
        with capture_logs() as logs:
            bench.played.unplug()
            await until(lambda: len(attempts) == 4)
        assert min(np.diff(attempts[1:]) / [0.2, 0.4]) > 0.9 and not driver.health().open
        assert [entry.get("cause") for entry in logs].count("No such file or directory") == 1


async def test_a_silence_with_no_error_is_noticed():
    """frozenreboot/rplidar_driver#3. The node's clock is held by the test, so that it can tell how soon."""
    now = 0.0
    async with playing("ld06") as bench, reading(bench, lambda: now) as driver:
        await bench.fresh_sample()
        bench.playing = False
        await until(lambda: time.monotonic() - driver._last_wall > 0.3)
        assert not driver.health().silent
        now += 0.6
        await until(lambda: driver.health().silent)
        assert driver.health().open and driver.health().error == "no samples"
        bench.playing = True
        await bench.fresh_sample()
        assert not driver.health().silent and driver.health().error is None


def test_degrees_become_radians():
    """septentrio-gnss/septentrio_gnss_driver#104"""
    (found,) = WitMotion().decode(sealed("witmotion", b"\x52" + struct.pack("<4h", 0, 0, round(15 / 2000 * 32768), 0)))
    assert found.sample.w == approx([0, 0, 0.2618], abs=1e-3)


def test_a_level_imu_is_level_in_both_frames():
    """dawonn/vectornav#121"""
    (found,) = VectorNav().decode(sentence(b"VNYMR,+000.000,+000.000,+000.000,0,0,0,+00.000,+00.000,-09.800,0,0,+0.1"))
    assert Rotation.from_quat(found.extras["orientation"]).as_euler("xyz", degrees=True) == approx([0, 0, 90])
    assert (found.extras["accel"], found.sample.w) == ([0, 0, 9.8], [0, 0, -0.1])


def test_a_return_at_90_degrees_lies_on_the_right():
    """AlessioMorale/ld06_lidar#10"""
    (ld06,) = Ld06().decode(sealed("ld06", struct.pack("<HHHB33xHH", 3600, 9000, 1000, 200, 9880, 0)))
    (slamtec,) = decoded(rplidar.RpLidar(), rplidar.SCAN_REPLY + struct.pack("<BHH", 0x3E, 90 * 128 + 1, 4000), 99)
    for scan in (ld06.sample, slamtec.sample):
        assert (math.degrees(scan.angles()[0]), scan.ranges()[0]) == approx((-90, 1))


async def test_a_gyro_that_reads_zero_is_believed_within_its_noise_and_its_low_rate_is_told():
    """WITMOTION/WitStandardProtocol_JY901#14"""
    async with playing("witmotion") as bench:
        bench.playing, bench.played.firmware = False, Firmware()
        with capture_logs() as logs:
            # 7 samples in each 0.1 s of the node's clock.
            async with reading(bench, lambda: len(bench.samples) / 70, rate=100) as driver:
                await driver.opened.wait()
                for sent in range(7, 280, 7):
                    bench.played.write(bytes.fromhex("55 52 00 00 00 00 00 00 B7 07 65") * 7)
                    await until(lambda sent=sent: len(bench.samples) == sent)
                await until(lambda: driver.health().warning)
                assert driver.health().rate == approx(70) and not driver.health().silent
    (warning,) = [entry["cause"] for entry in logs if entry["event"] == "low rate"]
    assert "only 70 samples a second come, and 100 are expected" in warning

    node = robot()
    sigmas = [estimate(node, t, *(s for s in bench.samples if t - 1 < s.t <= t)).attitude_sigma[2] for t in (1, 2, 3)]
    assert sigmas[0] < sigmas[2] and not node.counters["samples_malformed"]


def test_a_first_sample_of_nan_goes_nowhere():
    """husarion/rosbot_hardware_interfaces#4"""
    nan = Gyro(0.1, [math.nan, 0, 0])
    for codec in (Xsens(), VectorNav()):
        assert not codec.decode(codec.encode(nan)) and codec.bad_frames == 1
        assert codec.decode(codec.encode(Gyro(0.2, [0, 0, 1])))
    assert same(estimate(node := robot(), 0.2, nan), estimate(robot(), 0.2)) and node.counters["samples_malformed"] == 1


def test_radios_that_touch_are_told_from_radios_that_fail():
    """br101/libdeca#7"""
    clocks = ClockFilter(0.1, Counter())
    touching = [clocks.range(exchange(t / 10, -31 * TICK * LIGHT)) for t in range(5)]
    assert touching[-1].ranges == (0.0,)
    assert clocks.range(Exchange(0.5, "a1", *[0xFFFF] * 4)) is None
    (failed,) = Dwm1001().decode(b"DIST,2,AN0,0001,0.00,0.00,0.00,655.35,AN1,0002,0.00,0.00,0.00,-0.15\r\n")
    assert (failed.sample.peers, failed.sample.ranges) == (["0002"], [-0.15])

    def beside(distance, first):
        node = robot(known_to=3.0)
        return [estimate(node, t / 5, Ranges(t / 5, ["a1"], [distance if t > 1 else first])) for t in range(1, 11)][-1]

    assert same(beside(-0.15, 0.05), beside(0.0, 0.05)) and math.dist(beside(-0.15, 0.05).position, (5, 0, 0)) < 0.5
    # A link that has read nothing but zero is a radio that does not hear its peer.
    assert math.dist(beside(0.0, 0.0).position, (0, 0, 0)) < 0.5


def test_counters_wrap_and_impossible_ranges_are_refused():
    """thotro/arduino-dw1000#121"""
    clocks, crystals = ClockFilter(0.1, Counter()), {"ours": 20e-6, "theirs": -20e-6}
    start = WRAP - 10_000_000 - round(0.5 * (1 + 20e-6) / TICK)
    *_, wrapped = exchanges = [exchange(t / 10, 10.0, start, **crystals) for t in range(6)]
    assert wrapped.reply_received < wrapped.poll_sent
    assert [clocks.range(one) for one in exchanges][-1].ranges == approx([10.0], abs=0.02)
    assert clocks.range(exchange(0.6, -4500.0, start, **crystals)) is None

    node = robot()
    assert same(estimate(node, 0.2, Ranges(0.1, ["a1"], [-4500.0])), estimate(robot(), 0.2))
    assert node.counters["samples_malformed"] == 1


@pytest.mark.parametrize("jump", [6 * 365 * 86400.0, -50.0], ids=["six years on", "a replay that loops"])
def test_a_clock_that_jumps_does_not_spin_the_robot(jump):
    """CCNYRoboticsLab/imu_tools#160"""
    node, clock = robot(), DeviceClock()
    for step in range(1, 251):
        now = step / 50
        node.handle(now, *clock.stamp([Gyro(100 + now + jump * (now > 1), [0, 0, 0.2])], now))
        if step % 10 == 0:
            found = estimate(node, now)
    (last,) = clock.stamp([Gyro(105.02 + jump, [0, 0, 0])], 5.02)
    assert last.t == approx(5.02) and yaw(found) == approx(1.0, abs=0.02)


async def test_samples_of_one_read_get_times_of_their_own():
    """CCNYRoboticsLab/imu_tools#3"""
    async with playing("vectornav") as bench:
        bench.playing = False
        async with reading(bench) as driver:
            await driver.opened.wait()
            for sent in (5, 10, 15):
                bench.played.send([Gyro(0.0, [0, 0, 0.5])] * 5)
                await until(lambda sent=sent: len(bench.samples) == sent)
    assert min(np.diff([sample.t for sample in bench.samples])) > 0

    cadence = Cadence()
    times = [s.t for read in range(1, 9) for s in cadence.stamp([Gyro(math.nan, ())] * 5, read / 20, rate=100)]
    assert np.diff(times)[5:] == approx(0.01)
    # Samples that share a time do no harm, and a time gives one pose only.
    node = robot()
    assert yaw(estimate(node, 0.2, *[Gyro(0.0, [0, 0, 0.5])] * 5)) == approx(0.1, abs=0.01)
    assert not node.handle(0.2, Tick(0.2))


def test_a_late_range_is_fused_at_its_own_time_or_else_counted():
    """cra-ros-pkg/robot_localization#262"""
    node = robot()
    driving = [kind for t in np.arange(0, 1.1, 0.05) for kind in (Command(t, (2, 0, 0), (0, 0, 0)), Gyro(t, (0, 0, 0)))]
    estimate(node, 1.05, *driving)
    # At 1.00 the robot was 3 m from the anchor. Taken as current, that would leave it at 2.0 m.
    assert estimate(node, 1.1, *[Ranges(1.0, ["a1"], [3.0])] * 3).position[0] == approx(2.2, abs=0.08)
    estimate(node, 5.0, Ranges(1.0, ["a1"], [3.0]))
    assert node.counters["samples_late"] == 1
