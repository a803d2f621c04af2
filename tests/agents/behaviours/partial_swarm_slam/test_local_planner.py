import math

import numpy as np
import pytest

from covey.agents.behaviours.partial_swarm_slam.local_planner import LocalPlanner
from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.testing import robot
from tests.agents.behaviours.partial_swarm_slam.ground import box, scan

OPEN_GROUND = scan([])


def along_x():
    planner = LocalPlanner(Orders())
    planner.path = np.column_stack([np.arange(0, 50, 0.1), np.zeros(500)])
    return planner


@pytest.mark.parametrize(
    ("track", "walled_in"), [(lambda t: (0.7 * math.cos(t), 0.7 * math.sin(t)), True), (lambda t: (0.2 * t, 0), False)]
)
def test_circling_is_being_stuck_and_creeping_on_is_not(track, walled_in):
    planner = along_x()
    for t in np.arange(0, 30, 0.2):
        planner.drive(robot(t=t, position=track(t)), OPEN_GROUND, 1.0, (), ())
    assert planner.walled_in == walled_in


def test_it_drives_along_the_path_and_turns_on_the_spot_when_it_faces_away():
    assert along_x().drive(robot(), OPEN_GROUND, 1.0, (), ()) == ((1, 0, 0), (0, 0, 0))
    assert along_x().drive(robot(heading=2.0), OPEN_GROUND, 1.0, (), ()) == ((0, 0, 0), (0, 0, -Orders().turn_rate))


def test_it_stops_short_of_the_end_of_a_dead_end():
    planner, x = along_x(), 0.0
    for t in np.arange(0, 8, 0.2):
        drive = planner.drive(robot(t=t, position=[x, 0]), scan(box(-1, -0.4, 3, 0.4), (x, 0)), 1.0, (), ())
        x += 0.2 * drive.v[0] if drive else 0
    assert 2.2 < x < 3 - Orders().width / 2


@pytest.mark.parametrize(("name", "other", "yields"), [("r10", "r2", True), ("r2", "r10", False)])
def test_of_two_that_are_stuck_the_later_gives_way(name, other, yields):
    planner = along_x()
    for t in np.arange(0, 2.5, 0.2):
        planner.drive(robot(name=name, t=t, neighbours={other: [0.6, 0]}), OPEN_GROUND, 1.0, [other], ())
    assert planner.is_yielding(t) == yields
