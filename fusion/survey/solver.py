"""Weighted least squares on distances, for a whole batch of layouts at once.

A batch is layouts × anchors × axes. With two axes the heights are known, and enter through `Pairs.rise`.
"""

import numpy as np

from covey.fusion.kernels.arrays import Array, Mask
from covey.fusion.survey.pairs import Pairs

SETTLED = 1e-4  # m


def lengths(pairs: Pairs, layouts: Array) -> Array:
    spans = layouts[..., pairs.second, :] - layouts[..., pairs.first, :]
    return np.asarray(np.sqrt((spans**2).sum(axis=-1) + pairs.rise**2 + 1e-12))


def jacobian(pairs: Pairs, layout: Array) -> Array:
    """Return the Jacobian of one layout's lengths, as pairs × coordinates."""
    directions = (layout[pairs.second] - layout[pairs.first]) / lengths(pairs, layout)[:, None]
    rows, matrix = np.arange(len(directions)), np.zeros((len(directions), *layout.shape))
    matrix[rows, pairs.second], matrix[rows, pairs.first] = directions, -directions
    return matrix.reshape(len(rows), -1)


def fit(pairs: Pairs, layouts: Array, weights: Array, distances: Array | None = None, steps: int = 40) -> Array:
    """Run Levenberg-Marquardt on each layout. The damping also fixes the gauge, which distances leave free."""
    layouts, shape = layouts.copy(), (len(layouts), len(pairs.distance))
    targets = np.broadcast_to(pairs.distance if distances is None else distances, shape)
    weights = np.broadcast_to(weights / (weights.max(axis=-1, keepdims=True) + 1e-300), shape)
    damping, active = np.full(len(layouts), 1e-2), np.arange(len(layouts))
    for _ in range(steps):
        now, weight, target = layouts[active], weights[active], targets[active]
        step = _step(pairs, now, weight, target, damping[active])
        before, after = ((weight * (target - lengths(pairs, one)) ** 2).sum(axis=1) for one in (now, now + step))
        better = after <= before
        layouts[active[better]] += step[better]
        damping[active] = np.clip(damping[active] * np.where(better, 0.2, 8), 1e-8, 1e8)
        active = active[abs(step).max(axis=(1, 2)) > SETTLED]
        if not len(active):
            break
    return layouts


def _step(pairs: Pairs, layouts: Array, weights: Array, targets: Array, damping: Array) -> Array:
    count, anchors, axes = layouts.shape
    length = lengths(pairs, layouts)
    directions = (layouts[:, pairs.second] - layouts[:, pairs.first]) / length[..., None]
    forces = np.zeros((count, anchors, anchors, axes))
    forces[:, pairs.second, pairs.first] = (weights * (targets - length))[..., None] * directions
    gradient = forces.sum(axis=2) - forces.sum(axis=1)

    blocks = np.zeros((count, anchors, anchors, axes, axes))
    stiffness = weights[..., None, None] * directions[..., None] * directions[..., None, :]
    blocks[:, pairs.first, pairs.second] = blocks[:, pairs.second, pairs.first] = -stiffness
    own = np.arange(anchors)
    blocks[:, own, own] = damping[:, None, None, None] * np.eye(axes) - blocks.sum(axis=2)
    hessian = blocks.transpose(0, 1, 3, 2, 4).reshape(count, anchors * axes, -1)
    return np.linalg.solve(hessian, gradient.reshape(count, -1, 1)).reshape(layouts.shape)


def classical_mds(pairs: Pairs, kept: Mask, axes: int) -> Array:
    """Return a first layout by multidimensional scaling, with shortest paths for the pairs that are not kept."""
    level = np.sqrt(np.maximum(pairs.distance**2 - pairs.rise**2, 0))
    ways = np.full((pairs.anchors, pairs.anchors), np.inf)
    # A pair that is left out still ties the graph together, at a length that any other way beats.
    ways[pairs.first, pairs.second] = ways[pairs.second, pairs.first] = np.where(kept, level, 2 * level)
    np.fill_diagonal(ways, 0)
    for via in range(pairs.anchors):
        ways = np.minimum(ways, ways[:, via, None] + ways[via])
    centring = np.eye(pairs.anchors) - 1 / pairs.anchors
    values, vectors = np.linalg.eigh(-centring @ ways**2 @ centring / 2)
    return np.asarray((vectors * np.sqrt(abs(values)))[:, : -axes - 1 : -1])
