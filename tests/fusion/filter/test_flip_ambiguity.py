import numpy as np
import pytest

from covey.fusion.filter.flip_ambiguity import flat_plane
from covey.fusion.filter.methods import make_filter
from tests.fusion.filter.rig import ANCHORS, CURVE, STILL, Robot, make_setup, nees

LINE = np.array([[-10.0, 0, 0], [0, 0, 0], [10, 0, 0]])


def test_only_anchors_in_just_one_plane_are_flat():
    centre, normal = flat_plane(ANCHORS * [1, 1, 0] + [0, 0, 3], planar=False)
    assert (*centre, *normal) == pytest.approx((0, 0, 3, 0, 0, 1))
    assert flat_plane(LINE, planar=True)[1] == pytest.approx((0, 1, 0))
    assert flat_plane(ANCHORS, planar=False) is flat_plane(LINE, planar=False) is flat_plane(LINE[:1], True) is None


@pytest.fixture(params=["dpf", "ekf"])
def estimator(request):
    return make_filter(request.param, make_setup(anchors=LINE), np.random.default_rng(1))


@pytest.mark.parametrize("y", [8, -8])
def test_the_covariance_covers_both_sides_until_a_turn_decides(estimator, y):
    robot = Robot((2, y, 0), anchors=LINE)
    estimate = robot.drive(estimator, STILL, 40)
    assert estimate.position == pytest.approx((2, 8, 0), abs=0.3) and nees(estimate, robot.position, 2) < 9
    assert estimate.covariance[1, 1] == pytest.approx(16**2 / 2, rel=0.1)
    assert np.ptp(estimator.errors()[1]) > 15

    estimate = robot.drive(estimator, CURVE._replace(displacement=(0.15, 0.0, 0.0)), 150)
    assert estimate.position == pytest.approx(robot.position, abs=0.3) and estimate.covariance[1, 1] < 0.1


def test_bearings_decide_it_at_rest(estimator):
    robot = Robot((2, -8, 0), heading=1.0, anchors=LINE, bearings=True)
    estimate = robot.drive(estimator, STILL, 60)
    assert estimate.position == pytest.approx(robot.position, abs=0.3) and estimate.covariance[1, 1] < 0.1
