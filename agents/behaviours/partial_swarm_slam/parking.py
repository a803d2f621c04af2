"""Where a robot stops at the goal, so that the rest can get there too."""

import math

import numpy as np

from covey.agents.behaviours.partial_swarm_slam.explorers import Knowledge
from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.behaviours.partial_swarm_slam.team import AT_THE_GOAL
from covey.agents.behaviours.partial_swarm_slam.trail import SPACING
from covey.fusion.kernels.arrays import Array

ROOM = 0.35  # m between two parked bodies
INSIDE = 0.4  # m within the goal's radius
BEYOND = 5.0  # m outside it, for a swarm that does not fit
CROWD = 8  # robots still to come, from which on the outer spots fill from the back
LAY_BY_SEARCHES = (8.0, 25.0, 80.0)  # m of path
MAX_LAY_BYS = 3000  # that one search weighs


def choose_spot(known: Knowledge, orders: Orders, here: Array, to_come: int) -> Array | None:
    """Return the free spot farthest from where the robot came in, or one beyond the goal if the rest would not fit."""
    goal, spacing, radius = known.goal, orders.width + ROOM, orders.goal_radius
    approach = np.array(known.trail.places[-40:])
    entrance = approach[-6:][0]
    steps = np.arange(-12, 13)
    lattice = spacing * np.array([(a + b % 2 / 2, b * math.sqrt(3) / 2) for a in steps for b in steps])
    taken = _taken(known)
    known.planner.run(here, 2 * (min(radius, BEYOND) + BEYOND))
    spots: list[Array] = [
        spot
        for spot in goal + lattice[np.linalg.norm(lattice, axis=1) < radius + BEYOND]
        if known.grid.clearance(spot) > orders.width / 2 + 0.2
        and all(math.dist(spot, other) > 0.8 * spacing for other in taken)
        and known.planner.nearest(spot, 0.0)
    ]
    inner = [spot for spot in spots if math.dist(spot, goal) <= radius - INSIDE and known.grid.in_sight(spot, goal)]
    # Off the way in, and spaced so that those who come later can get between.
    outer = [
        spot
        for spot in spots
        if math.dist(spot, goal) > radius
        and np.linalg.norm(approach - spot, axis=1).min() > 2 * spacing
        and all(math.dist(spot, other) > 1.5 * spacing for other in taken)
    ]
    if outer and to_come > len(inner):
        return max(outer, key=lambda spot: math.dist(spot, entrance) - (to_come < CROWD) * 2 * math.dist(spot, goal))
    # The middle stays free for as long as it can, for a robot that is unsure of its place must go there.
    return max(inner, key=lambda spot: math.dist(spot, entrance) - 9 * (math.dist(spot, goal) < 0.1), default=None)


def choose_lay_by(known: Knowledge, orders: Orders, here: Array, queue: list[Array]) -> Array | None:
    """Return the nearest place that is well off the paths to a full goal, however far back that is.

    `queue` holds the places of those that wait to get in.
    """
    grid, planner, spacing, trail = known.grid, known.planner, orders.width + ROOM, known.trail
    own_path = np.array(trail.places)[trail.without_loops()][-round(LAY_BY_SEARCHES[-1] / SPACING) :]
    taken, best = np.reshape(_taken(known), (-1, 2)), None
    for max_cost in LAY_BY_SEARCHES:
        planner.run(here, max_cost)
        theirs = [planner.path_to(found.place)[::4] for place in queue if (found := planner.nearest(place, spacing))]
        paths, best_clearance = np.vstack([own_path, *theirs, taken]), spacing
        for spot in planner.reached()[:: planner.size // MAX_LAY_BYS + 1]:
            if (
                math.dist(spot, known.goal) > orders.goal_radius + spacing
                and grid.clearance(spot) > orders.width / 2 + 0.2
                and not grid.is_unseen(spot)
                and (clearance := float(np.linalg.norm(paths - spot, axis=1).min())) > best_clearance
            ):
                best, best_clearance = spot, clearance
                if clearance > 2 * spacing:
                    return np.asarray(spot)
    return best


def _taken(known: Knowledge) -> list[Array]:
    return [mate.target for mate in known.team.mates.values() if mate.doing in AT_THE_GOAL]
