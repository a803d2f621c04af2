"""The EKF's own parts. `test_in_swarms.py` holds it to all that is asked of `dpf`."""

import numpy as np
import pytest

from covey.fusion.filter.ekf import window
from covey.fusion.filter.ekf.filter import Ekf
from covey.fusion.filter.ekf.multilateration import Multilateration
from covey.fusion.filter.measurement_models.range import RangeModel
from covey.fusion.filter.methods import make_filter
from covey.fusion.filter.motion_models.odometry import OdometryModel
from covey.fusion.filter.state import Prior, State, Status
from covey.fusion.kernels.rotations import IDENTITY, rotate
from tests.fusion.filter import reference
from tests.fusion.filter.rig import ANCHORS, CURVE, DT, SIGMA, STILL, Robot, make_setup, nees


def test_it_is_a_textbook_ekf_where_all_is_linear(monkeypatch):
    monkeypatch.setattr("covey.fusion.filter.calibration.PERIOD", np.inf)
    monkeypatch.setattr("covey.fusion.filter.pose_filter.GATE_SIGMAS", 1e3)
    monkeypatch.delattr(RangeModel, "screen")  # a textbook knows of no errors that last
    monkeypatch.delattr(RangeModel, "observe")
    monkeypatch.delattr(OdometryModel, "observe")
    monkeypatch.delattr(OdometryModel, "hidden_covariance")
    robot = Robot((0, -4, 3), heading=0.1, anchors=20 * ANCHORS)  # so far off that the circles are straight
    setup = make_setup(planar=False, anchors=robot.anchors, prior=Prior(robot.position + 0.1, 0.2, IDENTITY, 0.1))
    ekf = Ekf(setup, np.random.default_rng(1), OdometryModel(setup), [RangeModel(setup)])
    state = setup.prior.position, np.array(IDENTITY), np.diag(np.repeat([0.2, 0.1], 3) ** 2)
    noise, kept = np.diag(np.repeat([0.045, 0.0045], 3) ** 2 * DT), [0, 1, 2, 6, 7, 8]
    for _ in range(50):
        ranges = robot.move(CURVE)
        state = reference.ekf_step(*state, *CURVE[1:3], noise, robot.anchors, ranges["distance"], SIGMA)
        estimate = ekf.step(CURVE, ranges)
    assert [*estimate.position, *estimate.attitude] == pytest.approx([*state[0], *state[1]], abs=1e-5)
    assert ekf.posterior.covariance[np.ix_(kept, kept)] == pytest.approx(state[2], abs=1e-6)


def multilaterate(ranges, anchors=ANCHORS, seed=1):
    prior = State((0.0, 0.0, 0.0), (0.0, 0.0, 0.0), IDENTITY, np.diag([200.0, 200] + [0] * 7))
    unknowns, models = np.array([1.0, 1] + [0] * 7), [RangeModel(make_setup(anchors=anchors))]
    return Multilateration(ranges, np.zeros(len(ranges)), models, prior, unknowns).solve(np.random.default_rng(seed))


@pytest.mark.parametrize("place", [(3, -2, 0), (-9.5, -9.5, 0), (30, 25, 0)])
def test_multilateration_ignores_outliers(place):
    robot = Robot(place)
    ranges = np.concatenate([robot.move(STILL) for _ in range(6)])
    ranges["distance"][::3] += robot.random.uniform(5, 300, 8)
    found = multilaterate(ranges)
    assert nees(found._replace(position=np.array(found.position)), robot.position, 2) < 12
    assert np.sqrt(found.covariance.trace()) < 0.3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [1, 2], ids=["ring", "mirror"])
def test_multilateration_covers_all_that_fits(count, seed):
    anchors = np.array([[-4.0, 0, 0], [4, 0, 0]])[:count]
    found = multilaterate(Robot((1, 7, 0), anchors=anchors).move(STILL), anchors, seed)
    found = found._replace(position=np.array(found.position))
    assert max(nees(found, np.array([1, y, 0]), 2) for y in (7, -7)) < 9


