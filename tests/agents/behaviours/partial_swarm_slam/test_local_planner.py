import math
from types import SimpleNamespace

import numpy as np
import pytest

from covey.agents.behaviours.partial_swarm_slam.local_planner import LocalPlanner
from covey.agents.behaviours.partial_swarm_slam.orders import Orders

OPEN_GROUND = SimpleNamespace(points=np.full((8, 2), 1000.0), on_robot=np.zeros(8, bool), age=0.0)


@pytest.mark.parametrize(
    ("track", "walled_in"), [(lambda t: (0.7 * math.cos(t), 0.7 * math.sin(t)), True), (lambda t: (0.2 * t, 0), False)]
)
def test_circling_is_being_stuck_and_creeping_on_is_not(track, walled_in):
    planner = LocalPlanner(Orders())
    planner.path = np.column_stack([np.arange(0, 50, 0.1), np.zeros(500)])
    for t in np.arange(0, 30, 0.2):
        here = np.array(track(t), float)
        robot = SimpleNamespace(name="r1", t=t, position=here, neighbours={}, period=0.2, speed=1.0)
        robot.to_body = lambda place, here=here: place - here
        planner.drive(robot, OPEN_GROUND, 1.0, (), ())
    assert planner.walled_in == walled_in
