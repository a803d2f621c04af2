import math

import numpy as np
import pytest

from covey.fusion.filter import odometry as module
from covey.fusion.filter.odometry import WINDOW, OdometryBuffer
from covey.fusion.filter.state import RANGE_MEASUREMENT
from covey.fusion.kernels.rotations import IDENTITY, multiply, rotate

NOTHING = np.zeros(0, RANGE_MEASUREMENT)


def test_a_circle_and_a_range_between_steps():
    odometry = OdometryBuffer(100.0, math.inf, math.inf, antenna=(0.0, 0.0, 0.5))
    odometry.gyro.add(100.0, (0, 0, 1))
    odometry.commands.add(100.0, (2, 0, 0))
    ranges = np.zeros(1, RANGE_MEASUREMENT)
    ranges["age"] = 0.25
    motion = odometry.advance(101.0, ranges)
    assert motion.displacement == pytest.approx((2 * math.sin(1), 2 - 2 * math.cos(1), 0), abs=2e-3)
    assert motion.turn == pytest.approx((0, 0, math.sin(0.5), math.cos(0.5)))
    assert ranges["lever"][0] == pytest.approx((-2 * math.sin(0.25), 2 - 2 * math.cos(0.25), 0.5), abs=2e-3)


def end_pose(delays):
    random, odometry = np.random.default_rng(1), OdometryBuffer(0.0, 5.0, 5.0, (0.0, 0.0, 0.0))
    samples = [(index / 50, *random.normal(0, 1, (2, 3)).tolist()) for index in range(len(delays))]
    position, attitude = np.zeros(3), IDENTITY
    for step in range(1, 61):
        for (t, w, v), delay in reversed(list(zip(samples, delays, strict=True))):
            if (step - 1) / 5 <= t + delay < step / 5:
                odometry.gyro.add(t, w)
                odometry.commands.add(t, v)
        motion = odometry.advance(step / 5, NOTHING)
        position, attitude = position + rotate(attitude, motion.displacement), multiply(attitude, motion.turn)
    assert len(odometry.gyro.flat) / 4 <= 50 * WINDOW + 2
    return [*position, *attitude]


def test_late_and_reordered_samples_end_in_the_same_pose():
    assert end_pose(np.random.default_rng(2).uniform(0, 1.9, 500)) == pytest.approx(end_pose(np.zeros(500)), abs=1e-9)


def test_a_short_stall_adds_no_noise():
    odometry = OdometryBuffer(0.0, 0.5, 0.5, (0.0, 0.0, 0.0))
    odometry.commands.add(0.0, (1, 0, 0))
    stalled = odometry.advance(1.2, NOTHING)
    for step in range(1, 14):
        odometry.commands.add(step / 10, (2, 0, 0))
    caught_up = odometry.advance(1.4, NOTHING)
    assert stalled.displacement[0] + caught_up.displacement[0] == pytest.approx(0.1 + 2 * 1.3)
    assert stalled.blind_distance == caught_up.blind_distance == 0


def test_a_silent_stream_counts_as_zero_and_as_noise():
    odometry = OdometryBuffer(0.0, 0.5, 0.5, (0.0, 0.0, 0.0))
    odometry.commands.add(0.0, (1, 0, 0))
    motion = odometry.advance(5.0, NOTHING)
    assert motion.displacement == (0, 0, 0) and motion.blind_distance == pytest.approx(5)


def test_a_kernel_that_keeps_its_arguments_does_not_freeze_the_streams(monkeypatch):
    kept = []
    for name in ("_advance", "_looking_back"):
        kernel = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *arguments, kernel=kernel: kept.append(arguments) or kernel(*arguments)
        )
    odometry = OdometryBuffer(0.0, 9.0, 9.0, (0.0, 0.0, 0.0))
    for t in (0.0, 4.0, 8.0):
        odometry.commands.add(t, (1.0, 0.0, 0.0))
        odometry.advance(t + 1, np.zeros(0, RANGE_MEASUREMENT))
        assert odometry.looking_back(t)[0] == pytest.approx((-1, 0, 0))


@pytest.mark.parametrize(("told", "has_gyro", "turned"), [(0.2, True, 0.5), (0.2, False, 1.0), (0.0, False, 0.0)])
def test_the_commanded_turn_stands_in_for_a_silent_gyro_and_adds_noise(told, has_gyro, turned):
    odometry = OdometryBuffer(0.0, 0.5, 0.5, (0.0, 0.0, 0.0))
    for t in np.arange(50) / 10:
        if has_gyro:
            odometry.gyro.add(t, (0, 0, 0.1))
        odometry.commands.add(t, (1, 0, 0))
        odometry.add_commanded_turn(t, (0, 0, told))
    motion = odometry.advance(5.0, NOTHING)
    assert 2 * math.asin(motion.turn[2]) == pytest.approx(turned)
    assert motion.blind_angle == 0 if has_gyro else 0.1 < motion.blind_angle < (0.5 if told else 2)
