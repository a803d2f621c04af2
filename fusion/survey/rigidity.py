"""Whether the pairs that were measured can fix a layout at all. The distances have no say in it."""

import numpy as np

from covey.fusion.kernels.arrays import Array, Mask
from covey.fusion.survey.pairs import Pairs
from covey.fusion.survey.solver import jacobian, lengths

TINY = 1e-7


def freedoms(anchors: int, axes: int) -> int:
    """Return the degrees of freedom of a shape, without its translation and rotation."""
    axes = min(axes, anchors - 1)
    return anchors * axes - axes * (axes + 1) // 2


def bracing(pairs: Pairs, kept: Mask, axes: int) -> list[tuple[int, int]]:
    """Return pairs whose distances would make the layout rigid. The list is empty if it is rigid already."""
    layout, every = _generic(pairs, axes), _every_pair(pairs)
    values, vectors = np.linalg.eigh((rows := jacobian(_level(pairs), layout)[kept]).T @ rows)
    stretches = jacobian(every, layout) @ vectors[:, values < 1e-10]
    known = pairs.neighbours(kept).sum(axis=1)
    braces = []
    while (loose := np.linalg.norm(stretches, axis=1) > 1e-4).any():
        best = int(np.where(loose, known[every.first] + known[every.second], np.inf).argmin())
        braces.append((int(every.first[best]), int(every.second[best])))
        held = stretches[best] / np.linalg.norm(stretches[best])
        stretches = stretches - np.outer(stretches @ held, held)
    return braces


def is_unique(pairs: Pairs, kept: Mask, axes: int) -> bool:
    """Return whether a rigid layout is globally rigid (no part can flip), by the rank of a random equilibrium stress.

    Gortler, Healy and Thurston, "Characterizing generic global rigidity", American Journal of Mathematics 132, 2010.
    """
    if kept.sum() == pairs.anchors * (pairs.anchors - 1) // 2:
        return True
    level, layout = _level(pairs), _generic(pairs, axes)
    rows = (jacobian(level, layout) * lengths(level, layout)[:, None])[kept]
    stress = np.random.default_rng(0).normal(size=len(rows))
    stress -= rows @ np.linalg.lstsq(rows, stress, rcond=1e-9)[0]
    matrix = np.zeros((pairs.anchors, pairs.anchors))
    matrix[pairs.first[kept], pairs.second[kept]] = matrix[pairs.second[kept], pairs.first[kept]] = -stress
    matrix -= np.diag(matrix.sum(axis=1))
    return int(np.linalg.matrix_rank(matrix, tol=TINY)) >= pairs.anchors - axes - 1


def _generic(pairs: Pairs, axes: int) -> Array:
    return np.random.default_rng(0).normal(size=(pairs.anchors, axes))


def _level(pairs: Pairs) -> Pairs:
    return pairs.with_heights(np.zeros(pairs.anchors))


def _every_pair(pairs: Pairs) -> Pairs:
    first, second = np.triu_indices(pairs.anchors, 1)
    nothing = np.zeros(len(first))
    return Pairs(pairs.anchors, first, second, nothing, nothing, nothing, 0.0, 0)
