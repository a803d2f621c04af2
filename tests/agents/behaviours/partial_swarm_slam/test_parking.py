import math

import pytest

from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.behaviours.partial_swarm_slam.parking import choose_lay_by, choose_spot
from covey.agents.behaviours.partial_swarm_slam.team import Doing, Mate
from tests.agents.behaviours.partial_swarm_slam.ground import at, box, knowledge, mapped


@pytest.fixture
def known():
    """A robot has come from the west to a goal in the middle of a room."""
    known = knowledge(mapped(box(-4, -4, 4, 4)), (0, 0))
    for step in range(7):
        known.trail.add(step, at(step / 2 - 3.5, 0), 8.0)
    return known


def test_robots_park_within_the_goal_from_the_far_side_on_and_apart(known):
    spots = []
    for number in range(4):
        spots.append(choose_spot(known, Orders(), at(-0.5, 0), 1))
        known.team.mates[f"r{number}"] = Mate(1, doing=Doing.ARRIVED, target=spots[-1])
    assert spots[0][0] > 0.6 and all(math.hypot(*spot) < Orders().goal_radius for spot in spots)
    assert min(math.dist(a, b) for index, a in enumerate(spots) for b in spots[:index]) > 2 * Orders().width


def test_it_parks_beyond_the_goal_if_more_are_to_come_than_fit(known):
    spot = choose_spot(known, Orders(), at(-0.5, 0), 30)
    assert spot[0] > Orders().goal_radius and abs(spot).max() < 4 - Orders().width / 2


def test_a_lay_by_is_off_the_goal_and_off_the_path_of_those_that_wait(known):
    x, y = choose_lay_by(known, Orders(), at(0, 0), [at(3, 0)])
    assert math.hypot(x, y) > Orders().goal_radius and abs(y) > 1.2
