"""From many readings, some of them wild, to one distance for each pair of anchors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from covey.fusion.kernels.arrays import Array, Mask

GATE = 3.3  # standard deviations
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
    """Of the distance, as far as the scatter of the readings shows it."""
    rise: Array
    """The difference of the two heights; zero where heights are not known."""
    noise: float
    """Of one reading."""
    wild_readings: int

    def with_heights(self, heights: Array) -> Self:
        return replace(self, rise=heights[self.second] - heights[self.first])

    def neighbours(self, kept: Mask) -> Mask:
        joined = np.zeros((self.anchors, self.anchors), dtype=bool)
        joined[self.first[kept], self.second[kept]] = True
        return joined | joined.T


def condense(anchors: int, readings: Mapping[tuple[int, int], Array], stated_noise: float) -> Pairs:
    """`stated_noise` matters only where too few readings are repeated to show the noise."""
    groups = [np.sort(readings[pair]) for pair in sorted(readings)]
    deviations = np.concatenate([_deviations(group) for group in groups])
    noise = MAD_TO_SIGMA * float(np.median(deviations)) if len(deviations) >= POOLED_WEIGHT else stated_noise
    for _ in range(3):
        sound = [_sound(group, max(noise, MIN_NOISE)) for group in groups]
        counts = np.array([len(group) for group in sound])
        squares = np.array([len(group) * group.var() for group in sound])
        noise = float(np.sqrt((squares.sum() + STATED_WEIGHT * stated_noise**2) / ((counts - 1).sum() + STATED_WEIGHT)))
    variances = (squares + POOLED_WEIGHT * max(noise, MIN_NOISE) ** 2) / (counts - 1 + POOLED_WEIGHT)
    first, second = np.array(sorted(readings)).T
    distance, wild = np.array([group.mean() for group in sound]), sum(map(len, groups)) - int(counts.sum())
    return Pairs(anchors, first, second, distance, np.sqrt(variances / counts), np.zeros(len(first)), noise, wild)


def _deviations(group: Array) -> Array:
    """From the median, without the one that is zero by construction."""
    return np.sort(abs(group - np.median(group)))[len(group) % 2 :]


def _sound(group: Array, noise: float) -> Array:
    """The densest cluster of sorted readings. Of equals the shortest wins, for a blocked path only ever adds."""
    if len(group) >= POOLED_WEIGHT:
        noise = float(np.clip(MAD_TO_SIGMA * np.median(_deviations(group)), noise, 3 * noise))
    crowd = np.searchsorted(group, group + GATE * noise, side="right") - np.arange(len(group))
    lowest = int(crowd.argmax())
    sound = group[lowest : lowest + crowd[lowest]]
    for _ in range(3):
        sound = group[abs(group - sound.mean()) <= GATE * noise]
    return sound
