"""Tells which ranges to believe, from all of a link's residuals, before and after each.

Each link is a hidden Markov chain of three states. A *clear* link has Gaussian noise, and now and then an outlier. A
*blocked* one (NLOS) reads long by an exponential amount. A *broken* one reads anything. The forward-backward algorithm
gives each range's probability of being a clear inlier, which is its weight. The states' shares are learnt with them
(expectation-maximisation), so a healthy run loses next to nothing.
"""

import math

import numpy as np
from scipy.special import ndtr

from covey.fusion.kernels.arrays import Array, Indices
from covey.fusion.kernels.compiled import kernel

DWELL_TIME = 4.0  # s for which a link tends to stay as it is
EXCESS = 1.0  # m by which a blocked link typically reads long, or
EXCESS_SIGMAS = 4.0  # this many sigmas if that is more
EVIDENCE_PERIOD = 0.2  # s; ranges that come faster than this share their errors, and count as one
FIRST_SHARES = (0.1, 0.01, 0.01)  # blocked, broken, outliers
MIN_SHARE, MAX_SHARES = 1e-3, (0.5, 0.2, 0.2)


class LinkStates:
    """Weighs ranges that are in order of link, and then of time."""

    def __init__(self, links: Indices, t: Array) -> None:
        gaps = np.where(np.diff(links, prepend=-1) == 0, np.diff(t, prepend=0.0), np.inf)
        self._staying = np.exp(-np.maximum(gaps, 1e-3) / DWELL_TIME)
        cells = np.unique(links + 1j * (t // EVIDENCE_PERIOD), return_inverse=True, return_counts=True)
        self._tempering = 1 / cells[2][cells[1]]
        self.shares = np.array(FIRST_SHARES)
        self.blocked = np.zeros(len(t))
        """Each range's probability of having come by a blocked path."""

    def weights(self, excess: Array, sigma: Array) -> Array:
        """`excess` is measured less predicted, and `sigma` its standard deviation on a clear link."""
        blocked, broken, outliers = self.shares
        scale = np.maximum(EXCESS, EXCESS_SIGMAS * sigma)
        anything = 1 / (math.pi * scale * (1 + (excess / scale) ** 2))
        inlier = (1 - outliers) * np.exp(-((excess / sigma) ** 2) / 2) / (sigma * math.sqrt(2 * math.pi))
        long = ndtr(excess / sigma - 1) * np.exp(-abs(excess) / scale) / scale
        likelihoods = np.column_stack([inlier, (1 - outliers) * long, anything])
        likelihoods[:, :2] += outliers * anything[:, None]
        shares = np.array([1 - blocked - broken, blocked, broken])
        states = _forward_backward(likelihoods ** self._tempering[:, None], self._staying, shares)

        weights, self.blocked = states[:, 0] * inlier / likelihoods[:, 0], states[:, 1]
        self.shares = np.clip([*states[:, 1:].mean(axis=0), (states[:, 0] - weights).mean()], MIN_SHARE, MAX_SHARES)
        return np.asarray(weights)


@kernel
def _forward_backward(likelihoods: Array, staying: Array, shares: Array) -> Array:
    """Return each step's posterior, for a chain that either stays in its state or draws one anew from `shares`."""
    steps, states = likelihoods.shape
    posterior, message = np.empty((steps, states)), shares.copy()
    for step in range(steps):
        total = 0.0
        for state in range(states):
            message[state] = (staying[step] * message[state] + (1 - staying[step]) * shares[state]) * likelihoods[
                step, state
            ]
            total += message[state]
        for state in range(states):
            message[state] /= total
            posterior[step, state] = message[state]
    for state in range(states):
        message[state] = 1.0
    for step in range(steps - 1, -1, -1):
        total = anew = 0.0
        for state in range(states):
            posterior[step, state] *= message[state]
            total += posterior[step, state]
            message[state] *= likelihoods[step, state]
            anew += shares[state] * message[state]
        for state in range(states):
            posterior[step, state] /= total
            message[state] = staying[step] * message[state] / anew + 1 - staying[step]
    return posterior
