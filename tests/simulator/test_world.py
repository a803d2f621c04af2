import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from covey.scenarios.schema import Scenario
from covey.sensors.samples import Command, Gyro, Ranges
from covey.simulator.world import World
from tests.support import SMALL, merged


def world(**changes):
    return World(Scenario.model_validate(merged(SMALL, changes)))


def track(world, seconds):
    poses = []
    for step in range(1, 5 * seconds + 1):
        world.advance(step / 5)
        poses.append(world.truth().poses)
    return np.array(poses)


def test_sensors_have_the_stated_rates_noise_and_errors():
    still = world(
        agents={"behaviour": "stand", "each": {"r1": {"start": [-15, -15, 20]}}},
        rates={"gyro": 200, "cmd_vel": 7, "range": 12},
        noise={"range": 2, "gyro": 0.01},
        errors={"range_scale": 0.1, "range_offset": 1, "gyro_bias": [0, 0, 0.05]},
    )
    samples = still.advance(100)["r1"]
    gyro = np.array([sample.w for sample in samples if isinstance(sample, Gyro)])
    ranges = [sample.ranges[sample.peers.index("a1")] for sample in samples if isinstance(sample, Ranges)]
    assert (len(gyro), len(ranges), sum(isinstance(sample, Command) for sample in samples)) == (20_000, 1200, 700)
    assert gyro.std(axis=0) == pytest.approx([0.01 * 200**0.5] * 3, rel=0.02)
    assert gyro.mean(axis=0) == pytest.approx([0, 0, 0.05], abs=0.004)
    assert (np.mean(ranges), np.std(ranges)) == pytest.approx((23, 2), abs=0.15)


def test_true_motion_strays_from_the_command_by_the_velocity_noise():
    poses = track(world(agents={"confined": False}, noise={"velocity": 0.2}), 100)
    stray = np.diff(poses[:, 0, :3], axis=0) - 0.2 * Rotation.from_quat(poses[:-1, 0, 3:]).apply([1, 0, 0])
    assert stray.std() == pytest.approx(0.2 * 0.2**0.5, rel=0.06)


def test_confined_robots_stay_in_and_keep_moving():
    position = track(world(agents={"count": 10}), 300)[..., :3]
    assert (position >= [-10, -10, 1]).all() and (position <= [10, 10, 9]).all()
    assert np.linalg.norm(np.diff(position, axis=0), axis=2).mean(axis=0).min() > 0.7 * 0.2


def test_uneven_ground_tilts_the_robots_and_the_gyro_tells_of_it():
    rover = world(ground={"tilt": 0.05}, noise={"gyro": 0}, agents={"count": 8, "confined": False})
    attitude = Rotation.from_quat(rover.truth().poses[0, 3:])
    for sample in rover.advance(20)["r1"]:
        if isinstance(sample, Gyro):
            attitude *= Rotation.from_rotvec(np.array(sample.w) / 50)
    assert (attitude.inv() * Rotation.from_quat(rover.truth().poses[0, 3:])).magnitude() < 0.005
    tilts = Rotation.from_quat(track(rover, 200)[100:, :, 3:].reshape(-1, 4)).as_euler("ZYX")[:, 1:]
    assert tilts.std(axis=0) == pytest.approx([0.05, 0.05], rel=0.2)


def heard(world, until, name):
    return {peer for sample in world.advance(until)[name] if isinstance(sample, Ranges) for peer in sample.peers}


def test_reach_and_faults_decide_who_is_ranged():
    assert heard(
        world(radio={"reach": 5}, agents={"confined": False, "each": {"r1": {"start": [-14, -14, 0]}}}), 1, "r1"
    ) == {"a1"}
    faulty = world(faults=[{"kill": "a1"}, {"pause": "r3"}, {"partition": [["r1"]]}, {"shadow": "r2", "hears": ["a2"]}])
    start = faulty.truth().poses
    assert heard(faulty, 1, "r1") == {"a2", "a3", "a4", "r3"} and heard(faulty, 2, "r2") == {"a2"}
    assert faulty.truth().poses[2] == pytest.approx(start[2]) and faulty.truth().poses[0] != pytest.approx(start[0])
