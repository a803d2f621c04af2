import math

import numpy as np
import pytest

from covey.agents.behaviours.partial_swarm_slam import trail
from covey.agents.behaviours.partial_swarm_slam.traceback import Traceback, dense
from tests.agents.behaviours.partial_swarm_slam.ground import at


def driven(*corners):
    own = trail.Trail()
    for step, place in enumerate(dense(np.array(corners, float), 0.5)):
        own.add(step / 2, place, 2.0)
    return own


def test_tracker_points_are_the_turns_without_the_dead_ends_and_survive_packing():
    goal = at(10, 12)
    points = driven((0, 0), (4, 0), (4, -5), (4, 0), (10, 0), (10, 10)).tracker_points(goal, 1.0)
    first, turn, last = trail.unpack_route(trail.pack_route(points, goal), goal)
    assert np.array([first.place, turn.place, last.place]) == pytest.approx(np.array([[0, 0], [10, 0], goal]))
    assert (turn.turn, turn.gap, turn.speed) == pytest.approx((math.pi / 2, 2, 1), abs=0.03)
    assert last.t == pytest.approx(22, abs=1)


@pytest.mark.parametrize(("gap", "failures"), [(2.0, 0), (9.0, 2)])
def test_a_traceback_goes_back_to_the_route_and_checks_its_points(gap, failures):
    traceback = Traceback(driven((0, 0), (10, 0), (10, 10)).tracker_points(at(10, 12), 1.0))
    path = traceback.path_from(driven((0, 0), (4, 0), (4, -5)))
    assert path[[0, -1]] == pytest.approx(np.array([[4, -5], [10, 12]])) and path[:, 0].min() > 3.9
    for step, place in enumerate(path):
        traceback.check(step / 10, place, gap)
    assert traceback.failures_in_a_row == failures and traceback.checks["time_passed"] == 1
