import numpy as np
import pytest

from covey.agents.behaviours.partial_swarm_slam.explorers import EXPLORERS
from covey.agents.behaviours.partial_swarm_slam.occupancy_grid import MATES_TRAIL
from covey.testing import robot
from tests.agents.behaviours.partial_swarm_slam.ground import at, box, knowledge, line, mapped, searched

ROOM = box(-3, -3, 4, 3)
CORRIDOR = line((-20, 0.6), (20, 0.6)) + line((-20, -0.6), (20, -0.6))


def test_a_path_goes_round_a_wall_and_keeps_clear_of_it():
    grid = mapped(ROOM + line((1, -3), (1, 1)), (0, 0), (1, 2), (2.5, 0))
    planner = searched(grid)
    path = planner.path_to(at(2, 0))
    steps = np.linalg.norm(np.diff(path, axis=0), axis=1)
    assert path[[0, -1]] == pytest.approx(np.array([[0, 0], [2, 0]]), abs=0.1) and steps.max() < 0.15
    assert min(map(grid.clearance, path)) >= 0.25 and 2 * np.sqrt(2) < steps.sum() < 4.6
    assert planner.frontiers() == []


@pytest.mark.parametrize(("gap", "passes"), [(0.3, False), (0.7, True)])
def test_a_gap_is_passable_if_it_is_wider_than_the_robot_and_its_margin(gap, passes):
    walls = ROOM + line((1, -3), (1, -gap / 2)) + line((1, gap / 2), (1, 3))
    assert bool(searched(mapped(walls, (0, 0), (2, 0))).nearest(at(2.5, 0), 0.3)) == passes


def test_frontiers_lie_where_the_known_ground_ends_the_nearer_first():
    frontiers = searched(mapped([]), (2, 0)).frontiers()
    places, costs = map(np.array, zip(*frontiers, strict=True))
    assert np.linalg.norm(places, axis=1) == pytest.approx(7, abs=0.4) and 20 < len(places) < 40
    detours = costs / np.linalg.norm(places - at(2, 0), axis=1)  # steps in eight directions add up to 8 %
    assert (np.diff(costs) >= 0).all() and detours == pytest.approx(1.04, abs=0.06)


def test_a_search_stops_at_its_cost():
    planner = searched(mapped(CORRIDOR))
    planner.run(at(0, 0), 2.0)
    assert 1.8 < abs(planner.reached()[:, 0]).max() < 2.3 and not planner.frontiers()


def test_unseen_ground_is_crossed_only_where_another_has_driven():
    grid = mapped(CORRIDOR)
    assert searched(grid).nearest(at(15, 0), 0.5) is None
    grid.add_path(np.array([at(0, 0), at(15, 0)]), MATES_TRAIL)
    assert searched(grid).nearest(at(15, 0), 0.5).cost == pytest.approx(15, abs=0.5)
    grid.forget_mates()
    assert searched(grid).nearest(at(15, 0), 0.5) is None


@pytest.mark.parametrize("strategy", EXPLORERS)
def test_every_explorer_takes_the_frontier_toward_the_goal_and_none_in_a_shut_room(strategy):
    no_path = np.empty((0, 2))
    assert EXPLORERS[strategy](knowledge(mapped(CORRIDOR), (-30, 0))).choose(robot(), no_path)[-1, 0] < -6
    assert EXPLORERS[strategy](knowledge(mapped(ROOM), (-30, 0))).choose(robot(), no_path) is None


@pytest.mark.parametrize("strategy", ["ps_slam", "published"])
def test_a_swarm_splits_at_a_wall_across_its_way(strategy):
    known = knowledge(mapped(line((2, -5), (2, 5))), (20, 0), team=("r1", "r2", "r3"))
    path = EXPLORERS[strategy](known).choose(robot(), np.empty((0, 2)))
    (split,) = known.team.splits
    assert (known.team.group, split.members) == (["r1", "r3"], ["r2"]) and path[-1, 1] * split.path[-1, 1] < -9
