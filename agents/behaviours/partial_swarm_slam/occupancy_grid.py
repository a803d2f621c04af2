"""A robot's own map, which is never sent: what its scans have shown, and where robots have driven."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covey.fusion.kernels.arrays import Array, Mask
from covey.fusion.kernels.compiled import kernel, shared

CELL = 0.1  # m
SIDE = 4000  # cells; only the memory that is written to is ever taken
RIM = 16  # cells along each side that stay unused, so that no kernel need check its bounds
REACH = 8  # cells, as far as the distance transform reaches
OWN_TRAIL, MATES_TRAIL = 1, 2

BARRED, MAX_LOG_ODDS, HIT, MISS = 127, 12, 4, 1
JOINED = 0.3  # m; neighbouring beams that end this close are on one wall
SHORT = 0.15  # m before its end at which a beam stops clearing cells

Cells = NDArray[Any]
"""One value for each cell, row after row."""


class OccupancyGrid:
    """A square grid of log-odds around `centre`, with its distance transform and the cells that robots have driven."""

    def __init__(self, centre: Array) -> None:
        self.low = centre - CELL * SIDE / 2
        self.log_odds: Cells = np.zeros(SIDE * SIDE, np.int8)
        """It is over zero for a wall, under zero for free space, and zero where nothing has been seen."""
        self.driven: Cells = np.zeros(SIDE * SIDE, np.uint8)
        self._distance_transform: Cells = np.zeros(SIDE * SIDE, np.uint8)
        self._changed = np.array([SIDE, SIDE, 0, 0])

    def cell(self, place: Any) -> int:
        column, row = (min(max(int((place[axis] - self.low[axis]) / CELL), RIM), SIDE - RIM - 1) for axis in (0, 1))
        return row * SIDE + column

    def places(self, cells: Any) -> Array:
        return np.asarray(self.low + CELL * (np.stack([cells % SIDE, cells // SIDE], axis=-1) + 0.5))

    def add_scan(self, origin: Array, ends: Array, on_robot: Mask, sight: float) -> None:
        x, y = (origin - self.low) / CELL
        if RIM + sight / CELL < min(x, y) and max(x, y) < SIDE - RIM - sight / CELL:
            _add_scan(self.log_odds, x, y, (ends - self.low) / CELL, on_robot, sight / CELL, self._changed)

    def add_path(self, places: Array, kind: int) -> None:
        _add_path(self.driven, np.clip((places - self.low) / CELL, RIM, SIDE - RIM - 1), kind)

    def forget_mates(self) -> None:
        """Forget where the others are said to have driven."""
        self.driven[np.flatnonzero(self.driven)] &= OWN_TRAIL

    def bar(self, place: Array) -> None:
        """Put a wall there, which no scan clears."""
        around = np.arange(-2, 3)
        self._set(self.cell(place) + (SIDE * around[:, None] + around).ravel(), BARRED)

    def forget_unsure_walls(self) -> None:
        """Forget the bars, and the walls where a robot has driven: those may be of a robot that has since gone."""
        self._set(np.flatnonzero((self.log_odds == BARRED) | ((self.log_odds > 0) & (self.driven > 0))), -1)

    def _set(self, cells: Cells, log_odds: int) -> None:
        self.log_odds[cells] = log_odds
        corners = np.column_stack([cells % SIDE, cells // SIDE])
        low, high = corners.min(axis=0, initial=SIDE), corners.max(axis=0, initial=0)
        self._changed[:] = *np.minimum(self._changed[:2], low), *np.maximum(self._changed[2:], high)

    def distance_transform(self) -> Cells:
        """Return REACH less the distance to the nearest wall, in tenths of a cell.

        It is inverted so that cells far from any wall hold zero, and take no memory.
        """
        if self._changed[0] < SIDE:
            _update_distance_transform(self.log_odds, self._distance_transform, *self._changed)
            self._changed[:] = SIDE, SIDE, 0, 0
        return self._distance_transform

    def clearance(self, place: Any) -> float:
        return (REACH - int(self.distance_transform()[self.cell(place)]) / 10) * CELL

    def in_sight(self, a: Any, b: Any, but_for: float = 0.0) -> bool:
        """Tell whether all between the two is known to be free, but for the last `but_for` metres before `b`."""
        end = b + (a - b) * min(but_for / (math.dist(a, b) + 1e-9), 1.0)
        return sight_line(self.log_odds, self.cell(a), self.cell(end)) < 0

    def is_walled_off(self, a: Any, b: Any) -> bool:
        return sight_line(self.log_odds, self.cell(a), self.cell(b)) > 0

    def is_unseen(self, place: Any) -> bool:
        return unseen(self.log_odds, self.cell(place))


@shared
def unseen(log_odds: Cells, cell: int) -> bool:
    """Tell whether no free space has been seen near a cell. Slivers between two beams are not worth a visit."""
    for row in range(-2, 3):
        for column in range(-2, 3):
            if log_odds[cell + row * SIDE + column] < 0:
                return False
    return True


@kernel
def sight_line(log_odds: Cells, a: int, b: int) -> int:
    """Look at the cells between two. Return 1 if one is a wall, else 0 if one is unseen, else -1."""
    across, up = b % SIDE - a % SIDE, b // SIDE - a // SIDE
    steps, found = 2 * max(abs(across), abs(up)), -1
    for step in range(1, steps):
        cell = a + round(up * step / steps) * SIDE + round(across * step / steps)
        if log_odds[cell] > 0:
            return 1
        if not log_odds[cell] and unseen(log_odds, cell):
            found = 0
    return found


@kernel
def _add_scan(log_odds: Cells, x: float, y: float, ends: Array, on_robot: Mask, sight: float, changed: Cells) -> None:
    """Each cell counts once in a scan, and a hit outweighs the beams that graze it."""
    span = int(sight) + 2
    left, bottom, size = int(x) - span, int(y) - span, 2 * span + 1
    seen, x, y, was_wall = np.zeros((size, size), np.int8), x - left, y - bottom, False
    for beam in range(len(ends)):
        dx, dy = ends[beam, 0] - left - x, ends[beam, 1] - bottom - y
        length = max(math.hypot(dx, dy), 1e-9)
        for step in range(int(min(length - SHORT / CELL, sight))):
            row, column = int(y + dy / length * step), int(x + dx / length * step)
            seen[row, column] = seen[row, column] or -MISS
        is_wall = length < sight and not on_robot[beam]
        if is_wall:
            back_x, back_y = ends[beam - 1, 0] - ends[beam, 0], ends[beam - 1, 1] - ends[beam, 1]
            apart = math.hypot(back_x, back_y)
            for step in range(int(apart) + 1 if was_wall and apart < JOINED / CELL else 1):
                share = step / (int(apart) + 1)
                seen[int(y + dy + share * back_y), int(x + dx + share * back_x)] = HIT
        was_wall = is_wall

    for row in range(size):
        for column in range(size):
            cell = (bottom + row) * SIDE + left + column
            if seen[row, column] and log_odds[cell] != BARRED:
                new = min(max(log_odds[cell] + seen[row, column], -HIT + 1), MAX_LOG_ODDS) or -1
                if (new > 0) != (log_odds[cell] > 0):
                    changed[0], changed[1] = min(changed[0], left + column), min(changed[1], bottom + row)
                    changed[2], changed[3] = max(changed[2], left + column), max(changed[3], bottom + row)
                log_odds[cell] = new


@kernel
def _add_path(driven: Cells, places: Array, kind: int) -> None:
    for index in range(len(places)):
        x, y = places[index, 0], places[index, 1]
        dx, dy = places[max(index - 1, 0), 0] - x, places[max(index - 1, 0), 1] - y
        steps = int(math.hypot(dx, dy)) + 1
        for step in range(steps):
            cell = int(y + dy * step / steps) * SIDE + int(x + dx * step / steps)
            for row in range(-1, 2):
                for column in range(-1, 2):
                    driven[cell + row * SIDE + column] |= kind


@kernel
def _update_distance_transform(log_odds: Cells, transform: Cells, left: int, bottom: int, right: int, top: int) -> None:
    """A chamfer transform: one sweep up and one down. The cells around the box are right already, and feed it."""
    rows, columns = range(bottom - REACH, top + REACH + 1), range(left - REACH, right + REACH + 1)
    for row in rows:
        for column in columns:
            transform[row * SIDE + column] = 10 * REACH * (log_odds[row * SIDE + column] > 0)
    for sweep in (1, -1):
        for row in rows:
            for column in columns:
                cell = row * SIDE + column if sweep > 0 else (bottom + top - row) * SIDE + left + right - column
                behind = cell - sweep * SIDE
                straight = int(max(transform[cell - sweep], transform[behind])) - 10
                slanting = int(max(transform[behind - 1], transform[behind + 1])) - 14
                transform[cell] = max(int(transform[cell]), straight, slanting)
