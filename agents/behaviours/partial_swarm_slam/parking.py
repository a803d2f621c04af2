"""Where a robot stops at the goal, so that the rest can get there too."""

import math

import numpy as np

from covey.agents.behaviours.partial_swarm_slam.explorers import Senses
from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.behaviours.partial_swarm_slam.team import AT_THE_GOAL
from covey.agents.behaviours.partial_swarm_slam.trail import SPACING
from covey.fusion.kernels.arrays import Array

ROOM = 0.35  # m between two parked bodies
INSIDE = 0.4  # m within the goal's radius
BEYOND = 5.0  # m outside it, for a swarm that does not fit
CROWD = 8  # robots still to come, from which on the outer spots fill from the back
LAY_BY_SEARCHES = (8.0, 25.0, 80.0)  # m of way
MAX_LAY_BYS = 3000  # that one search weighs


def choose_spot(senses: Senses, orders: Orders, here: Array, to_come: int) -> Array | None:
    """The free spot farthest from where it came in. If more are to come than fit near the goal, one beyond it."""
    goal, spacing, radius = senses.goal, orders.width + ROOM, orders.goal_radius
    way_in = np.array(senses.trail.places[-40:])
    entrance = way_in[-6:][0]
    steps = np.arange(-12, 13)
    lattice = spacing * np.array([(a + b % 2 / 2, b * math.sqrt(3) / 2) for a in steps for b in steps])
    taken = _taken(senses)
    senses.flood.run(here, 2 * (min(radius, BEYOND) + BEYOND))
    spots: list[Array] = [
        spot
        for spot in goal + lattice[np.linalg.norm(lattice, axis=1) < radius + BEYOND]
        if senses.chart.clearance(spot) > orders.width / 2 + 0.2
        and all(math.dist(spot, other) > 0.8 * spacing for other in taken)
        and senses.flood.nearest(spot, 0.0)
    ]
    inner = [spot for spot in spots if math.dist(spot, goal) <= radius - INSIDE and senses.chart.in_sight(spot, goal)]
    # Off the way in, and spaced so that those who come later can get between.
    outer = [
        spot
        for spot in spots
        if math.dist(spot, goal) > radius
        and np.linalg.norm(way_in - spot, axis=1).min() > 2 * spacing
        and all(math.dist(spot, other) > 1.5 * spacing for other in taken)
    ]
    if outer and to_come > len(inner):
        return max(outer, key=lambda spot: math.dist(spot, entrance) - (to_come < CROWD) * 2 * math.dist(spot, goal))
    # The middle stays free for as long as it can, for a robot that is unsure of its place must go there.
    return max(inner, key=lambda spot: math.dist(spot, entrance) - 9 * (math.dist(spot, goal) < 0.1), default=None)


def choose_lay_by(senses: Senses, orders: Orders, here: Array, queue: list[Array]) -> Array | None:
    """For a goal that is full: the nearest place that is well off the ways to it, however far back that is.

    `queue` holds the places of those that wait to get in.
    """
    chart, flood, spacing, trail = senses.chart, senses.flood, orders.width + ROOM, senses.trail
    own_way = np.array(trail.places)[trail.without_loops()][-round(LAY_BY_SEARCHES[-1] / SPACING) :]
    taken, best = np.reshape(_taken(senses), (-1, 2)), None
    for most in LAY_BY_SEARCHES:
        flood.run(here, most)
        theirs = [flood.way_to(found.place)[::4] for place in queue if (found := flood.nearest(place, spacing))]
        ways, best_room = np.vstack([own_way, *theirs, taken]), spacing
        for spot in flood.reached()[:: flood.size // MAX_LAY_BYS + 1]:
            if (
                math.dist(spot, senses.goal) > orders.goal_radius + spacing
                and chart.clearance(spot) > orders.width / 2 + 0.2
                and not chart.is_unseen(spot)
                and (room := float(np.linalg.norm(ways - spot, axis=1).min())) > best_room
            ):
                best, best_room = spot, room
                if room > 2 * spacing:
                    return np.asarray(spot)
    return best


def _taken(senses: Senses) -> list[Array]:
    return [mate.target for mate in senses.team.mates.values() if mate.doing in AT_THE_GOAL]
