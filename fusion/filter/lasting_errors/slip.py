"""Notices wheels that slip, by interacting multiple models (IMM; Blom and Bar-Shalom, 1988).

The pose filter runs as if the wheels gripped. This second stage follows the error d that slip has left in it, and the
share s of the way that is being lost. With m the step's displacement, and n the pose filter's own white innovation:

    d ← F d − m (s − ŝ)        r = H d + n        d ← (I − K H) d

Its modes are firm ground, slippery ground on which the wheels grip, and slip. Firm ground is seldom left, so a robot
that has never slipped loses nothing to the model.
"""

import math

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import add, inner, product, quadratic, sandwich, solve_lower, square_root, transposed
from covey.fusion.kernels.rotations import Triple

FIRM, GRIPPING, SLIPPING = range(3)
RATES = np.array([[0, 0, 1 / 3000], [1 / 120, 0, 1 / 15], [0, 1 / 3, 0]])  # per second, from the row's mode
LOSS, LOSS_SIGMA = 0.5, 0.3  # of the way, as a slip begins
LOSS_DRIFT = 0.1  # per √s
MAX_LOSS = 1.4  # of the way; a robot that seems to lose more is going backwards, so its heading is wrong
ACTS_BELOW = 0.9  # the probability of firm ground, above which the pose is left alone
LOST = 9  # the place of s, after the error state d


class Slip:
    """Holds a probability for each mode, and a Gaussian over d and s."""

    def __init__(self) -> None:
        self.probabilities = np.array([1.0, 0.0, 0.0])
        self._means, self._covariances = np.zeros((3, 10)), np.zeros((3, 10, 10))
        self.covariance: Array = np.zeros((9, 9))
        """The mean of d dᵀ, which the pose's own covariance leaves out."""

    def restart(self) -> None:
        """Drop the error, for the pose is being searched for. What is known of the ground stays."""
        self._means[:, :LOST] = self._covariances[:, :LOST] = self._covariances[:, :, :LOST] = 0
        self.covariance = np.zeros((9, 9))
        if self.loss() > 1:
            self.probabilities, self._means[:, LOST] = np.array([1.0, 0.0, 0.0]), 0.0

    def loss(self) -> float:
        """Return ŝ, by which the next step should be shortened."""
        return 0.0 if self.probabilities[FIRM] > ACTS_BELOW else float(self.probabilities @ self._means[:, LOST])

    def predict(self, transition: Array, moved: Triple, loss: float, dt: float) -> None:
        self.covariance = _predict(self.probabilities, self._means, self._covariances, transition, moved, loss, dt)

    def update(self, information: Array, pull: Array, kept: Array) -> Array | None:
        """Take in Hᵀ S⁻¹ H, Hᵀ S⁻¹ r and I − K H. Return the deviation by which to move the pose, if any."""
        _update(self.probabilities, self._means, self._covariances, information, pull, kept)
        shift = None
        if self.probabilities[FIRM] <= ACTS_BELOW:
            shift = self.probabilities @ self._means[:, :LOST]
            self._means[:, :LOST] -= shift
        self.covariance = _second_moment(self.probabilities, self._means, self._covariances)
        return shift


@kernel
def _predict(
    probabilities: Array, means: Array, covariances: Array, transition: Array, moved: Triple, loss: float, dt: float
) -> Array:
    flows = np.empty((3, 3))
    for old in range(3):
        flows[old] = probabilities[old] * RATES[old] * min(dt, 1.0)
        flows[old, old] = probabilities[old] - flows[old].sum()
    step = np.eye(10)
    for i in range(9):
        step[i, LOST] = -moved[i] if i < 3 else -moved[i - 3] / dt if i < 6 else 0.0
        for j in range(9):
            step[i, j] = transition[i, j]

    old_means, old_covariances = means.copy(), covariances.copy()
    for new in range(3):
        probabilities[new], mean, square = flows[:, new].sum(), np.zeros((10, 1)), np.zeros((10, 10))
        for old in range(3):
            if flows[old, new] <= 0:
                continue
            weight, size = flows[old, new] / probabilities[new], 10 if old == new == SLIPPING else 9
            entering = old_means[old].copy()
            if size == 9:
                entering[LOST] = LOSS * (new == SLIPPING)
            if new == SLIPPING:
                square[LOST, LOST] += weight * (LOSS_SIGMA**2 if size == 9 else LOSS_DRIFT**2 * dt)
            for i in range(10):
                mean[i, 0] += weight * entering[i]
                for j in range(10):
                    spread = old_covariances[old, i, j] if max(i, j) < size else 0.0
                    square[i, j] += weight * (spread + entering[i] * entering[j])
        covariance = sandwich(step, add(square, product(mean, transposed(mean)), -1.0))
        for i in range(10):
            means[new, i] = inner(step[i], mean[:, 0]) - (step[i, LOST] * loss if i < LOST else 0.0)
            for j in range(10):
                covariances[new, i, j] = covariance[i, j]
    return _second_moment(probabilities, means, covariances)


@kernel
def _update(
    probabilities: Array, means: Array, covariances: Array, information: Array, pull: Array, kept: Array
) -> None:
    seen, step, likelihoods = np.zeros((10, 10)), np.eye(10), np.zeros(3)
    for i in range(9):
        for j in range(9):
            seen[i, j], step[i, j] = information[i, j], kept[i, j]
    for mode in range(3):
        mean, root = means[mode].copy(), transposed(square_root(covariances[mode]))
        normal = square_root(add(sandwich(root, seen), np.eye(10), 1.0))
        factor, left = solve_lower(normal, root), np.zeros(10)  # the posterior's covariance is factorᵀ factor
        for i in range(9):
            left[i] = pull[i] - inner(seen[i], mean)
        likelihoods[mode] = inner(pull, mean) - quadratic(mean, seen) / 2
        for k in range(10):
            along = inner(factor[k], left)
            likelihoods[mode] += along**2 / 2 - math.log(max(normal[k, k], 1.0))
            for i in range(10):
                mean[i] += factor[k, i] * along
        factor = product(step, transposed(factor))
        for i in range(10):
            means[mode, i] = inner(step[i], mean)
            for j in range(10):
                covariances[mode, i, j] = inner(factor[i], factor[j])
    best = likelihoods.max()
    for mode in range(3):
        probabilities[mode] *= math.exp(max(likelihoods[mode] - best, -30.0))
    total = probabilities.sum()
    for mode in range(3):
        probabilities[mode] /= total


@kernel
def _second_moment(probabilities: Array, means: Array, covariances: Array) -> Array:
    moment = np.zeros((9, 9))
    for mode in range(3):
        for i in range(9):
            for j in range(9):
                moment[i, j] += probabilities[mode] * (covariances[mode, i, j] + means[mode, i] * means[mode, j])
    return moment
