"""Learns the rows' variances from their residuals, by Förstner's variance component estimation.

With r a row's whitened residual and n its redundancy, 1 − its leverage, each iteration rescales a group of rows:

    σ² ← σ² Σ r² / Σ n

A link may differ from the rest of its group, and is drawn towards it. r² / n is a row's chi² against all the others.
Where that is too large for a leg of a track or for a bearing, the row's own variance grows until it is not, which is
how slips, bumps and misread bearings are met.

A link's errors last. Its sums over some seconds then vary κ times as much as those of white noise (batch means), and
κ measurements count as one. Unknowns for the links' biases would say the same. But they leave the measurements'
fine detail to place the track, and on real radios that detail misleads.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from covey.fusion.kernels.arrays import Array, Indices, Records
from covey.fusion.smoothing.unknowns import Group, Rows

OUTLIER_CHI_SQUARED = 12.0
MIN_BATCH, BATCH = 1.0, 10.0  # s
FIXES_PER_BATCH = 2.0  # in the shorter batches, which weigh the measurements
MAX_CHANGE, MAX_INFLATION = 10.0, 1e10  # of a variance: in one iteration, and of one row in all
MIN_FACTOR, MAX_FACTOR = 0.02, 100.0  # of a stated sigma
SENSOR_PRIOR = 1.0  # the degrees of freedom that a stated sigma is worth
LINK_PRIOR, BATCH_PRIOR = 6.0, 20.0  # and those that a group's sigma and κ are worth for one link
SIGNIFICANCE = 0.05  # how often a group of calibrations that are truly zero is kept
SPIKE, UNSEEN = 1e-3, 0.2  # of its prior sigma: what is left to such a group in the solution, and in the covariance
OVER_RELAXATION = 1.5  # for the noise of the motion, which has little redundancy and would creep
MAD_TO_SIGMA = 1.4826

_IS_SENSOR = np.arange(len(Group)) < Group.RANGE_SCALE
_MEASURED = [Group.RANGE, Group.BEARING, Group.SIGHTING]
_MOTION = slice(Group.VELOCITY, Group.RANGE_SCALE)
# A radio's calibration is told from the track by fine detail too, so its prior narrows by these powers of κ.
_CAUTION = {Group.RANGE_SCALE: 0.5, Group.RADIO_SCALE: 0.5, Group.RANGE_OFFSET: 0.5, Group.RADIO_OFFSET: 1.0}


class NoiseModel:
    """Holds the variance of every row. The rows begin with measurements at the times `t`, the `ranges` first."""

    def __init__(self, blocks: Sequence[Rows], ranges: int, t: Array, axis_seconds: float) -> None:
        """`axis_seconds` is the tracks' total duration, times the number of their axes."""
        self._sigma, self._extra, labels = (np.concatenate(part) for part in zip(*(b[3:] for b in blocks), strict=True))
        members, self._members = np.unique(labels, return_inverse=True)
        self.groups, self._group_of, self._is_link = labels % len(Group), members % len(Group), members >= len(Group)
        self._may_slip = (np.arange(len(labels)) >= ranges) & _IS_SENSOR[self.groups] & (self.groups != Group.FIXED)
        self.links = np.unique(labels[: len(t)], return_inverse=True)[1]
        """Of the measurements. A link's distances and its angles count as two."""
        self._t, self._axis_seconds = t, axis_seconds

        self.factors, self._own = np.ones(len(Group)), np.ones(len(members))
        """What the stated sigmas of each group are multiplied by."""
        self.freedom: Records = np.zeros(len(Group))
        """The degrees of freedom on which each factor rests."""
        self.correlation = np.ones(len(Group))
        """κ over the long batches, for each group."""
        self.inflation = np.ones(len(labels))
        counts = np.bincount(self.groups, minlength=len(Group)).clip(1)
        self._threshold = chdtri(counts, SIGNIFICANCE) / counts
        self._link_correlation = self._lasting_correlation = np.ones(len(members))
        """Each link's κ: over the short batches, and over the long ones."""

    def begin(self, errors: Array) -> None:
        """Start the measurements' sigmas from their errors, so that a poor guess does not make outliers of them all."""
        for group in _MEASURED:
            if (own := self.groups == group).any():
                spread = MAD_TO_SIGMA * np.median(abs(errors / self._sigma)[own])
                self.factors[group] = np.clip(spread, MIN_FACTOR, MAX_FACTOR)
        excess = ((errors / self.sigmas()) ** 2 / OUTLIER_CHI_SQUARED).clip(1, MAX_INFLATION)
        self.inflation = np.where(self.groups == Group.BEARING, excess, 1.0)

    def sigmas(self) -> Array:
        """Return each row's sigma as it has been learnt, with no slip or blindness."""
        return np.asarray(self._sigma * self.factors[self.groups] * self._own[self._members])

    def variances(self) -> Array:
        """Return the variances of the white noise that would say as much as each row does."""
        return np.asarray(self.sigmas() ** 2 * self.inflation * self._link_correlation[self._members] + self._extra)

    def cautious_variances(self) -> Array:
        """Return the variances with the long batches' κ, and with room for calibrations that did not show."""
        widened = np.where(_IS_SENSOR, 1.0, np.maximum(UNSEEN * self._most() / self.factors, 1.0))
        lasting = (self._lasting_correlation / self._link_correlation).clip(1)
        return np.asarray(self.variances() * widened[self.groups] ** 2 * lasting[self._members])

    def lasting_sigmas(self) -> Array:
        """Return the part of each measurement's sigma that stays the same through a batch."""
        groups = self.groups[: len(self.links)]
        per_batch = np.bincount(groups) / np.bincount(groups[self._batches(BATCH)]).clip(1)
        correlation = self._lasting_correlation[self._members[: len(groups)]]
        share = ((correlation - 1) / per_batch[groups]).clip(0, 1)
        return np.asarray(np.sqrt(share) * self.sigmas()[: len(groups)])

    def learn(self, residuals: Array, of_white_noise: Array) -> float:
        """Take the whitened residuals, and samples of them. Return the largest change in a sensor's log sigma."""
        squares, redundancy = residuals**2 * self._link_correlation[self._members], np.mean(of_white_noise**2, axis=1)
        share = np.where(self.inflation > 1, 0.0, 1 - self._extra / self.variances())
        total, freedom = (np.bincount(self._members, share * one) for one in (squares, redundancy))
        self.freedom = np.bincount(self._group_of, freedom, len(Group))
        # What counts is κ over the time for which the motion model holds a track, between two independent fixes.
        measured = np.column_stack([residuals, of_white_noise])[: len(self.links)]
        batch = FIXES_PER_BATCH * self._axis_seconds / (self.freedom[_MOTION].sum() + 1e-9)
        self.correlation, self._lasting_correlation = self._correlations(measured, BATCH)
        self._link_correlation = self._correlations(measured, min(max(batch, MIN_BATCH), BATCH))[1]

        change = self._rescale(np.bincount(self._group_of, total, len(Group)))
        own = np.sqrt((total * (self._own / change[self._group_of]) ** 2 + LINK_PRIOR) / (freedom + LINK_PRIOR))
        self._own = np.where(self._is_link, own, 1.0)
        excess = (squares / (OUTLIER_CHI_SQUARED * redundancy + 1e-12)).clip(1 / MAX_CHANGE, MAX_CHANGE)
        self.inflation = np.where(self._may_slip, (self.inflation * excess).clip(1, MAX_INFLATION), 1.0)
        return float(abs(np.log(change[_IS_SENSOR])).max())

    def _rescale(self, pooled: Records) -> Array:
        """Take each group's Σ r², and return by how much its sigmas have changed."""
        of_sensor = (pooled + SENSOR_PRIOR / self.factors**2) / (self.freedom + SENSOR_PRIOR)
        # A calibration's prior shrinks to a spike unless its chi² is significant.
        ratio = np.where(_IS_SENSOR, of_sensor, pooled / (self._threshold * self.freedom + 1e-30))
        ratio[Group.FIXED], ratio[_MOTION] = 1, ratio[_MOTION] ** OVER_RELAXATION
        # Hardware whose errors last is not exactly calibrated either, whether or not that can be shown.
        slab = self._most() * (1 - 1 / self.correlation[Group.RANGE]) ** 2
        least = np.where(_IS_SENSOR, MIN_FACTOR, np.maximum(slab, SPIKE))
        factors = (self.factors * np.sqrt(ratio.clip(1 / MAX_CHANGE, MAX_CHANGE))).clip(least, self._most())
        change, self.factors = factors / self.factors, factors
        return np.asarray(change)

    def _most(self) -> Array:
        """Return each group's largest factor."""
        most = np.where(_IS_SENSOR, MAX_FACTOR, 1.0)
        for group, power in _CAUTION.items():
            most[group] = self.correlation[Group.RANGE] ** -power
        return most

    def _batches(self, length: float) -> Indices:
        return np.flatnonzero(np.diff(self.links + 1j * (self._t // length), prepend=-1))

    def _correlations(self, residuals: Array, length: float) -> tuple[Array, Array]:
        """Return κ by group and by link. The first column is the measurements' own, and the rest are white noise."""
        starts = self._batches(length)
        members, size = self._members[: len(residuals)], len(self._own)
        sums = np.add.reduceat(residuals, starts)
        each, summed = (
            [np.bincount(at, column, size) + 1e-12 for column in (rows[:, 0] ** 2, np.mean(rows[:, 1:] ** 2, axis=1))]
            for at, rows in ((members, residuals), (members[starts], sums))
        )
        ratios, batches = summed[0] / summed[1] * each[1] / each[0], np.bincount(members[starts], minlength=size)
        pooled = np.bincount(self._group_of, batches * ratios, len(Group))
        of_groups = (pooled / np.bincount(self._group_of, batches, len(Group)).clip(1)).clip(1)
        own = (batches * ratios + BATCH_PRIOR * of_groups[self._group_of]) / (batches + BATCH_PRIOR)
        # A link's own figure is rough, so it counts only as far as its group's shows that errors do last.
        return of_groups, 1 + (own - 1).clip(0) * (1 - 1 / of_groups[self._group_of])
