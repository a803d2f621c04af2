"""Dijkstra's search over the occupancy grid: the paths that a robot fits along, and the frontiers where they end.

A cell is passable if the nearest wall is at least half of Rc away, so a gap is passable if it is wider than Rc. A
frontier is where a passable path leaves the known free space.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from covey.agents.behaviours.partial_swarm_slam.occupancy_grid import (
    CELL,
    REACH,
    RIM,
    SIDE,
    Cells,
    OccupancyGrid,
    sight_line,
    unseen,
)
from covey.fusion.kernels.arrays import Array, Indices
from covey.fusion.kernels.compiled import kernel

COMFORT = 0.35  # m beyond the least clearance, within which a path costs more
UNIT = CELL / 100  # m in a unit of cost
SQUEEZE = 1000  # the price of a cell, where a free one has 100
MAX_CELLS = 4_000_000  # in one search
FRONTIER_WIDTH = 1.5  # m
MIN_FRONTIER = 3  # cells
MAX_FRONTIERS = 1024

_STEPS = np.array([1, -1, SIDE, -SIDE, SIDE + 1, SIDE - 1, 1 - SIDE, -1 - SIDE])


class Frontier(NamedTuple):
    """A place that the search reached: a frontier, or the cell nearest to a place that was asked for."""

    place: Array
    cost: float
    """The length of the path there, in metres. Stretches near walls count for more."""


class DijkstraPlanner:
    """Searches outward from the robot, and answers questions about its last search."""

    def __init__(self, grid: OccupancyGrid, least_gap: float) -> None:
        self._grid = grid
        self._costs: Cells = np.zeros(SIDE * SIDE, np.int32)
        self._steps: Cells = np.zeros(SIDE * SIDE, np.int8)
        self._touched, self._frontier_cells = np.zeros(MAX_CELLS, np.int32), np.zeros(MAX_CELLS, np.int32)
        self.size = self._frontier_size = 0
        # A wall's cell has its centre up to half a cell nearer than the wall.
        spare = (REACH - np.arange(256) / 10) * CELL - (least_gap - CELL) / 2
        self._prices = np.where(spare > -1e-9, 100 + 200 * np.maximum(1 - spare / COMFORT, 0) ** 2, 0).astype(np.int64)

    def run(self, start: Array, max_cost: float = 1e6, until: Array | None = None) -> None:
        """Search from `start` until the cost passes `max_cost` metres, or `until` is reached."""
        grid = self._grid
        self._costs[self._touched[: self.size]] = 0
        ends = grid.cell(start), -1 if until is None else grid.cell(until), int(max_cost / UNIT)
        tables = self._costs, self._steps, self._touched, self._frontier_cells
        self.size, self._frontier_size = _dijkstra(
            grid.log_odds, grid.distance_transform(), grid.driven, self._prices, *tables, *ends
        )

    def frontiers(self) -> list[Frontier]:
        """List the frontiers, from near to far."""
        cells = _cluster_frontiers(self._costs, self._frontier_cells[: self._frontier_size])
        return list(map(Frontier, self._grid.places(cells), (UNIT * self._costs[cells]).tolist()))

    def reached(self) -> Array:
        """Return the places that were reached, from near to far."""
        return self._grid.places(self._touched[: self.size])

    def nearest(self, place: Array, within: float) -> Frontier | None:
        """Return the reached cell that is nearest to `place`, with no wall between."""
        cell = _nearest(self._grid.log_odds, self._costs, self._grid.cell(place), min(int(within / CELL), RIM - 3))
        return Frontier(self._grid.places(np.int64(cell)), UNIT * int(self._costs[cell])) if cell >= 0 else None

    def path_to(self, place: Array) -> Array:
        """Return the path to a place that was reached, with a point for each cell."""
        return self._grid.places(_path_to(self._steps, self._grid.cell(place)))


@kernel
def _dijkstra(
    log_odds: Cells,
    transform: Cells,
    driven: Cells,
    prices: Cells,
    costs: Cells,
    steps: Cells,
    touched: Cells,
    frontier_cells: Cells,
    start: int,
    until: int,
    max_cost: int,
) -> tuple[int, int]:
    """Unseen ground is passed only where a robot has driven. Elsewhere its first cells are frontier cells."""
    costs[start], steps[start], touched[0] = 1, -1, start
    size, frontier_size, waiting = 1, 0, [1 << 24 | start]
    while waiting and size < len(touched) - 8:
        top = heapq.heappop(waiting)
        cost, cell = top >> 24, top & 0xFFFFFF
        if cost > max_cost or cell == until:
            break
        if cost > costs[cell] or not (RIM <= cell % SIDE < SIDE - RIM and RIM <= cell // SIDE < SIDE - RIM):
            continue
        is_known = log_odds[cell] < 0 or not unseen(log_odds, cell)
        if not (is_known or driven[cell]):
            frontier_cells[frontier_size], frontier_size = cell, frontier_size + 1
            continue
        for index in range(8):
            onto = cell + _STEPS[index]
            price = prices[transform[onto]]
            if not price and not prices[transform[cell]] and transform[onto] < transform[cell]:
                price = SQUEEZE  # a robot that is too near a wall may get away from it
            if not price and driven[onto] and transform[onto] <= 10 * (REACH - 1):
                price = SQUEEZE  # the pose's error thickens walls, and a robot has got through here
            new = cost + (price if index < 4 else price * 141 // 100)
            if (
                price
                and (not costs[onto] or new < costs[onto])
                and (is_known or driven[onto] or not unseen(log_odds, onto))
            ):
                if not costs[onto]:
                    touched[size], size = onto, size + 1
                costs[onto], steps[onto] = new, index
                heapq.heappush(waiting, new << 24 | onto)
    return size, frontier_size


@kernel
def _cluster_frontiers(costs: Cells, frontier_cells: Cells) -> Indices:
    """Each frontier cell joins the first frontier that is near it, both in a straight line and by path."""
    firsts, counts, found = np.empty(MAX_FRONTIERS, np.int64), np.zeros(MAX_FRONTIERS, np.int64), 0
    for cell in frontier_cells:
        joins = found
        for other in range(found - 1, -1, -1):
            first = firsts[other]
            if costs[cell] - costs[first] > 2 * FRONTIER_WIDTH / UNIT:
                break
            if math.hypot(cell % SIDE - first % SIDE, cell // SIDE - first // SIDE) < FRONTIER_WIDTH / CELL:
                joins = other
        if joins < MAX_FRONTIERS:
            if joins == found:
                firsts[found], found = cell, found + 1
            counts[joins] += 1
    return np.array([firsts[index] for index in range(found) if counts[index] >= MIN_FRONTIER], np.int64)


@kernel
def _nearest(log_odds: Cells, costs: Cells, centre: int, reach: int) -> int:
    best, least = -1, reach * reach + 1
    for row in range(-reach, reach + 1):
        for column in range(-reach, reach + 1):
            cell = centre + row * SIDE + column
            apart = row * row + column * column
            if costs[cell] and apart < least:
                # The pose's error may have put a wall on a place that is only near one.
                short = min(1.5 / math.sqrt(apart + 1e-9), 1.0)
                if sight_line(log_odds, cell, centre + round(short * row) * SIDE + round(short * column)) < 1:
                    best, least = cell, apart
    return best


@kernel
def _path_to(steps: Cells, cell: int) -> Indices:
    cells = [cell]
    while steps[cells[-1]] >= 0:
        cells.append(cells[-1] - _STEPS[steps[cells[-1]]])
    return np.array(cells[::-1])
