"""Learns how large a range's white noise and its lasting bias really are, as multiples of the stated noise.

The white noise shows in the difference between a link's successive residuals, from which any bias cancels. The bias
shows in the part of the links' levels m that no shift of the position explains, so poor odometry is not taken for it.
Its restricted likelihood, with W the levels' inverse variances and U their directions, is

    −2 log L = mᵀ W m − gᵀ N⁻¹ g − log |W| + log |N|        N = Uᵀ W U        g = Uᵀ W m

Both have a posterior on a grid. With too few links to tell, the stated noise that is not white counts as bias.
"""

import math

import numpy as np

from covey.fusion.filter.lasting_errors.links import BIAS_TIME, RECENT, SETTLED
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import solve_lower, square_root

PERIOD = 1.0  # s between estimates
FADING_TIME = 60.0  # s
MAX_LEVERAGE = 0.6  # a residual that the fit has mostly taken up says little of the noise
STATED_ODDS = 4.0  # the log-odds for the stated noise, against any one other
AS_STATED = 0.75, 1.25  # a white noise within these multiples is taken to be the stated one
BINS_PER_OCTAVE, OCTAVES_BELOW, OCTAVES_ABOVE = 2, 10, 5  # of the differences' histogram, about the stated noise
OUTLIER_DENSITY = 0.05  # in each bin
WHITE_SCALES = 2.0 ** np.arange(-4, 3.6, 0.25)
BIAS_SCALES = np.append(0.0, 2.0 ** np.arange(-3, 4.1, 0.5))
INLIER_SHARES = (0.95, 0.7, 0.4)  # of the differences, each of which needs two good ranges
LEAST_BIAS = 0.25  # of the stated noise that is not white, for some of a bias never shows in the residuals
MAX_EVIDENCE = 6.0  # the log-odds that one set of levels can give, so that a few wild ones do not decide


def _log_likelihoods() -> Array:
    """Return each bin's log-probability by inlier share and scale. Outliers are log-uniform above the noise."""
    edges = 2.0 ** (
        np.arange(1, BINS_PER_OCTAVE * (OCTAVES_BELOW + OCTAVES_ABOVE) + 1) / BINS_PER_OCTAVE - OCTAVES_BELOW
    )
    ratios = np.append(0, edges) / WHITE_SCALES[:, None]
    inliers = np.diff(np.vectorize(math.erf)(ratios / math.sqrt(2)))
    outliers = (ratios[:, 1:] > 2) * OUTLIER_DENSITY
    return np.log([share * inliers + (1 - share) * outliers + 1e-4 for share in INLIER_SHARES])


_LOG_LIKELIHOODS = _log_likelihoods()


class RangeNoise:
    """Holds `white` and `bias`, the two standard deviations in units of the stated one."""

    def __init__(self) -> None:
        self.white, self.bias, self.least_bias = 1.0, 0.0, 0.0
        self._histogram, self._bias_evidence = np.zeros(_LOG_LIKELIHOODS.shape[2]), np.zeros(len(BIAS_SCALES))
        self._estimated_at = 0.0

    def lasting_share(self) -> float:
        """Return the bias's share of a range's variance."""
        return self.bias**2 / (self.bias**2 + self.white**2)

    def observe(self, links: Records, rows: Records, ranges: Records, now: float) -> None:
        """Take in a step's residuals."""
        _count_differences(self._histogram, links, rows, ranges)
        if (elapsed := now - self._estimated_at) < PERIOD - 1e-6:
            return
        self._estimated_at, fade = now, math.exp(-elapsed / FADING_TIME)
        self._histogram *= fade
        fits = (_LOG_LIKELIHOODS @ self._histogram).max(axis=0) / 2  # each range is in two differences
        white = float(WHITE_SCALES[(fits + STATED_ODDS * (WHITE_SCALES == 1)).argmax()])
        self.white = 1.0 if AS_STATED[0] < white < AS_STATED[1] else white

        self._bias_evidence *= fade
        fits = _bias_likelihoods(links, now, BIAS_SCALES)
        self._bias_evidence += min(elapsed / BIAS_TIME, 1.0) * np.maximum(fits - fits.max(), -MAX_EVIDENCE)
        unexplained = math.sqrt(max(1 - self.white**2, 0.0))
        prior = -abs(np.log((BIAS_SCALES + 0.1) / (unexplained + 0.1))) * 3
        weights = np.exp((log := prior + self._bias_evidence) - log.max())
        self.least_bias = LEAST_BIAS * unexplained
        self.bias = max(float(weights @ BIAS_SCALES / weights.sum()), self.least_bias)

    def forget_bias(self) -> None:
        """Drop the evidence for a bias, which a wrong pose has given."""
        self._bias_evidence[:], self.bias = 0, self.least_bias


@kernel
def _count_differences(histogram: Array, links: Records, rows: Records, ranges: Records) -> None:
    for row in rows:
        link, end = links[ranges[row.source].link], int(ranges[row.source].own)
        residual, leverage = row.residual - row.fitted, row.leverage
        if not ranges[row.source].fixed and link.of_others > row.noise:  # the peer's own corrections would count
            leverage = 1.0
        if max(leverage, link.leverage[end]) < MAX_LEVERAGE and residual != link.residual[end]:
            size = abs(residual - link.residual[end]) / link.sigma / math.sqrt(2 - leverage - link.leverage[end])
            if size < 2**OCTAVES_ABOVE:
                histogram[max(int(BINS_PER_OCTAVE * (math.log2(size) + OCTAVES_BELOW)), 0) % len(histogram)] += 1
        link.residual[end], link.leverage[end] = residual, leverage


@kernel
def _bias_likelihoods(links: Records, now: float, scales: Array) -> Array:
    """Return the restricted log-likelihood of the clear links' levels, for each size of bias."""
    found, chosen = np.zeros(len(scales)), np.flatnonzero(now - links["used"] < RECENT)
    for at, scale in enumerate(scales):
        normal, pull = np.zeros((3, 3)), np.zeros((3, 1))
        for number in chosen:
            link = links[number]
            if link.count < SETTLED or link.blocked + link.displaced > 0.5:
                continue
            weight = 1 / (link.level_variance + link.of_others + (scale * link.sigma) ** 2)
            found[at] += (math.log(weight) - weight * link.level**2) / 2
            for i in range(3):
                pull[i, 0] += weight * link.direction[i] * link.level
                for j in range(3):
                    normal[i, j] += weight * link.direction[i] * link.direction[j]
        root = square_root(normal)
        explained = solve_lower(root, pull)
        for i in range(3):
            found[at] += explained[i, 0] ** 2 / 2 - (math.log(root[i, i]) if root[i, i] else 0.0)
    return found
