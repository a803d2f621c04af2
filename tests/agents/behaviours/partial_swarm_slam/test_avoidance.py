import math

import numpy as np
import pytest

from covey.agents.behaviours.partial_swarm_slam import avoidance
from tests.agents.behaviours.partial_swarm_slam.ground import box, line, scan

NOBODY = np.empty((0, 2))


def test_clearance_and_free_run():
    points = np.array([[2.0, 0.3], [-1.0, 0.0]])
    assert avoidance.clearance_along(points, 3.0, 0.0) == pytest.approx(0.3)
    assert avoidance.free_run(points, 0.5, 0.0) == pytest.approx(1.6)
    assert avoidance.free_run(points, 0.2, 0.0) == math.inf


def test_it_steers_round_the_near_end_of_a_wall():
    seen = scan(line((1, -2.5), (1, 0.3)))
    x, y = avoidance.steer(seen.points, seen.on_robot, 0.25, 2.5, 0.0, NOBODY)
    assert y > 0.3 and avoidance.clearance_along(seen.points, x, y) >= 0.25


def test_it_passes_another_robot_on_the_right():
    seen = scan(box(1.2, -0.15, 1.5, 0.15))
    assert avoidance.steer(seen.points, np.isfinite(seen.ranges), 0.25, 2.5, 0.0, NOBODY)[1] < -0.2


def test_giving_way_leads_off_the_others_line():
    seen = scan(box(-5, -5, 5, 5))
    x, y = avoidance.steer(seen.points, seen.on_robot, 0.25, 0.0, 0.0, np.array([[0.8, 0.0]]))
    assert x <= 0 and abs(y) > 0.3
