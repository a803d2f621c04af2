"""Local obstacle avoidance. It plans from one scan, in the body frame, where the pose's error plays no part."""

import heapq
import math

import numpy as np

from covey.fusion.kernels.arrays import Array, Indices, Mask
from covey.fusion.kernels.compiled import kernel, shared

CELL, HALF = 0.1, 30  # m; cells from the robot to the side of the grid
SIZE = 2 * HALF + 1
CENTRE = HALF * SIZE + HALF
COMFORT = 0.35  # m beyond the least clearance, within which a path costs more
KEEP_RIGHT = 0.25  # m by which another robot seems wider to the left, so that two who meet pass on the right
CRAMPED = 8.0  # m of path that a metre more of clearance is worth, in a place to stop at
LOOK_AHEAD = 0.4  # m at the least


@kernel
def clearance_along(points: Array, x: float, y: float) -> float:
    """Return the least distance from any point to the straight line from the robot to x, y."""
    nearest = math.inf
    for px, py in points:
        along = min(max((px * x + py * y) / (x * x + y * y + 1e-12), 0.0), 1.0)
        nearest = min(nearest, (px - along * x) ** 2 + (py - along * y) ** 2)
    return math.sqrt(nearest)


@kernel
def free_run(points: Array, radius: float, angle: float) -> float:
    """Return how far a disc can go in the direction `angle` before it touches a point."""
    nearest, cos, sin = math.inf, math.cos(angle), math.sin(angle)
    for x, y in points:
        ahead, aside = x * cos + y * sin, y * cos - x * sin
        if ahead > 0 and abs(aside) < radius:
            nearest = min(nearest, ahead - math.sqrt(radius * radius - aside * aside))
    return nearest


@kernel
def steer(points: Array, on_robot: Mask, min_clearance: float, x: float, y: float, shun: Array) -> tuple[float, float]:
    """Return the point to head for on the path to x, y, which A* finds on a small grid around the robot.

    With places to `shun`, the path leads instead to somewhere near that is well off their lines to the robot.
    """
    clearance = _clearances(points, on_robot, min_clearance)
    costs, before = np.full(SIZE * SIZE, np.inf), np.full(SIZE * SIZE, -1)
    costs[CENTRE], best, best_score, waiting = 0.0, CENTRE, math.inf, [(0.0, CENTRE)]
    while waiting:
        cell = heapq.heappop(waiting)[1]
        here_x, here_y = _place(cell)
        short = math.hypot(here_x - x, here_y - y)
        score = 0.2 * costs[cell] + (_obstruction(here_x, here_y, shun) if len(shun) else short)
        score += CRAMPED * max(min_clearance + COMFORT / 2 - clearance[cell], 0.0)
        if score < best_score and clearance[cell] >= min_clearance:
            best, best_score = cell, score
        if short < CELL and clearance[cell] >= min_clearance and not len(shun):
            best = cell
            break
        for up in range(-1, 2):
            for across in range(-1, 2):
                onto = cell + up * SIZE + across
                if max(abs(cell % SIZE + across - HALF), abs(cell // SIZE + up - HALF)) > HALF:
                    continue
                if clearance[onto] >= min_clearance or clearance[onto] > clearance[cell]:
                    tightness = max(1 - (clearance[onto] - min_clearance) / COMFORT, 0.0)
                    price = 1 + 3 * tightness**2 + 12 * tightness**6
                    cost = costs[cell] + CELL * math.hypot(up, across) * price
                    if cost < costs[onto] - 1e-6:
                        costs[onto], before[onto] = cost, cell
                        there_x, there_y = _place(onto)
                        heapq.heappush(waiting, (cost + math.hypot(there_x - x, there_y - y), onto))
    return _place(_farthest_straight(clearance, before, best, min_clearance))


@shared
def _place(cell: int) -> tuple[float, float]:
    return CELL * (cell % SIZE - HALF), CELL * (cell // SIZE - HALF)


@shared
def _obstruction(x: float, y: float, shun: Array) -> float:
    """Score a place by how much it is in the way of the robots at `shun`. Lower is better."""
    total = 0.0
    for other_x, other_y in shun:
        off_line = abs(x * other_y - y * other_x) / (math.hypot(other_x, other_y) + 1e-9)
        total -= 0.5 * min(math.hypot(x - other_x, y - other_y), 2.5) + 2 * min(off_line, 0.8)
    return total


@kernel
def _clearances(points: Array, on_robot: Mask, min_clearance: float) -> Array:
    """Return each cell's distance to the nearest point, up to where it stops mattering."""
    reach, last_x, last_y = min_clearance + COMFORT, math.inf, math.inf
    clearance, span = np.full(SIZE * SIZE, reach * reach), int(reach / CELL) + 1
    for index in range(len(points)):
        x, y = points[index, 0], points[index, 1]
        if max(abs(x), abs(y)) > HALF * CELL + reach:
            continue
        following = points[(index + 1) % len(points)]
        if math.hypot(x - last_x, y - last_y) < CELL / 2 and math.hypot(x - following[0], y - following[1]) < CELL:
            continue
        last_x, last_y = x, y
        for ghost in range(1 + (on_robot[index] and x > 0)):
            y += ghost * KEEP_RIGHT
            floor = ghost * (min_clearance + 0.01) ** 2  # a ghost only makes a path dearer
            row, column = round(y / CELL) + HALF, round(x / CELL) + HALF
            for r in range(max(row - span, 0), min(row + span + 1, SIZE)):
                for c in range(max(column - span, 0), min(column + span + 1, SIZE)):
                    squared = (CELL * (c - HALF) - x) ** 2 + (CELL * (r - HALF) - y) ** 2
                    clearance[r * SIZE + c] = min(clearance[r * SIZE + c], max(squared, floor))
    for cell in range(len(clearance)):
        clearance[cell] = math.sqrt(clearance[cell])
    return clearance


@kernel
def _farthest_straight(clearance: Array, before: Indices, end: int, min_clearance: float) -> int:
    """Return the last cell of the path that a straight line reaches with as much clearance as the path has."""
    path = [end]
    while before[path[-1]] >= 0:
        path.append(before[path[-1]])
    path, aim = path[::-1], CENTRE
    for count in range(1, len(path)):
        across, up = path[count] % SIZE - HALF, path[count] // SIZE - HALF
        for step in range(1, count if CELL * count > LOOK_AHEAD else 0):
            cell = CENTRE + round(up * step / count) * SIZE + round(across * step / count)
            if clearance[cell] < min(clearance[path[step]], min_clearance + COMFORT) - 0.03:
                return aim
        aim = path[count]
    return aim
