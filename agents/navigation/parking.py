"""Where a robot stops at the goal, so that the rest can get there too."""

import math

import numpy as np

from covey.agents.navigation.explorers import Senses
from covey.agents.navigation.orders import Orders
from covey.agents.navigation.team import Doing
from covey.fusion.compiled import Array

ROOM = 0.35  # m between two parked bodies
INSIDE = 0.4  # m within the goal's radius
BEYOND = 5.0  # m outside it, for a swarm that does not fit
CROWD = 8  # robots still to come, from which on the outer spots fill from the back


def choose_spot(senses: Senses, orders: Orders, here: Array, to_come: int) -> Array | None:
    """The free spot farthest from where it came in. If more are to come than fit near the goal, one beyond it."""
    goal, spacing, radius = senses.goal, orders.width + ROOM, orders.goal_radius
    way_in = np.array(senses.trail.places[-40:])
    entrance = way_in[-6:][0]
    steps = np.arange(-12, 13)
    lattice = spacing * np.array([(a + b % 2 / 2, b * math.sqrt(3) / 2) for a in steps for b in steps])
    taken = [mate.target for mate in senses.team.mates.values() if mate.doing in (Doing.PARKING, Doing.ARRIVED)]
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
