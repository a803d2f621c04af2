"""One robot among anchors that cannot fix it, and what then does."""

import dataclasses
import math

import numpy as np
import pytest

from covey.fusion.filter.ambiguity.fixity import Fixity
from covey.fusion.filter.ambiguity.geometry import Kind, stated_side
from covey.fusion.filter.ambiguity.references import MAX_RANGES, ReferenceWindow
from covey.fusion.filter.ambiguity.watched_filter import WatchedFilter
from covey.fusion.filter.methods import make_filter
from covey.fusion.filter.state import MAX_LINKS, Prior
from covey.fusion.kernels.rotations import IDENTITY
from tests.fusion.filter.rig import ANCHORS, CURVE, STILL, Robot, make_setup, nees, ranges_to

LINE = np.array([[-10.0, 0, 0], [10, 0, 0], [0, 12, 0]])  # the first two
CEILING = ANCHORS * [1, 1, 0] + [0, 0, 5]
STRAIGHT = STILL._replace(displacement=(0.1, 0.0, 0.0))


class Watched(WatchedFilter):
    def __init__(self, method, side=None, **setup):
        setup, random = dataclasses.replace(make_setup(**setup), side=side), np.random.default_rng(1)
        super().__init__(make_filter(method, setup, random), setup.motion_model == "odometry", random)
        self.fixities = np.zeros(MAX_LINKS, np.uint8)

    def step(self, motion, ranges):
        return super().step(motion, ranges, self.fixities)


@pytest.fixture(params=["dpf", "ekf"])
def method(request):
    return request.param


def assert_ambiguous(watched, estimate, robot, kind):
    assert estimate.status == "ambiguous" and watched.ambiguity.kind is kind and watched.fixity is not Fixity.FIXED
    assert nees(estimate, robot.position) < 7.8
    assert estimate.belief.root @ estimate.belief.root.T == pytest.approx(estimate.covariance, rel=1e-3, abs=1e-3)


def assert_fixed(watched, estimate, robot):
    assert estimate.status == "tracking" and watched.fixity is Fixity.FIXED
    assert estimate.position == pytest.approx(robot.position, abs=0.5) and estimate.covariance.trace() < 1


@pytest.mark.parametrize("y", [8, -8])
@pytest.mark.parametrize("settled_by", ["a turn", "a third anchor", "bearings"])
def test_a_flip_is_covered_until_something_settles_it(method, y, settled_by):
    watched, robot = Watched(method, anchors=LINE), Robot((2, y, 0), anchors=LINE[:2])
    robot.drive(watched, STILL, 20)
    estimate = robot.drive(watched, STRAIGHT, 40)
    assert_ambiguous(watched, estimate, robot, Kind.FLIP)
    assert watched.ambiguity.links == (0, 1) and estimate.position[1] == pytest.approx(8, abs=0.5)

    robot.anchors, robot.bearings = LINE if settled_by == "a third anchor" else LINE[:2], settled_by == "bearings"
    assert_fixed(watched, robot.drive(watched, CURVE if settled_by == "a turn" else STILL, 60), robot)


def test_no_motion_settles_a_rotation_about_one_anchor(method):
    watched, robot = Watched(method, anchors=LINE), Robot((2, -8, 0), anchors=LINE[:1])
    assert_ambiguous(watched, robot.drive(watched, STILL, 20), robot, Kind.RING)
    for _ in range(10):
        assert_ambiguous(watched, robot.drive(watched, CURVE, 20), robot, Kind.ROTATION)
    robot.anchors = LINE
    assert_fixed(watched, robot.drive(watched, CURVE, 40), robot)


@pytest.mark.parametrize(("heard", "sigma", "status"), [(1, 0.2, "tracking"), (1, 6, "ambiguous"), (2, 3, "tracking")])
def test_a_start_settles_it_if_it_is_known_well_enough(method, heard, sigma, status):
    watched = Watched(method, anchors=LINE, prior=Prior(np.array([2.0, -8, 0]), sigma, IDENTITY, math.inf))
    robot = Robot((2, -8, 0), anchors=LINE[:heard])
    estimate = robot.drive(watched, STILL, 50)
    assert estimate.status == status and nees(estimate, robot.position) < 9