def test_multilateration_admits_that_nothing_fits():
    ranges = np.concatenate([Robot((0, 0, 0)).move(STILL)] * 8)
    ranges["distance"] = np.random.default_rng(1).uniform(0, 300, len(ranges))
    assert multilaterate(ranges) is None


def test_the_window_is_bounded_and_its_lever_arms_lead_to_where_each_range_was_taken():
    robot, model, kept = (
        Robot((0, -4, 0), 1.0),
        OdometryModel(make_setup()),
        window.RangeWindow(np.random.default_rng(1)),
    )
    for _ in range(3 * window.MAX_STEPS):
        state = State((0.0, 0.0, 0.0), (0.0, 0.0, 0.0), IDENTITY, np.zeros((9, 9)))
        kept.advance(model.predict(state, CURVE._replace(dt=0.02), np.zeros(6)), state)
        kept.add(robot.move(CURVE))
    ranges, variance = kept.gathered()
    places = robot.position + np.column_stack(rotate(robot.attitude, ranges["lever"].T))
    assert np.std(np.linalg.norm(ranges["peer"] - places, axis=1) - ranges["distance"]) < 1.2 * SIGMA
    assert len(ranges) == window.MAX_SOLVED and len(kept._steps) == window.MAX_STEPS and variance[0] > variance[-1]


@pytest.mark.parametrize("heading", [0.0, 2.0, np.pi])
@pytest.mark.parametrize("planar", [True, False], ids=["planar", "free"])
def test_it_finds_its_heading_once_it_moves(planar, heading):
    ekf, robot = (
        make_filter("ekf", make_setup(planar), np.random.default_rng(1)),
        Robot((1, 2, 3 * (not planar)), heading),
    )
    estimate = robot.drive(ekf, STILL, 20)
    assert estimate.status is Status.TRACKING and estimate.attitude_sigma[2] > 1
    assert estimate.position == pytest.approx(robot.position, abs=0.3)
    inside = [nees(robot.drive(ekf, CURVE, 1), robot.position) < 7.81 for _ in range(100)]
    estimate = robot.drive(ekf, CURVE, 1)
    assert np.mean(inside) > 0.9 and robot.angle_to(estimate) < 0.1 and estimate.attitude_sigma.max() < 0.1


@pytest.mark.parametrize("anchors", [ANCHORS, ANCHORS[:2]], ids=["four anchors", "two"])
def test_bearings_give_it_a_heading_at_rest_and_again_after_it_is_turned(anchors):
    ekf = make_filter("ekf", make_setup(anchors=anchors), np.random.default_rng(1))
    robot = Robot((1, 2, 0), 2.5, anchors, bearings=True)
    assert robot.angle_to(robot.drive(ekf, STILL, 40)) < 0.05
    robot.attitude = IDENTITY
    assert Status.LOST in [robot.drive(ekf, STILL, 1).status for _ in range(20)]
    estimate = robot.drive(ekf, STILL, 40)
    assert estimate.status is Status.TRACKING and robot.angle_to(estimate) < 0.05
    assert estimate.position == pytest.approx(robot.position, abs=0.3)


def test_sparse_ranges_to_nearly_flat_anchors_do_not_let_it_run_away():
    anchors = np.array([[-3.0, -3, 0], [3, -3, 0.7], [3, 3, 0], [-3, 3, 0.7]])
    robot = Robot((0, 0, 0.5), anchors=anchors)
    setup = make_setup(False, anchors, Prior(robot.position, 0.1, IDENTITY, 0.1), "constant_velocity")
    ekf, errors = make_filter("ekf", setup, np.random.default_rng(1)), []
    robot.drive(ekf, STILL, 20)
    for step in range(1000):
        ranges = robot.move(STILL)[step // 7 % 4 :][: step % 7 == 0]  # one range in 1.4 s
        errors.append(np.linalg.norm(ekf.step(STILL, ranges).position - robot.position))
    assert np.median(errors) < 2
