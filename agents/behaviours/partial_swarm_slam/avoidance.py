"""Finds the next few metres from one scan alone, in the body frame, where the pose's error plays no part."""

import heapq
import math

import numpy as np

from covey.fusion.kernels.arrays import Array, Indices, Mask
from covey.fusion.kernels.compiled import kernel, shared

CELL, HALF = 0.1, 30  # m; cells from the robot to the side of the grid
SIZE = 2 * HALF + 1
CENTRE = HALF * SIZE + HALF
COMFORT = 0.35  # m beyond the least clearance, within which a way costs more
KEEP_RIGHT = 0.25  # m by which another robot seems wider to the left, so that two who meet pass on the right
CRAMPED = 8.0  # m of way that a metre more of room is worth, in a place to stop at
LOOK_AHEAD = 0.4  # m at the least


@kernel
def room_along(points: Array, x: float, y: float) -> float:
    """The least distance from any point to the straight way to x, y."""
    least = math.inf
    for px, py in points:
        along = min(max((px * x + py * y) / (x * x + y * y + 1e-12), 0.0), 1.0)
        least = min(least, (px - along * x) ** 2 + (py - along * y) ** 2)
    return math.sqrt(least)


@kernel
def free_run(points: Array, radius: float, angle: float) -> float:
    """How far a disc can go in that direction."""
    least, cos, sin = math.inf, math.cos(angle), math.sin(angle)
    for x, y in points:
        ahead, aside = x * cos + y * sin, y * cos - x * sin
        if ahead > 0 and abs(aside) < radius:
            least = min(least, ahead - math.sqrt(radius * radius - aside * aside))
    return least


@kernel
def steer(points: Array, on_robot: Mask, least: float, x: float, y: float, shun: Array) -> tuple[float, float]:
    """The point to head for on the way to x, y.

    With places to `shun`, the way leads instead to somewhere near that is well off their lines to the robot.
    """
    room = _room(points, on_robot, least)
    costs, before = np.full(SIZE * SIZE, np.inf), np.full(SIZE * SIZE, -1)
    costs[CENTRE], best, best_score, waiting = 0.0, CENTRE, math.inf, [(0.0, CENTRE)]
    while waiting:
        cell = heapq.heappop(waiting)[1]
        here_x, here_y = _place(cell)
        short = math.hypot(here_x - x, here_y - y)
        score = 0.2 * costs[cell] + (_in_the_way(here_x, here_y, shun) if len(shun) else short)
        score += CRAMPED * max(least + COMFORT / 2 - room[cell], 0.0)
        if score < best_score and room[cell] >= least:
            best, best_score = cell, score
        if short < CELL and room[cell] >= least and not len(shun):
            best = cell
            break
        for up in range(-1, 2):
            for across in range(-1, 2):
                onto = cell + up * SIZE + across
                if max(abs(cell % SIZE + across - HALF), abs(cell // SIZE + up - HALF)) > HALF:
                    continue
                if room[onto] >= least or room[onto] > room[cell]:
                    tightness = max(1 - (room[onto] - least) / COMFORT, 0.0)
                    price = 1 + 3 * tightness**2 + 12 * tightness**6
                    cost = costs[cell] + CELL * math.hypot(up, across) * price
                    if cost < costs[onto] - 1e-6:
                        costs[onto], before[onto] = cost, cell
                        there_x, there_y = _place(onto)
                        heapq.heappush(waiting, (cost + math.hypot(there_x - x, there_y - y), onto))
    return _place(_farthest_straight(room, before, best, least))


@shared
def _place(cell: int) -> tuple[float, float]:
    return CELL * (cell % SIZE - HALF), CELL * (cell // SIZE - HALF)


@shared
def _in_the_way(x: float, y: float, shun: Array) -> float:
    total = 0.0
    for other_x, other_y in shun:
        off_line = abs(x * other_y - y * other_x) / (math.hypot(other_x, other_y) + 1e-9)
        total -= 0.5 * min(math.hypot(x - other_x, y - other_y), 2.5) + 2 * min(off_line, 0.8)
    return total


@kernel
def _room(points: Array, on_robot: Mask, least: float) -> Array:
    """Each cell's distance to the nearest point, as far as it matters."""
    most, last_x, last_y = least + COMFORT, math.inf, math.inf
    room, span = np.full(SIZE * SIZE, most * most), int(most / CELL) + 1
    for index in range(len(points)):
        x, y = points[index, 0], points[index, 1]
        if max(abs(x), abs(y)) > HALF * CELL + most:
            continue
        following = points[(index + 1) % len(points)]
        if math.hypot(x - last_x, y - last_y) < CELL / 2 and math.hypot(x - following[0], y - following[1]) < CELL:
            continue
        last_x, last_y = x, y
        for ghost in range(1 + (on_robot[index] and x > 0)):
            y += ghost * KEEP_RIGHT
            floor = ghost * (least + 0.01) ** 2  # a ghost only makes a way dearer
            row, column = round(y / CELL) + HALF, round(x / CELL) + HALF
            for r in range(max(row - span, 0), min(row + span + 1, SIZE)):
                for c in range(max(column - span, 0), min(column + span + 1, SIZE)):
                    squared = (CELL * (c - HALF) - x) ** 2 + (CELL * (r - HALF) - y) ** 2
                    room[r * SIZE + c] = min(room[r * SIZE + c], max(squared, floor))
    for cell in range(len(room)):
        room[cell] = math.sqrt(room[cell])
    return room


@kernel
def _farthest_straight(room: Array, before: Indices, end: int, least: float) -> int:
    """The last cell of the way that a straight line reaches with as much room, all along, as the way itself has."""
    way = [end]
    while before[way[-1]] >= 0:
        way.append(before[way[-1]])
    way, aim = way[::-1], CENTRE
    for count in range(1, len(way)):
        across, up = way[count] % SIZE - HALF, way[count] // SIZE - HALF
        for step in range(1, count if CELL * count > LOOK_AHEAD else 0):
            cell = CENTRE + round(up * step / count) * SIZE + round(across * step / count)
            if room[cell] < min(room[way[step]], least + COMFORT) - 0.03:
                return aim
        aim = way[count]
    return aim