def test_a_fixed_robot_stays_fixed_when_anchors_fall_silent(method):
    watched, robot = Watched(method, anchors=LINE), Robot((2, -8, 0), anchors=LINE)
    robot.drive(watched, STILL, 20)
    robot.anchors = LINE[:2]
    assert {robot.drive(watched, STILL, 1).status for _ in range(400)} == {"tracking"}


def test_a_peer_that_is_not_fixed_settles_nothing(method):
    watched, robot = Watched(method, anchors=LINE), Robot((2, -8, 0), anchors=LINE)
    watched.fixities[2] = Fixity.BOUNDED
    assert_ambiguous(watched, robot.drive(watched, STILL, 30), robot, Kind.FLIP)


@pytest.mark.parametrize("motion_model", ["odometry", "constant_velocity"])
@pytest.mark.parametrize(("side", "z"), [(None, 1), ("below", 1), ("above", 9)])
def test_side_settles_anchors_in_one_plane(method, motion_model, side, z):
    watched = Watched(method, side, planar=False, anchors=CEILING, motion_model=motion_model)
    robot = Robot((2, 3, z), anchors=CEILING)
    estimate = robot.drive(watched, STILL, 40)
    assert_fixed(watched, estimate, robot) if side else assert_ambiguous(watched, estimate, robot, Kind.FLIP)


def test_a_filter_that_strays_to_the_wrong_side_is_brought_back():
    watched = Watched(
        "ekf", "below", planar=False, anchors=CEILING, prior=Prior(np.array([2.0, 3, 1]), 0.3, IDENTITY, 0.05)
    )
    robot = Robot((2, 3, 1), anchors=CEILING)
    robot.drive(watched, STILL, 20)
    watched.method.posterior.shift(np.array([0, 0, 8.0, 0, 0, 0, 0, 0, 0]))
    assert robot.drive(watched, STILL, 1).status == "starting"
    assert_fixed(watched, robot.drive(watched, STILL, 20), robot)


@pytest.mark.parametrize("planar", [True, False])
def test_absurd_ranges_leave_it_finite(method, planar):
    watched, random = Watched(method, planar=planar), np.random.default_rng(1)
    for step in range(60):
        ranges = ranges_to(ANCHORS[: 1 + step // 15])
        ranges["distance"] = random.choice([0.0, 1e-3, 9e4], len(ranges))
        ranges["peer"][1:2] = random.choice([0.0, 1e9])
        assert np.isfinite(watched.step(CURVE, ranges).covariance).all()


def test_side_needs_a_level_plane():
    point, normal = stated_side(CEILING, False, "below")
    assert (*point, *normal) == pytest.approx((0, 0, 5, 0, 0, -1))
    for anchors, planar in [(ANCHORS, False), (CEILING[:, ::-1], False), (CEILING, True), (CEILING[:2], False)]:
        assert stated_side(anchors, planar, "below") is None


def test_the_window_is_bounded_and_keeps_a_link_that_is_seldom_heard():
    window = ReferenceWindow(make_setup(), True, np.random.default_rng(1))
    window.add(ranges_to(ANCHORS), np.ones(4, bool))
    for _ in range(200):
        window.advance(STILL, 0.0)
        window.add(ranges_to(ANCHORS[:2]), np.ones(2, bool))
    assert np.bincount(window.gathered()["link"]).tolist() == pytest.approx([47, 47, 1, 1], abs=1)
    assert len(window.gathered()) == MAX_RANGES and set(window.gathered()["link"]) == {0, 1, 2, 3}
    window.advance(STILL._replace(dt=61.0), 0.0)
    assert not len(window.gathered())
