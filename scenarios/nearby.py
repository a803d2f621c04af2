"""Finds what is near what, at a cost that follows the number of such pairs."""

import math

import numpy as np

from covey.fusion.kernels.arrays import Array, Indices

FEW = 64
"""Among up to this many nodes it is quicker to try every pair than to search."""


def candidate_pairs(places: Array, others: Array, reach: float) -> tuple[Indices, Indices]:
    """Rows of `places` and of `others`, in rising order. Every pair within `reach` is among them, and perhaps more."""
    if math.isinf(reach) or len(places) * len(others) <= FEW**2:
        rows, columns = np.indices((len(places), len(others)))
        return rows.ravel(), columns.ravel()
    from scipy.spatial import KDTree  # slow to import

    # A little farther, so that the caller's own rounding decides at the edge.
    found = KDTree(places).sparse_distance_matrix(KDTree(others), reach * (1 + 1e-9), output_type="ndarray")
    return np.divmod(np.sort(found["i"] * len(others) + found["j"]), len(others))


def by_row(rows: Indices, count: int) -> list[slice]:
    """For each of `count` rows, where its pairs stand."""
    edges = np.searchsorted(rows, np.arange(count + 1)).tolist()
    return list(map(slice, edges, edges[1:]))
