"""One linearisation of the graph as a sparse least-squares problem."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from covey.fusion.kernels.arrays import Array, Indices
from covey.fusion.smoothing.unknowns import Rows, Unknowns

DAMPING = 1e-12  # of the diagonal, which keeps rounding from making the matrix indefinite
_AS_CHOLESKY = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def jacobian_of(blocks: Sequence[Rows], order: Indices, columns: int) -> sparse.csr_array:
    """Stack the rows' slopes. Of all the `columns`, only those in `order` are kept, in that order."""
    places = np.full(columns, -1, np.int32)
    places[order] = np.arange(len(order))
    slopes, indices, counts = [], [], [np.zeros(1, int)]
    for rows in blocks:
        at = places[rows.columns]
        kept = (at >= 0) & (rows.slopes != 0)
        slopes.append(rows.slopes[kept])
        indices.append(at[kept])
        counts.append(kept.sum(axis=1))
    starts = np.cumsum(np.concatenate(counts), dtype=np.int32)
    return sparse.csr_array((np.concatenate(slopes), np.concatenate(indices), starts), (len(starts) - 1, len(order)))


def elimination_order(blocks: Sequence[Rows], unknowns: Unknowns) -> Indices:
    """Order the free unknowns by minimum degree, but with those that last throughout at the end, for they touch all."""
    passing, lasting = (np.flatnonzero(unknowns.free & (np.isinf(unknowns.times) == last)) for last in (False, True))
    pattern = jacobian_of(
        [rows._replace(slopes=np.ones_like(rows.slopes)) for rows in blocks], passing, len(unknowns.times)
    )
    matrix = (pattern.T @ pattern + sparse.eye_array(len(passing))).tocsc()
    return np.append(passing[np.argsort(splu(matrix, "MMD_AT_PLUS_A", **_AS_CHOLESKY).perm_c)], lasting)


def information_of(whitened: sparse.csr_array) -> sparse.csc_array:
    information = whitened.T @ whitened
    return (information + sparse.diags_array(DAMPING * information.diagonal())).tocsc()


class LeastSquares:
    """Factorises the information matrix JᵀWJ once, and then solves for any right-hand sides."""

    def __init__(self, jacobian: sparse.csr_array, root_weights: Array) -> None:
        self.whitened = sparse.diags_array(root_weights) @ jacobian
        self._factors = splu(information_of(self.whitened), "NATURAL", **_AS_CHOLESKY)

    def solve(self, whitened_targets: Array) -> Array:
        return np.asarray(self._factors.solve(self.whitened.T @ whitened_targets))
