"""Biased and blocked links, slip, a turn gain and misstated noise, with measurements made by hand."""

import numpy as np
import pytest

from covey.fusion.filter.lasting_errors.links import new_links
from covey.fusion.filter.lasting_errors.range_noise import RangeNoise
from covey.fusion.filter.lasting_errors.second_opinion import SecondOpinion
from covey.fusion.filter.methods import make_filter
from covey.fusion.filter.state import Prior, Status
from covey.fusion.kernels.rotations import IDENTITY, from_rotation_vector
from covey.fusion.mapping.keyframes import Keyframe, Observation
from covey.fusion.mapping.localiser import Localiser
from covey.fusion.mapping.reckoning import OdometryPose
from covey.fusion.mapping.submaps import Landmark
from tests.fusion.filter.rig import CURVE, SIGMA, Robot, make_setup, nees

FIVE = np.array([[-10.0, -10, 0], [10, -10, 0], [10, 10, 0], [-10, 10, 0], [0, -14, 0]])


class Trial:
    def __init__(self, method):
        self.robot, self.errors, self.inside, self.statuses = Robot((0, -4, 0), anchors=FIVE), [], [], set()
        setup = make_setup(anchors=FIVE, prior=Prior(self.robot.position, 0.2, IDENTITY, 0.05))
        self.filter = make_filter(method, setup, np.random.default_rng(1))

    def drive(self, steps, spoil=None, true=CURVE, told=CURVE):
        """Keep the errors of these steps alone. `spoil` changes each step's ranges, or returns others."""
        self.errors, self.inside, self.statuses = [], [], set()
        for _ in range(steps):
            self.robot.position[:2] += self.robot.random.normal(0, 0.045 * true.dt**0.5, 2)
            ranges = self.robot.move(true)
            spoilt = spoil(ranges) if spoil else None
            self.estimate = self.filter.step(told, ranges if spoilt is None else spoilt)
            self.errors.append(np.linalg.norm(self.estimate.position - self.robot.position))
            self.inside.append(nees(self.estimate, self.robot.position, 2) < 5.99)
            self.statuses.add(self.estimate.status)
        return self.filter.health()


@pytest.fixture(params=["dpf", "ekf"])
def trial(request):
    return Trial(request.param)


def longer(*by):
    def spoil(ranges):
        ranges["distance"] += by

    return spoil


def test_healthy_sensors_are_taken_as_stated(trial):
    health = trial.drive(200)
    assert health.range_noise_scale == health.velocity_noise_scale == 1 and health.link_bias_sigma < SIGMA / 4
    assert health.slip < 0.05 and health.links["blocked"].max() < 0.5


def test_most_links_blocked_is_not_being_lost(trial):
    trial.drive(50)
    trial.drive(10, longer(1.2, 0, 0, 0, 0))
    trial.drive(10, longer(1.2, 0, 0, 0.6, 0))
    health = trial.drive(50, longer(1.2, 0, 0, 0.6, 2.0))
    assert trial.statuses == {Status.TRACKING} and max(trial.errors) < 0.3
    assert (health.links["blocked"][:5] > 0.9).tolist() == [True, False, False, True, True]
    assert health.links["bias"][4] == pytest.approx(2.0, abs=0.25)


def test_a_link_that_stays_blocked_does_not_win_a_pose_that_grows_uncertain(trial):
    def one_clear_and_one_blocked(ranges):
        ranges["distance"][1:] += 0.5, 3, 3, 3

    trial.drive(50)
    trial.drive(40, one_clear_and_one_blocked)
    assert np.mean(trial.inside) > 0.85 and max(trial.errors) < 0.3


def second_opinion(levels):
    """Show it these levels for six seconds, from the middle of the anchors. Return it, and its objections."""
    links, opinion, objections = new_links(), SecondOpinion(2), []
    heard, reaches = links[:5], np.linalg.norm(FIVE, axis=1)
    heard["fixed"], heard["count"], heard["sigma"], heard["level_variance"] = True, 9, SIGMA, SIGMA**2 / 10
    heard["often_blocked"], heard["blocked"] = 0.5, np.greater(levels, 3 * SIGMA)
    heard["reach"], heard["direction"], heard["level"] = reaches, -FIVE / reaches[:, None], levels
    for now in range(6):
        heard["used"] = now
        objections += filter(None, [opinion.ask(links, RangeNoise(), float(now))])
    return opinion, objections


def levels_if_at(place):
    return np.linalg.norm(FIVE - place, axis=1) - np.linalg.norm(FIVE, axis=1)


def test_a_second_opinion_finds_the_place_where_all_links_but_a_blocked_one_fit():
    _, (objection,) = second_opinion(levels_if_at([0.8, -0.5, 0]) + np.array([0, 0, 1.3, 0, 0]))
    assert objection.shift == pytest.approx([0.8, -0.5, 0], abs=0.15)


def test_a_second_opinion_only_widens_a_pose_that_has_a_rival():
    opinion, objections = second_opinion(np.maximum(levels_if_at([1, 0, 0]), 0))
    assert not objections and opinion.covariance[0, 0] > 5 * opinion.covariance[1, 1] > 0
    assert second_opinion(np.zeros(5))[0].covariance is None


