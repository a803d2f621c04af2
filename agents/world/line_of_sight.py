"""The cells that a robot can see into: those of a disc that no wall of its last lidar scan hides."""

import math

import numpy as np

from covey.agents.behaviours.interface import Lidar
from covey.fusion.filter.state import Estimate
from covey.fusion.kernels.rotations import rotate
from covey.fusion.world.cells import MAX_RADIUS, SIDE, Tile

SECTORS = 90


class LineOfSight:
    """How far one scan reaches in each direction of the navigation frame."""

    def __init__(self, t: float, scan: Lidar, estimate: Estimate) -> None:
        self.t, self._origin = t, estimate.position[:2].copy()
        x, y, _ = rotate(estimate.attitude, (1.0, 0.0, 0.0))
        walls = scan.points[np.isfinite(scan.ranges) & ~scan.on_robot]
        self._clear = np.full(SECTORS, np.inf)
        sectors = _sector(np.arctan2(walls[:, 1], walls[:, 0]) + math.atan2(y, x))
        np.minimum.at(self._clear, sectors, np.hypot(walls[:, 0], walls[:, 1]))

    def disc(self, x: float, y: float, radius: float, cell: float) -> dict[Tile, int]:
        """Return the cells whose centres lie within `radius` of a point, and before the wall in their direction."""
        radius = min(radius, MAX_RADIUS * cell)
        spans = (np.arange(math.floor((at - radius) / cell), math.ceil((at + radius) / cell)) for at in (x, y))
        columns, rows = (part.ravel() for part in np.meshgrid(*spans))
        east, north = cell * (columns + 0.5) - self._origin[0], cell * (rows + 0.5) - self._origin[1]
        seen = np.hypot(cell * (columns + 0.5) - x, cell * (rows + 0.5) - y) <= radius
        seen &= np.hypot(east, north) <= self._clear[_sector(np.arctan2(north, east))]
        tiles: dict[Tile, int] = {}
        for column, row in zip(columns[seen].tolist(), rows[seen].tolist(), strict=True):
            tile = column // SIDE, row // SIDE
            tiles[tile] = tiles.get(tile, 0) | 1 << (SIDE * (row % SIDE) + column % SIDE)
        return tiles


def _sector(angles: np.ndarray) -> np.ndarray:
    return np.asarray(np.floor(angles / math.tau * SECTORS).astype(int) % SECTORS)
