"""A robot whose velocity commands do not come, or come only while it moves."""

import math

import numpy as np
import pytest

import covey

ANCHORS = {"a1": [-12, -12, 2], "a2": [12, -12, 2], "a3": [12, 12, 2], "a4": [-12, 12, 2]}


class Rover:
    def __init__(self, method, **keys):
        chosen = {"method": method, "particles": 1000} | keys
        self.localizer = covey.Localizer(
            "r1", ANCHORS, motion="planar", noise={"range": 0.1}, filter=chosen, seed=1, start=[0, -5, 0], heading=0
        )
        self.t, self.position, self.heading = 0.0, np.array([0.0, -5, 0]), 0.0
        self.random = np.random.default_rng(1)

    def drive(self, seconds, speed, commands):
        """Go round a circle. Return each step's pose, and its error."""
        poses, errors, rate = [], [], speed / 5
        for _ in range(5 * seconds):
            self.localizer.gyro(self.t, (0, 0, rate))
            if commands:
                self.localizer.command(self.t, (speed, 0, 0), (0, 0, rate))
            course, self.heading, self.t = self.heading + rate / 10, self.heading + rate / 5, self.t + 0.2
            self.position += np.array([math.cos(course), math.sin(course), 0]) * speed / 5
            for name, place in ANCHORS.items():
                self.localizer.range(self.t, name, math.dist(place, self.position) + self.random.normal(0, 0.1))
            poses.append(self.localizer.step(self.t))
            errors.append(math.dist(poses[-1].position, self.position))
        return poses, np.array(errors)


def rms(errors):
    return math.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("method", ["dpf", "ekf"])
@pytest.mark.parametrize("commanded_for", [0, 5])
def test_with_no_commands_it_goes_by_ranges_until_they_come(method, commanded_for):
    rover, as_replayed = Rover(method), Rover(method, motion_model="constant_velocity")
    for one in (rover, as_replayed):
        one.drive(commanded_for, 0.7, commands=True)
        one.drive(5, 0.7, commands=False)
    poses, errors = rover.drive(20, 0.7, commands=False)
    assert {pose.status for pose in poses} == {"tracking"}
    assert rms(errors) < 1.15 * rms(as_replayed.drive(20, 0.7, commands=False)[1])

    rover.drive(4, 0.7, commands=True)
    poses, commanded = rover.drive(10, 0.7, commands=True)
    assert {pose.status for pose in poses} == {"tracking"} and rms(commanded) < 0.8 * rms(errors)
    assert poses[-1].attitude_sigma[2] < 0.05


@pytest.mark.parametrize("method", ["dpf", "ekf"])
def test_commands_that_come_only_while_it_moves_change_nothing(method):
    errors = []
    for rover in (Rover(method), Rover(method, motion_model="odometry")):
        legs = [(10, 0.0, False), (5, 0.7, True), (1, 0.0, True), (30, 0.0, False), (5, 0.7, True)]
        errors.append(np.concatenate([rover.drive(*leg)[1] for leg in legs]))
    assert errors[0].tolist() == errors[1].tolist()
