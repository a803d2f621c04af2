"""A map, as the world needs it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from covey.fusion.kernels.arrays import Array, Mask

MAX_CELLS = 25_000_000
MAX_WALLS = 1_000_000
MAX_EXTENT = 2000.0  # m


class TooManyWalls(Exception):
    pass


@dataclass(frozen=True)
class Floor:
    walls: Array
    """Rows of x and y of one end, and of the other."""
    is_free: Callable[[float, float], bool]
    start: tuple[float, float] | None = None
    """Where the file itself marks one."""
    goal: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()
    """What is valid in the file, yet likely a mistake."""


def of_grid(free: Mask, cell: float, origin: tuple[float, float, float] = (0.0, 0.0, 0.0)) -> Floor:
    """Row 0 is the lowest. `origin` is x, y and yaw of the lower left corner. All around the grid is blocked."""
    padded = np.pad(free, 1)
    cos, sin = np.cos(origin[2]), np.sin(origin[2])
    to_world = cell * np.array([[cos, sin], [-sin, cos]])

    def is_free(x: float, y: float) -> bool:
        column, row = np.floor(np.linalg.solve(to_world.T, (x - origin[0], y - origin[1])) + 1e-9)
        return 0 <= row < free.shape[0] and 0 <= column < free.shape[1] and bool(free[int(row), int(column)])

    corners = runs(padded[1:, 1:-1] != padded[:-1, 1:-1], padded[1:-1, 1:] != padded[1:-1, :-1])
    return Floor((corners.reshape(-1, 2) @ to_world + origin[:2]).reshape(-1, 4), is_free)


def runs(along_x: Mask, along_y: Mask) -> Array:
    """Walls in units of cells, joined end to end. Each table says whether one starts at the corner [row, column]."""

    def joined(edges: Mask) -> Array:
        steps = np.diff(np.pad(edges, ((0, 0), (1, 1))).astype(np.int8))
        if np.count_nonzero(steps) > 2 * MAX_WALLS:  # a speckled image would fill the memory
            raise TooManyWalls
        (line, first), (_, last) = np.nonzero(steps == 1), np.nonzero(steps == -1)
        return np.column_stack([first, line, last, line]).astype(float)

    return np.vstack([joined(along_x), joined(along_y.T)[:, [1, 0, 3, 2]]])
