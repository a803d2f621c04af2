"""Fits causes that all the links share to their levels, so that no single link is blamed for one of those.

Both functions take the recent records of `links.LINK`, and the share of a range's variance that is bias.
"""

import math

import numpy as np

from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import inner, product, solve_lower, square_root, transposed
from covey.fusion.kernels.rotations import scaled

# The priors of the causes.
SHIFT_SIGMA = 3.0  # m
SCALE_SIGMA = 0.05
OFFSET_SIGMA = 0.3  # m
ANCHOR_OFFSET_SIGMA = 0.1  # m; an uncalibrated antenna delay


@kernel
def explaining_shift(recent: Records, lasting_share: float, settled: int) -> Array:
    """Return the shift of the position that best explains the levels that are clear, and have so many ranges."""
    normal, pull = np.eye(3) / SHIFT_SIGMA**2, np.zeros((3, 1))
    for link in recent:
        variance = link.level_variance + lasting_share * link.sigma**2 + link.of_peer + link.own_variance
        weight = (1 - link.blocked - link.displaced) * (link.count >= settled) / variance
        _add(normal, pull, link.direction.copy(), link.level, weight)
    factor = solve_lower(square_root(normal), np.eye(3))
    return product(transposed(factor), product(factor, pull))[:, 0]


@kernel
def fits_a_calibration(recent: Records, lasting_share: float, dimensions: int) -> bool:
    """Return whether a shift, an offset and a scale explain all the anchors' uncorrected levels, by a χ² test.

    Radios that are not calibrated read long on every link. Taken one by one, such links would seem to be blocked.
    """
    normal, pull, chi2, anchors = np.eye(5), np.zeros((5, 1)), 0.0, 0
    for link in recent:
        if link.fixed:
            x, y, z = scaled(link.direction, SHIFT_SIGMA)
            slopes, level = np.array([x, y, z, OFFSET_SIGMA, SCALE_SIGMA * link.reach]), link.level + link.correction
            weight = 1 / (link.level_variance + lasting_share * link.sigma**2 + ANCHOR_OFFSET_SIGMA**2)
            _add(normal, pull, slopes, level, weight)
            chi2, anchors = chi2 + weight * level**2, anchors + 1
    explained, spare = solve_lower(square_root(normal), pull)[:, 0], max(anchors - dimensions, 1)
    return bool(chi2 - inner(explained, explained) < spare + 3 * math.sqrt(2 * spare))


@kernel
def _add(normal: Array, pull: Array, slopes: Array, level: float, weight: float) -> None:
    for i, slope in enumerate(slopes):
        pull[i, 0] += weight * slope * level
        for j, other in enumerate(slopes):
            normal[i, j] += weight * slope * other
