"""From many readings, some of them outliers, to one distance for each pair of anchors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from covey.fusion.kernels.arrays import Array, Mask

GATE_SIGMAS = 3.3
MIN_NOISE = 0.003  # m; radios round their ranges, so equal readings prove no more than this
STATED_WEIGHT, POOLED_WEIGHT = 2, 10  # how many readings the stated noise, and that of all pairs, count for
MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True)
class Pairs:
    """Arrays with an entry for each pair that was measured."""

    anchors: int
    first: NDArray[np.intp]
    second: NDArray[np.intp]
    distance: Array
    sigma: Array
    """The distance's standard deviation, as far as the scatter of the readings shows it."""
    rise: Array
    """The difference of the two heights; zero where heights are not known."""
    noise: float
    """The standard deviation of one reading."""
    outliers: int

    def with_heights(self, heights: Array) -> Self:
        return replace(self, rise=heights[self.second] - heights[self.first])

    def neighbours(self, kept: Mask) -> Mask:
        joined = np.zeros((self.anchors, self.anchors), dtype=bool)
        joined[self.first[kept], self.second[kept]] = True
        return joined | joined.T


def condense(anchors: int, readings: Mapping[tuple[int, int], Array], stated_noise: float) -> Pairs:
    """Average each pair's inliers. `stated_noise` matters only where too few readings repeat to show the noise."""
    groups = [np.sort(readings[pair]) for pair in sorted(readings)]
    deviations = np.concatenate([_deviations(group) for group in groups])
    noise = MAD_TO_SIGMA * float(np.median(deviations)) if len(deviations) >= POOLED_WEIGHT else stated_noise
    for _ in range(3):
        inliers = [_inliers(group, max(noise, MIN_NOISE)) for group in groups]
        counts = np.array([len(group) for group in inliers])
        squares = np.array([len(group) * group.var() for group in inliers])
        noise = float(np.sqrt((squares.sum() + STATED_WEIGHT * stated_noise**2) / ((counts - 1).sum() + STATED_WEIGHT)))
    variances = (squares + POOLED_WEIGHT * max(noise, MIN_NOISE) ** 2) / (counts - 1 + POOLED_WEIGHT)
    first, second = np.array(sorted(readings)).T
    distance, outliers = np.array([group.mean() for group in inliers]), sum(map(len, groups)) - int(counts.sum())
    return Pairs(anchors, first, second, distance, np.sqrt(variances / counts), np.zeros(len(first)), noise, outliers)


def _deviations(group: Array) -> Array:
    """Return the absolute deviations from the median, without the one that is zero by construction."""
    return np.sort(abs(group - np.median(group)))[len(group) % 2 :]


def _inliers(group: Array, noise: float) -> Array:
    """Return the densest cluster of sorted readings. Of equals the shortest wins, for NLOS only adds length."""
    if len(group) >= POOLED_WEIGHT:
        noise = float(np.clip(MAD_TO_SIGMA * np.median(_deviations(group)), noise, 3 * noise))
    neighbours = np.searchsorted(group, group + GATE_SIGMAS * noise, side="right") - np.arange(len(group))
    lowest = int(neighbours.argmax())
    inliers = group[lowest : lowest + neighbours[lowest]]
    for _ in range(3):
        inliers = group[abs(group - inliers.mean()) <= GATE_SIGMAS * noise]
    return inliers
