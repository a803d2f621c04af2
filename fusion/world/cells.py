"""Which square cells of the ground are searched, and which blocked. A tile's cells are the bits of an integer."""

import math
from collections.abc import Collection, Iterator

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.fusion.world.update import BadUpdate

SIDE = 16  # cells along a tile; bit SIDE × row + column is a cell, counted from the tile's low corner
MAX_TILES = 4096  # of one source
MAX_RADIUS = 128  # cells

Tile = tuple[int, int]


def locate(x: float, y: float, cell: float) -> tuple[Tile, int]:
    """Return the tile that holds a point, and the bit of its cell."""
    (tile_x, column), (tile_y, row) = divmod(math.floor(x / cell), SIDE), divmod(math.floor(y / cell), SIDE)
    return (tile_x, tile_y), 1 << (SIDE * row + column)


def disc(x: float, y: float, radius: float, cell: float) -> dict[Tile, int]:
    """Return the cells whose centres lie within `radius` of a point."""
    x, y, radius = x / cell - 0.5, y / cell - 0.5, min(radius / cell, MAX_RADIUS)
    tiles: dict[Tile, int] = {}
    for row in range(math.ceil(y - radius), math.floor(y + radius) + 1):
        half = math.sqrt(max(radius**2 - (row - y) ** 2, 0.0))
        first, end = math.ceil(x - half), math.floor(x + half) + 1
        while first < end:
            tile, count = (first // SIDE, row // SIDE), min(end - first, SIDE - first % SIDE)
            tiles[tile] = tiles.get(tile, 0) | ((1 << count) - 1) << (SIDE * (row % SIDE) + first % SIDE)
            first += count
    return tiles


def moved(
    tiles: dict[Tile, int], rotation: Array, shift: Array, cell: float, keep_all: bool = False
) -> dict[Tile, int]:
    """Return the cells of another frame whose centres lie in these. With `keep_all`, also where these centres lie."""
    old, turn, by = set(_cells(tiles)), rotation[1::-1, 1::-1], shift[1::-1] / cell  # as row and column
    landed = np.floor((np.reshape(list(old), (-1, 2)) + 0.5) @ turn.T + by).astype(int)
    near = np.unique((landed[:, None] + [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)]).reshape(-1, 2), axis=0)
    came_from = np.floor((near + 0.5 - by) @ turn).astype(int).tolist()
    found: dict[Tile, int] = {}
    kept = [new for new, source in zip(near.tolist(), came_from, strict=True) if tuple(source) in old]
    for row, column in kept + (landed.tolist() if keep_all else []):
        tile, bit = locate(column + 0.5, row + 0.5, 1.0)
        found[tile] = found.get(tile, 0) | bit
    return found


def rows(tiles: dict[Tile, int]) -> list[list[int]]:
    """Run-length encode the cells along x. Each run is its row, its first column and its last."""
    found: list[list[int]] = []
    for row, column in sorted(_cells(tiles)):
        if found and found[-1][0] == row and found[-1][2] == column - 1:
            found[-1][2] = column
        else:
            found.append([row, column, column])
    return found


def _cells(tiles: dict[Tile, int]) -> Iterator[tuple[int, int]]:
    for (tile_x, tile_y), bits in tiles.items():
        yield from (
            (tile_y * SIDE + bit // SIDE, tile_x * SIDE + bit % SIDE) for bit in range(SIDE**2) if bits >> bit & 1
        )


class Cells:
    """The searched and blocked cells as grow-only sets (a CRDT), so the order of updates does not matter."""

    def __init__(self) -> None:
        self.searched: dict[Tile, int] = {}
        self._blocked: dict[str, dict[Tile, int]] = {}

    def add(self, source: str, tile: Tile, searched: int, blocked: int) -> None:
        """Add one tile's bits. Raises BadUpdate past MAX_TILES."""
        tiles = self._blocked.setdefault(source, {})
        if tile not in tiles and len(tiles) >= MAX_TILES:
            raise BadUpdate("over_limit")
        tiles[tile] = tiles.get(tile, 0) | blocked
        self.searched[tile] = self.searched.get(tile, 0) | searched

    def blocked(self, flagged: Collection[str]) -> dict[Tile, int]:
        merged: dict[Tile, int] = {}
        for source, tiles in self._blocked.items():
            for tile, bits in tiles.items() if source not in flagged else ():
                merged[tile] = merged.get(tile, 0) | bits
        return merged
