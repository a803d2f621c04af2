"""Small worlds for the planners, made of wall segments and seen by a perfect lidar."""

from itertools import pairwise

import numpy as np

from covey.agents.behaviours.partial_swarm_slam.dijkstra import DijkstraPlanner
from covey.agents.behaviours.partial_swarm_slam.explorers import Knowledge
from covey.agents.behaviours.partial_swarm_slam.inbox import Inbox
from covey.agents.behaviours.partial_swarm_slam.occupancy_grid import OccupancyGrid
from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.behaviours.partial_swarm_slam.team import Team
from covey.agents.behaviours.partial_swarm_slam.trail import Trail
from covey.testing import robot


def at(x, y):
    return np.array([x, y], float)


def line(*corners):
    return list(pairwise(corners))


def box(left, bottom, right, top):
    return line((left, bottom), (right, bottom), (right, top), (left, top), (left, bottom))


def scan(walls, place=(0, 0)):
    """The lidar's turn from `place`, facing along x."""
    angles, ranges = np.radians(np.arange(360)), np.full(360, np.inf)
    cos, sin = np.cos(angles), np.sin(angles)
    for a, b in np.array(walls, float):
        (x, y), (dx, dy) = a - place, b - a
        with np.errstate(divide="ignore", invalid="ignore"):
            distance, share = np.array([x * dy - y * dx + 0 * cos, x * sin - y * cos]) / (cos * dy - sin * dx)
        ranges = np.where((distance > 0) & (abs(share - 0.5) <= 0.5 + 1e-9), np.minimum(ranges, distance), ranges)
    return robot(scan=ranges).scan


def look(grid, walls, *places):
    for place in places:
        seen = scan(walls, place)
        grid.add_scan(at(*place), seen.points + place, seen.on_robot, 7.0)
    return grid


def mapped(walls, *places):
    return look(OccupancyGrid(at(0, 0)), walls, *(places or [(0, 0)]))


def searched(grid, start=(0, 0)):
    planner = DijkstraPlanner(grid, Orders().least_gap)
    planner.run(at(*start))
    return planner


def knowledge(grid, goal, team=("r1",)):
    own = Team(robot(team=team), at(*goal), grid, Inbox(), Orders())
    return Knowledge(at(*goal), grid, searched(grid), Trail(), own)
