"""Finds the rigid motion between two maps from the points that both have, despite wrong data associations."""

import itertools
from typing import NamedTuple

import numpy as np

from covey.fusion.kernels.arrays import Array, Mask

GATE_SIGMAS = 4.0
BEND = 0.05  # of a distance: how much drift may have bent a map
MIN_POINTS = 3
MIN_SPREAD = 3.0  # standard deviations, or the points do not fix the rotation
FAILURE_CHANCE = 1e-3  # RANSAC ends when a better majority is this unlikely to have been missed


class Alignment(NamedTuple):
    motion: Array
    """The 4 × 4 transform from the second map to the first."""
    support: float


def rigid_fit(target: Array, source: Array, weights: Array | None = None, planar: bool = False) -> Array:
    """Return the least-squares rigid motion from `source` to `target` (Kabsch). With `planar` it turns about z."""
    axes = 2 if planar else 3
    middle, source_middle = (np.average(points, axis=0, weights=weights) for points in (target, source))
    weighted = (target - middle) if weights is None else (target - middle) * weights[:, None]
    left, _, right = np.linalg.svd((weighted.T @ (source - source_middle))[:axes, :axes])
    left[:, -1] *= np.linalg.det(left @ right)
    motion = np.eye(4)
    motion[:axes, :axes] = left @ right
    motion[:3, 3] = middle - motion[:3, :3] @ source_middle
    return motion


def moved(motion: Array, points: Array) -> Array:
    return points @ motion[:3, :3].T + motion[:3, 3]


def align(first: Array, second: Array, sigmas: Array, support: Array, planar: bool) -> Alignment | None:
    """Align two maps by RANSAC. Return None unless the inliers hold most of the support, and lie well apart."""
    size, best = 2 if planar else 3, np.zeros(len(first), bool)
    if len(first) < MIN_POINTS:
        return None

    def inliers_of(chosen: Mask | list[int]) -> Mask:
        motion = rigid_fit(first[chosen], second[chosen], sigmas[chosen] ** -2.0, planar)
        from_chosen = np.linalg.norm(first - first[chosen].mean(axis=0), axis=1)
        residuals: Array = np.linalg.norm(first - moved(motion, second), axis=1)
        return np.asarray(residuals < GATE_SIGMAS * sigmas + BEND * from_chosen)

    # The draws are fixed, so that all who hold the same submaps decide alike.
    draws, chances = np.random.default_rng(0), support / support.sum()
    samples = (draws.choice(len(first), size, replace=False, p=chances).tolist() for _ in itertools.count())
    for tries, sample in enumerate(samples, 1):
        inside = inliers_of(sample)
        if inside.sum() >= MIN_POINTS and support[inside := inliers_of(inside)].sum() > support[best].sum():
            best = inside
        if (1 - max(chances[best].sum(), 0.5) ** size) ** tries < FAILURE_CHANCE:
            break
    if best.sum() < MIN_POINTS or 2 * support[best].sum() <= support.sum():
        return None
    weights = sigmas[best] ** -2.0
    centred = (first[best] - np.average(first[best], axis=0, weights=weights)) / sigmas[best, None]
    extents = np.linalg.svd(centred[:, :size], compute_uv=False) / np.sqrt(best.sum())
    if extents[size - 2] < MIN_SPREAD:
        return None
    return Alignment(rigid_fit(first[best], second[best], weights, planar), float(support[best].sum()))