def test_radios_that_all_read_long_are_calibrated_and_not_taken_for_blocked(trial):
    def uncalibrated(ranges):
        ranges["distance"] = 1.06 * ranges["distance"] + 0.4

    trial.drive(150, uncalibrated)
    health = trial.drive(50, uncalibrated)
    assert max(trial.errors) < 0.25 and health.links["blocked"].max() < 0.5


def test_the_radios_hint_raises_the_suspicion_of_a_link_that_reads_a_little_long():
    def suspicion(hint):
        def spoil(ranges):
            ranges["distance"][0] += 0.2
            ranges["nlos_hint"][0] = hint

        trial = Trial("ekf")
        trial.drive(100)
        return trial.drive(5, spoil).links["blocked"][0]

    assert suspicion(1.0) > 1.2 * suspicion(0.0)


def test_a_bumped_anchor_is_set_aside(trial):
    trial.drive(50)
    trial.robot.anchors = FIVE + np.outer([1, 0, 0, 0, 0], [0.4, 0.4, 0])

    def as_surveyed(ranges):
        ranges["peer"] = FIVE

    health = trial.drive(150, as_surveyed)
    assert trial.statuses == {Status.TRACKING} and np.mean(trial.inside) > 0.85 and np.mean(trial.errors) < 0.08
    assert health.links["lasting_sigma"][0] > 0.3 > health.links["lasting_sigma"][1:].max()


def test_slip_is_followed(trial):
    trial.drive(50)
    health = trial.drive(15, true=CURVE._replace(displacement=(0.06, 0.0, 0.0)))
    assert health.slip > 0.9 and trial.statuses == {Status.TRACKING} and trial.errors[-1] < 0.2
    assert trial.drive(25).slip < 0.5 and trial.errors[-1] < 0.2


def test_a_turn_gain_is_learnt(trial):
    for turn in (0.05, -0.05) * 3:
        true, told = (CURVE._replace(turn=from_rotation_vector((0.0, 0.0, turn * gain))) for gain in (0.8, 1.0))
        trial.drive(40, true=true._replace(displacement=(0.1, 0, 0)), told=told._replace(displacement=(0.1, 0, 0)))
    assert trial.filter.calibration()["turn_gain"] == pytest.approx(-0.2, abs=0.04)
    assert trial.robot.angle_to(trial.estimate) < 0.1


@pytest.mark.parametrize("stated", [SIGMA / 4, 4 * SIGMA])
def test_misstated_ranging_noise_is_learnt(trial, stated):
    def misstate(ranges):
        ranges["sigma"] = stated

    trial.drive(150, misstate)
    health = trial.drive(100, misstate)
    assert health.range_noise_scale * stated == pytest.approx(SIGMA, rel=0.3)
    assert np.mean(trial.inside) > 0.85 and np.mean(trial.errors) < 0.1


def test_ten_times_the_ranges_do_not_average_a_lasting_bias_away():
    def claimed(times):
        trial, random, bias = Trial("ekf"), np.random.default_rng(2), np.zeros(5)

        def spoil(ranges):
            bias[:] = 0.96 * bias + random.normal(0, 0.028, 5)  # 0.1 m, for 5 s
            many = np.tile(ranges, times)
            true = np.linalg.norm(FIVE - trial.robot.position, axis=1) + bias
            many["distance"] = np.tile(true, times) + trial.robot.random.normal(0, 0.03, len(many))
            return many

        trial.drive(100, spoil)
        trial.drive(200, spoil)
        assert np.mean(trial.inside) > 0.8
        return np.sqrt(trial.estimate.covariance.trace())

    assert claimed(10) > 0.7 * claimed(1)


def test_ranges_that_anchors_measure_are_calibrated(trial):
    def by_anchors(ranges):
        ranges["own"], ranges["distance"] = False, ranges["distance"] + 0.2

    trial.drive(200, by_anchors)
    found = trial.filter.calibration()
    assert found["range_offset"] + 14 * found["range_scale"] == pytest.approx(0.2, abs=0.04)


def test_a_mapping_robot_finds_itself_after_a_slip():
    places = {
        f"l{number}": Landmark._make([place, *[None] * (len(Landmark._fields) - 1)])
        for number, place in enumerate(FIVE)
    }
    localiser, before = Localiser(OdometryPose(0.0), None, planar=True), OdometryPose(0.0)
    localiser._landmarks = places
    for number, (reckoned, true) in enumerate([(1.0, 1.0), (4.0, 2.5), (5.0, 3.5)]):
        pose = OdometryPose(2.0 * number + 2, (reckoned, 0.0, 0.0), IDENTITY, 1e-3 * (number + 1))
        seen = [Observation(name, tuple(one.mean - (true, 0, 0)), 0.05, 0.05, 5, 0.0) for name, one in places.items()]
        localiser.add(Keyframe(number, pose, before.edge_to(pose), seen, None))
        before = pose
    assert localiser.estimate(pose, np.zeros(3)).position == pytest.approx((3.5, 0, 0), abs=0.1)
