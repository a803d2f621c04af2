"""Dijkstra's search over a chart: the ways that a robot fits along, and the openings at which they leave what is known.

A cell is passable if the nearest wall is at least half of Rc away, so a gap is passable if it is wider than Rc.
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

COMFORT = 0.35  # m beyond the least clearance, within which a way costs more
UNIT = CELL / 100  # m in a unit of cost
SQUEEZE = 1000  # the price of a cell, where a free one has 100
MAX_CELLS = 4_000_000  # in one search
OPENING_WIDTH = 1.5  # m
MIN_OPENING = 3  # cells
MAX_OPENINGS = 1024

_STEPS = np.array([1, -1, SIDE, -SIDE, SIDE + 1, SIDE - 1, 1 - SIDE, -1 - SIDE])


class Frontier(NamedTuple):
    place: Array
    cost: float
    """Of the way there, in metres, counting for more near walls."""


class DijkstraPlanner:
    """Holds the last search."""

    def __init__(self, chart: OccupancyGrid, least_gap: float) -> None:
        self._chart = chart
        self._costs: Cells = np.zeros(SIDE * SIDE, np.int32)
        self._steps: Cells = np.zeros(SIDE * SIDE, np.int8)
        self._touched, self._edge = np.zeros(MAX_CELLS, np.int32), np.zeros(MAX_CELLS, np.int32)
        self.size = self._edge_size = 0
        # A wall's cell has its centre up to half a cell nearer than the wall.
        spare = (REACH - np.arange(256) / 10) * CELL - (least_gap - CELL) / 2
        self._prices = np.where(spare > -1e-9, 100 + 200 * np.maximum(1 - spare / COMFORT, 0) ** 2, 0).astype(np.int64)

    def run(self, start: Array, most_cost: float = 1e6, until: Array | None = None) -> None:
        chart = self._chart
        self._costs[self._touched[: self.size]] = 0
        ends = chart.cell(start), -1 if until is None else chart.cell(until), int(most_cost / UNIT)
        tables = self._costs, self._steps, self._touched, self._edge
        self.size, self._edge_size = _flood(chart.odds, chart.nearness(), chart.driven, self._prices, *tables, *ends)

    def openings(self) -> list[Frontier]:
        """From near to far."""
        cells = _openings(self._costs, self._edge[: self._edge_size])
        return list(map(Frontier, self._chart.places(cells), (UNIT * self._costs[cells]).tolist()))

    def reached(self) -> Array:
        """The places, from near to far."""
        return self._chart.places(self._touched[: self.size])

    def nearest(self, place: Array, within: float) -> Frontier | None:
        """The cell that was reached nearest to `place`, with no wall between."""
        cell = _nearest(self._chart.odds, self._costs, self._chart.cell(place), min(int(within / CELL), RIM - 3))
        return Frontier(self._chart.places(np.int64(cell)), UNIT * int(self._costs[cell])) if cell >= 0 else None

    def way_to(self, place: Array) -> Array:
        """`place` has been reached. A point for each cell."""
        return self._chart.places(_way_to(self._steps, self._chart.cell(place)))


@kernel
def _flood(
    odds: Cells,
    nearness: Cells,
    driven: Cells,
    prices: Cells,
    costs: Cells,
    steps: Cells,
    touched: Cells,
    edge: Cells,
    start: int,
    until: int,
    most: int,
) -> tuple[int, int]:
    """Unseen ground is passed only where a robot has driven. Elsewhere its first cells are the edge."""
    costs[start], steps[start], touched[0] = 1, -1, start
    size, edge_size, waiting = 1, 0, [1 << 24 | start]
    while waiting and size < len(touched) - 8:
        top = heapq.heappop(waiting)
        cost, cell = top >> 24, top & 0xFFFFFF
        if cost > most or cell == until:
            break
        if cost > costs[cell] or not (RIM <= cell % SIDE < SIDE - RIM and RIM <= cell // SIDE < SIDE - RIM):
            continue
        is_known = odds[cell] < 0 or not unseen(odds, cell)
        if not (is_known or driven[cell]):
            edge[edge_size], edge_size = cell, edge_size + 1
            continue
        for index in range(8):
            onto = cell + _STEPS[index]
            price = prices[nearness[onto]]
            if not price and not prices[nearness[cell]] and nearness[onto] < nearness[cell]:
                price = SQUEEZE  # a robot that is too near a wall may get away from it
            if not price and driven[onto] and nearness[onto] <= 10 * (REACH - 1):
                price = SQUEEZE  # the pose's error thickens walls, and a robot has got through here
            new = cost + (price if index < 4 else price * 141 // 100)
            if (
                price
                and (not costs[onto] or new < costs[onto])
                and (is_known or driven[onto] or not unseen(odds, onto))
            ):
                if not costs[onto]:
                    touched[size], size = onto, size + 1
                costs[onto], steps[onto] = new, index
                heapq.heappush(waiting, new << 24 | onto)
    return size, edge_size


@kernel
def _openings(costs: Cells, edge: Cells) -> Indices:
    """Each cell of the edge joins the first opening that is near it, both as the crow flies and by the way."""
    firsts, counts, found = np.empty(MAX_OPENINGS, np.int64), np.zeros(MAX_OPENINGS, np.int64), 0
    for cell in edge:
        joins = found
        for other in range(found - 1, -1, -1):
            first = firsts[other]
            if costs[cell] - costs[first] > 2 * OPENING_WIDTH / UNIT:
                break
            if math.hypot(cell % SIDE - first % SIDE, cell // SIDE - first // SIDE) < OPENING_WIDTH / CELL:
                joins = other
        if joins < MAX_OPENINGS:
            if joins == found:
                firsts[found], found = cell, found + 1
            counts[joins] += 1
    return np.array([firsts[index] for index in range(found) if counts[index] >= MIN_OPENING], np.int64)


@kernel
def _nearest(odds: Cells, costs: Cells, centre: int, reach: int) -> int:
    best, least = -1, reach * reach + 1
    for row in range(-reach, reach + 1):
        for column in range(-reach, reach + 1):
            cell = centre + row * SIDE + column
            apart = row * row + column * column
            if costs[cell] and apart < least:
                # The pose's error may have put a wall on a place that is only near one.
                short = min(1.5 / math.sqrt(apart + 1e-9), 1.0)
                if sight_line(odds, cell, centre + round(short * row) * SIDE + round(short * column)) < 1:
                    best, least = cell, apart
    return best


@kernel
def _way_to(steps: Cells, cell: int) -> Indices:
    cells = [cell]
    while steps[cells[-1]] >= 0:
        cells.append(cells[-1] - _STEPS[steps[cells[-1]]])
    return np.array(cells[::-1])
