"""Resamples the traced ranges to one value for each anchor and second, so that ranges taken in turn can be compared."""

from typing import NamedTuple

import numpy as np

from covey.fusion.diagnosis.signals.trace import DISTANCE, ESTIMATE, LINK, SIGMA, T
from covey.fusion.kernels.arrays import Array

MAX_EPOCHS = 60  # of a second each
MAX_ANCHORS = 12  # those heard most
MAX_GAP = 2.5  # s between two ranges, across which they are interpolated
DENSE = 0.55  # s between an anchor's ranges, up to which its noise can be told from the robot's motion
MIN_RANGES = 5
MIN_DIFFERENCES = 100  # to judge the noise by
OUTLIER_SIGMAS = 4.0
AVERAGED = 0.4  # the share of a range's variance that is left in an epoch
LASTING_SIGMA = 0.05  # m; no radio is better than this for long
_WITHIN = np.linspace(-0.4, 0.4, 5)  # s from an epoch's middle


class Epochs(NamedTuple):
    """The ranges to the anchors, second by second, oldest first."""

    t: Array
    links: list[int]
    anchors: Array
    """The stated place of each link's anchor."""
    ranges: Array
    """Epochs × links, with NaN where there is none."""
    guide: Array
    """The filter's estimate."""
    planar: bool
    stated_noise: float
    noise: float
    """The standard deviation of the white noise in one range, as measured; NaN if the ranges are too sparse."""

    @property
    def sigma(self) -> float:
        """The standard deviation of a healthy value in `ranges`."""
        return float(np.sqrt(AVERAGED * np.fmax(self.stated_noise, self.noise) ** 2 + LASTING_SIGMA**2))

    @property
    def dimensions(self) -> int:
        return 2 if self.planar else 3

    def last(self, count: int) -> "Epochs":
        return self._replace(t=self.t[-count:], ranges=self.ranges[-count:], guide=self.guide[-count:])

    def without(self, columns: list[int]) -> "Epochs":
        """Return these epochs as if some anchors had not been heard."""
        ranges = self.ranges.copy()
        ranges[:, columns] = np.nan
        return self._replace(ranges=ranges)


def resample(ranges: Array, steps: Array, anchors: Array, planar: bool) -> Epochs | None:
    """Make epochs of a trace's ranges and steps. Return None if there are too few."""
    if not len(ranges) or not len(steps):
        return None
    end = steps[-1, T] - 0.5
    ranges = ranges[ranges[:, T] > end - MAX_EPOCHS - MAX_GAP]
    counts = np.bincount(ranges[:, LINK].astype(int))
    links = sorted(
        link for link in np.argsort(-counts, kind="stable")[:MAX_ANCHORS].tolist() if counts[link] >= MIN_RANGES
    )
    if not links:
        return None
    t = end - np.arange(min(int(end - max(ranges[:, T].min(), steps[0, T]) + 0.6), MAX_EPOCHS))[::-1]
    series = [(own[:, T], own[:, DISTANCE]) for own in (ranges[ranges[:, LINK] == link] for link in links)]
    dense = [np.diff(times).clip(max=MAX_GAP).mean() < DENSE for times, _ in series]
    # A third difference has 20 times the variance of white noise, and next to nothing of the motion.
    thirds = np.concatenate([[], *(_third_differences(*own) for own, one in zip(series, dense, strict=True) if one)])
    noise = 1.4826 * _median(abs(thirds)) / np.sqrt(20) if len(thirds) >= MIN_DIFFERENCES else np.nan
    stated = _median(ranges[:, SIGMA])
    limit = OUTLIER_SIGMAS * np.fmax(stated, noise) + LASTING_SIGMA
    columns = [
        _column(t, times, _without_outliers(values, limit) if one else values)
        for (times, values), one in zip(series, dense, strict=True)
    ]
    if not np.isfinite(columns).any():
        return None
    guide = np.column_stack([np.interp(t, steps[:, T], axis) for axis in steps[:, ESTIMATE].T])
    return Epochs(t, links, anchors[links], np.column_stack(columns), guide, planar, stated, float(noise))


def _median(values: Array) -> float:
    """Return the upper median, in a tenth of the time that `np.median` takes."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _third_differences(times: Array, values: Array) -> Array:
    """Return those of ranges that came at even intervals, for in the others the motion does not cancel."""
    is_even = abs(np.diff(times, 3)) < 0.1 * (times[3:] - times[:-3])
    return np.asarray(np.diff(values, 3)[is_even])


def _without_outliers(values: Array, limit: float) -> Array:
    """Apply a Hampel filter: a value that is far from the median of the five about it gives way to that median."""
    about = np.clip(np.arange(len(values)), 2, len(values) - 3)[:, None] + np.arange(-2, 3)
    medians = np.sort(values[about])[:, 2]
    return np.where(abs(values - medians) > limit, medians, values)


def _column(t: Array, times: Array, values: Array) -> Array:
    means = np.interp(t[:, None] + _WITHIN, times, values).mean(axis=1)
    bounds = np.concatenate([[-np.inf], times, [np.inf]])
    gaps = (
        bounds[np.searchsorted(bounds, t + _WITHIN[-1] / 2)] - bounds[np.searchsorted(bounds, t + _WITHIN[0] / 2) - 1]
    )
    return np.where(gaps <= MAX_GAP, means, np.nan)
