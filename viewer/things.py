"""The parts of a world model's snapshot, as arrays to draw."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.fusion.mapping.alignment import moved

MAX_RUNS = 5000  # of cells


class Things(NamedTuple):
    names: list[str]
    means: Array
    covariances: Array


def things_of(described: Mapping[str, Any], placing: Array) -> Things:
    """Return a snapshot's landmarks or targets, transformed by `placing`."""
    means = np.reshape([one["mean"] for one in described.values()], (-1, 3))
    covariances = np.reshape([one["cov"] for one in described.values()], (-1, 3, 3))
    return Things(list(described), moved(placing, means), placing[:3, :3] @ covariances @ placing[:3, :3].T)


def cell_corners(cells: Mapping[str, Any], kind: str) -> Array:
    """Return the four corners of each run of cells, at a height of 0."""
    row, first, last = np.reshape(cells[kind][:MAX_RUNS], (-1, 3)).T
    corners = [(first, row), (last + 1, row), (last + 1, row + 1), (first, row + 1)]
    return np.asarray(cells["size"] * np.transpose([(x, y, 0 * x) for x, y in corners], (2, 0, 1)), float)
