"""A robot's own running sums for one landmark. Each sighting goes into one of them, once.

A thousand sightings from one pose are not a thousand times the information. So the pose's error ensemble is averaged
with the same weights as the sightings, and whatever part of it is correlated in time stays in the summary.
"""

from typing import Any, NamedTuple

import numpy as np

from covey.fusion.filter.state import ENSEMBLE_SIZE
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import exact_kernel
from covey.fusion.world.consensus import GATE_CHI2
from covey.fusion.world.ledger import SEGMENTS
from covey.fusion.world.matrices import accumulate, applied, inverted, mahalanobis_squared, squared, summed, times

FIRM = 3  # sightings that agree
ENSEMBLE_INFLATION = 1.2  # of the variance, for so small an ensemble is too narrow along some direction
CORRELATED_SIGHTINGS = 8.0  # taken to share a pose's error. It sets their weights, not the covariance claimed

_SUM = np.dtype(
    [
        ("weight", "f8", (3, 3)),
        ("mean", "f8", 3),
        ("weighted_errors", "f8", (3, ENSEMBLE_SIZE)),  # the weighted sum of the error ensembles
        ("noise", "f8", (3, 3)),  # the covariance of the weighted sum of the sensor's noise
        ("covariance", "f8", (3, 3)),  # of the mean
        ("count", "i8"),
    ]
)
_TRIAL = SEGMENTS  # the place of the sum that may become a segment


class Summary(NamedTuple):
    """One robot's estimate of one landmark, with its error ensemble."""

    mean: Array
    covariance: Array
    errors: Array
    observations: int


class Segments:
    """One robot's summaries of one landmark.

    Sightings that contradict the current summary start another segment, so a sensor that breaks spoils no old one.
    """

    def __init__(self) -> None:
        self._sums = np.zeros(SEGMENTS + 1, _SUM)
        self._current = -1

    def add(self, measurements: Records, index: int, tolerance: float) -> tuple[int, bool]:
        """Add a sighting. Return the segment that took it (-1 while it is on trial), and whether that has changed."""
        segment, count = _take(self._sums, measurements, index, tolerance**2)
        if segment < 0 or count < FIRM:
            return segment, False
        is_news, self._current = segment != self._current, segment
        return segment, is_news

    def observations(self) -> int:
        return int(self._sums["count"][:SEGMENTS].sum())

    def most_seen(self) -> int:
        return int(self._sums["count"][:SEGMENTS].argmax())

    def summary(self, segment: int) -> Summary:
        one = self._sums[segment]
        errors = ENSEMBLE_INFLATION**0.5 * times(inverted(one["weight"]), one["weighted_errors"])
        return Summary(one["mean"].copy(), one["covariance"].copy(), errors, int(one["count"]))


@exact_kernel
def _take(sums: Records, measurements: Records, index: int, slack: float) -> tuple[int, int]:
    measurement, trial = measurements[index], sums[_TRIAL]
    total = summed(measurement.noise, measurement.pose_covariance, 1.0)
    chosen, nearest, least_seen = -1, GATE_CHI2, 0
    for segment in range(SEGMENTS):
        one = sums[segment]
        distance = mahalanobis_squared(measurement.place, total, one.mean, one.covariance, slack)
        least_seen = segment if one.count < sums[least_seen].count else least_seen
        if one.count and distance < nearest:
            chosen, nearest = segment, distance
    if chosen >= 0 or not sums[0].count:
        trial.count, chosen = 0, max(chosen, 0)
        _add(sums[chosen], measurement)
        return chosen, sums[chosen].count

    if trial.count and mahalanobis_squared(measurement.place, total, trial.mean, trial.covariance, slack) >= GATE_CHI2:
        trial.count = 0
    _add(trial, measurement)
    if trial.count < FIRM:
        return -1, 0
    sums[least_seen] = trial
    trial.count = 0
    return least_seen, FIRM


@exact_kernel
def _add(one: Any, measurement: Any) -> None:
    """Add a measurement z to a running sum, where R is the sensor's covariance and C and E are the pose's.

    Wᵢ = (Rᵢ + CORRELATED_SIGHTINGS Cᵢ)⁻¹        S = (Σ Wᵢ)⁻¹        mean = S Σ Wᵢ zᵢ        E = S Σ Wᵢ Eᵢ
    covariance = S (Σ Wᵢ Rᵢ Wᵢ) S + ENSEMBLE_INFLATION E Eᵀ / ensemble size
    """
    if not one.count:
        for part in (one.weight, one.noise):
            accumulate(part, part, -1.0)
        accumulate(one.weighted_errors, one.weighted_errors, -1.0)
    weight = inverted(summed(measurement.noise, measurement.pose_covariance, CORRELATED_SIGHTINGS))
    accumulate(one.weight, weight, 1.0)
    accumulate(one.weighted_errors, times(weight, measurement.errors), 1.0)
    accumulate(one.noise, times(times(weight, measurement.noise), weight), 1.0)

    scale, away = inverted(one.weight), np.empty(3)
    for axis in range(3):
        one.mean[axis] = one.mean[axis] if one.count else measurement.place[axis]
        away[axis] = measurement.place[axis] - one.mean[axis]
    for axis, step in enumerate(applied(scale, applied(weight, away))):
        one.mean[axis] += step
    accumulate(one.covariance, one.covariance, -1.0)
    accumulate(one.covariance, times(times(scale, one.noise), scale), 1.0)
    accumulate(one.covariance, squared(times(scale, one.weighted_errors)), ENSEMBLE_INFLATION / ENSEMBLE_SIZE)
    one.count += 1
