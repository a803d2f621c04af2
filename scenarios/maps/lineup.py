"""Where a mission's robots start: in the free space that `start` opens onto, with the first in front."""

import heapq
import math

from covey.scenarios.maps import walls
from covey.scenarios.maps.walls import Walls

SPACING = 0.6  # m between two robots' bodies
ROOM = 0.3  # m between a body and a wall
MAX_PLACES = 200_000  # that are tried
NOOK = 0.6  # m

_STEPS = [(a, b) for a in (0, 1, -1) for b in (1, 0, -1) if a or b]


def line_up(around: Walls, start: tuple[float, float], count: int, width: float) -> list[tuple[float, float, float]]:
    """x, y and heading of each; fewer than `count` if there is no room."""
    step, found, tried = width / 2, list[tuple[float, float, float]](), set[tuple[int, int]]()
    waiting = [(0.0, (0, 0))]
    while waiting and len(found) < count and len(tried) < MAX_PLACES:
        way, (column, row) = heapq.heappop(waiting)
        if (column, row) in tried:
            continue
        tried.add((column, row))
        x, y = start[0] + step * column, start[1] + step * row
        room = walls.clearance(around, x, y, width / 2 + ROOM + 0.01) - width / 2
        if room > ROOM and all(math.dist((x, y), other[:2]) >= width + SPACING for other in found):
            found.append((x, y, math.atan2(row, column)))
        for across, up in _STEPS:
            length = math.hypot(across, up)
            # The start itself may be too near a wall for a robot.
            is_leaving = (
                way * step < NOOK and walls.cast(around, x, y, across / length, up / length, 9.0) > step * length
            )
            if room > 0 or is_leaving:
                heapq.heappush(waiting, (way + length, (column + across, row + up)))
    return found[::-1]
