import numpy as np
import pytest
from scipy.ndimage import distance_transform_edt

from covey.agents.behaviours.partial_swarm_slam.occupancy_grid import CELL, OWN_TRAIL, REACH, SIDE, OccupancyGrid
from tests.agents.behaviours.partial_swarm_slam.ground import at, box, line, look, mapped, scan

WALL = line((2.03, -3), (2.03, 3))


def test_a_scan_shows_free_space_and_a_wall_and_nothing_behind_it():
    grid = mapped(WALL)
    assert grid.in_sight(at(0, 0), at(1.5, 1)) and grid.is_walled_off(at(0, 0), at(3, 1))
    assert grid.is_unseen(at(3, 0)) and grid.is_unseen(at(-8, 0)) and not grid.is_unseen(at(-6, 0))


def test_a_wall_that_has_gone_is_cleared_and_a_bar_is_not_until_it_is_forgotten():
    grid = mapped(WALL, *[(0, 0)] * 20)
    grid.bar(at(-2, 0))
    look(grid, [], *[(0, 0)] * 13)
    assert grid.in_sight(at(0, 0), at(3, 0)) and grid.is_walled_off(at(0, 0), at(-3, 0))
    grid.forget_unsure_walls()
    assert grid.in_sight(at(0, 0), at(-3, 0))


def test_another_robot_is_no_wall_and_nor_is_a_place_that_was_driven():
    grid, seen = OccupancyGrid(at(0, 0)), scan(WALL)
    grid.add_scan(at(0, 0), seen.points, np.ones(360, bool), 7.0)
    assert not grid.is_walled_off(at(0, 0), at(3, 0))
    look(grid, WALL, (0, 0)).add_path(np.array([at(0, 0), at(3, 0)]), OWN_TRAIL)
    grid.forget_unsure_walls()
    assert not grid.is_walled_off(at(0, 0), at(3, 0)) and grid.is_walled_off(at(0, 1), at(3, 1))


def test_the_distance_transform_is_kept_up_to_date_and_agrees_with_scipy():
    grid = mapped(box(-2, -2, 2, 2))
    grid.distance_transform()
    look(grid, box(-2, -2, 2, 2) + line((0.5, -1), (1, 0.5)), (0, 0))
    part = (slice(SIDE // 2 - 40, SIDE // 2 + 40),) * 2
    exact = np.minimum(distance_transform_edt(grid.log_odds.reshape(SIDE, SIDE)[part] <= 0), REACH)
    assert REACH - grid.distance_transform().reshape(SIDE, SIDE)[part] / 10 == pytest.approx(exact, rel=0.09)
    assert grid.clearance(at(-1.5, 0)) == pytest.approx(0.5, abs=1.01 * CELL)


def test_a_robot_beyond_the_rim_writes_nothing():
    assert not mapped(WALL, (199, 0), (-5000, 7)).log_odds.any()
