"""A robot's own running sums for one landmark. Each sighting goes into one of them, once.

A thousand sightings from one pose are not a thousand times the information. So the pose's likely errors are averaged
with the same weights as the sightings, and whatever part of them lasts stays in the summary.
"""

from typing import Any, NamedTuple

import numpy as np

from covey.fusion.filter.state import ENSEMBLE_SIZE
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import exact_kernel
from covey.fusion.world.consensus import GATE
from covey.fusion.world.ledger import SEGMENTS
from covey.fusion.world.small import accumulate, applied, distance_squared, inverted, squared, summed, times

FIRM = 3  # sightings that agree
FEW_MEMBERS = 1.2  # so few likely errors are too narrow along some direction, and their variance is widened by this
LASTING = 8.0  # sightings that are taken to share a pose's error. It sets their weights, not the covariance claimed

_SUM = np.dtype(
    [
        ("weight", "f8", (3, 3)),
        ("mean", "f8", 3),
        ("pulls", "f8", (3, ENSEMBLE_SIZE)),  # the weighted sum of the likely errors
        ("noise", "f8", (3, 3)),  # the covariance of the weighted sum of the sensor's noise
        ("covariance", "f8", (3, 3)),  # of the mean
        ("count", "i8"),
    ]
)
_TRIAL = SEGMENTS  # the place of the sum that may become a segment


class Summary(NamedTuple):
    mean: Array
    covariance: Array
    errors: Array
    observations: int


class Segments:
    """Sightings that contradict the robot's own summary start another, so a sensor that breaks spoils no old one."""

    def __init__(self) -> None:
        self._sums = np.zeros(SEGMENTS + 1, _SUM)
        self._current = -1

    def add(self, spots: Records, index: int, tolerance: float) -> tuple[int, bool]:
        """Returns the segment that took the sighting, or -1 while it is on trial, and whether that is news."""
        segment, count = _take(self._sums, spots, index, tolerance**2)
        if segment < 0 or count < FIRM:
            return segment, False
        is_news, self._current = segment != self._current, segment
        return segment, is_news

    def observations(self) -> int:
        return int(self._sums["count"][:SEGMENTS].sum())

    def summary(self, segment: int) -> Summary:
        one = self._sums[segment]
        errors = FEW_MEMBERS**0.5 * times(inverted(one["weight"]), one["pulls"])
        return Summary(one["mean"].copy(), one["covariance"].copy(), errors, int(one["count"]))


@exact_kernel
def _take(sums: Records, spots: Records, index: int, slack: float) -> tuple[int, int]:
    spot, trial = spots[index], sums[_TRIAL]
    unsure = summed(spot.noise, spot.doubt, 1.0)
    chosen, nearest, least_seen = -1, GATE, 0
    for segment in range(SEGMENTS):
        one = sums[segment]
        distance = distance_squared(spot.place, unsure, one.mean, one.covariance, slack)
        least_seen = segment if one.count < sums[least_seen].count else least_seen
        if one.count and distance < nearest:
            chosen, nearest = segment, distance
    if chosen >= 0 or not sums[0].count:
        trial.count, chosen = 0, max(chosen, 0)
        _add(sums[chosen], spot)
        return chosen, sums[chosen].count

    if trial.count and distance_squared(spot.place, unsure, trial.mean, trial.covariance, slack) >= GATE:
        trial.count = 0
    _add(trial, spot)
    if trial.count < FIRM:
        return -1, 0
    sums[least_seen] = trial
    trial.count = 0
    return least_seen, FIRM


@exact_kernel
def _add(one: Any, spot: Any) -> None:
    if not one.count:
        for part in (one.weight, one.noise):
            accumulate(part, part, -1.0)
        accumulate(one.pulls, one.pulls, -1.0)
    weight = inverted(summed(spot.noise, spot.doubt, LASTING))
    accumulate(one.weight, weight, 1.0)
    accumulate(one.pulls, times(weight, spot.errors), 1.0)
    accumulate(one.noise, times(times(weight, spot.noise), weight), 1.0)

    scale, away = inverted(one.weight), np.empty(3)
    for axis in range(3):
        one.mean[axis] = one.mean[axis] if one.count else spot.place[axis]
        away[axis] = spot.place[axis] - one.mean[axis]
    for axis, step in enumerate(applied(scale, applied(weight, away))):
        one.mean[axis] += step
    accumulate(one.covariance, one.covariance, -1.0)
    accumulate(one.covariance, times(times(scale, one.noise), scale), 1.0)
    accumulate(one.covariance, squared(times(scale, one.pulls)), FEW_MEMBERS / ENSEMBLE_SIZE)
    one.count += 1
