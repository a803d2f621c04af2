"""The flip ambiguity: anchors in one plane (for a planar robot, one line) cannot tell a pose from its mirror image.

One filter would settle on a side by chance, and be sure of it. So a search that could end on either side is run as two
hypotheses, one on each. While both fit, the covariance covers them both. Neighbours, bearings or the robot's own turns
may later favour one, and then the other is dropped.
"""

import copy
import math
from typing import Any

import numpy as np

from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.pose_filter import GATE_SIGMAS, PoseFilter
from covey.fusion.filter.state import NO_READINGS, POSITION, Estimate, Motion, Readings
from covey.fusion.kernels.arrays import Array, Records

FLAT = 0.1  # the anchors' thinnest extent over their widest
STRADDLE_SIGMAS = 3.0  # from the posterior's mean to the plane
SAME_PLACE_CHI2 = 4.0  # the squared Mahalanobis distance between the hypotheses
DECISIVE = 20.0  # log-odds, for the evidence of the last FADING_TIME
DECISIVE_PRIOR = 5.0  # log-odds, for the stated start
FADING_TIME = 30.0  # s; without fading, the hypotheses' sampling noise would add up to a decision


def flat_plane(anchors: Array, planar: bool) -> tuple[Array, Array] | None:
    """Return a point and the normal of the plane that holds the anchors, if there is just one."""
    axes = 2 if planar else 3
    if len(anchors) < axes:
        return None
    centre = anchors.mean(axis=0)
    _, extents, directions = np.linalg.svd((anchors - centre)[:, :axes])
    if extents[-1] > FLAT * extents[0] or extents[-2] < 1e-3:
        return None
    normal = np.append(directions[-1], [0.0] * (3 - axes))
    return centre, normal * np.sign(normal[abs(normal).argmax()])


class FlipHypotheses:
    """Runs a filter on each side of the anchors' plane until a likelihood-ratio test decides between them."""

    def __init__(self, first: PoseFilter[Any], plane: tuple[Array, Array]) -> None:
        self._filters, (self._centre, self._normal) = [first], plane
        self._split_at = -1
        self._log_odds: float | None = None  # for the first hypothesis; None until both have found their places

    def step(self, motion: Motion, ranges: Records, readings: Readings = NO_READINGS) -> Estimate:
        if len(ranges):
            self._split(ranges)
        if len(self._filters) == 1:
            return self._filters[0].step(motion, ranges, readings)

        for hypothesis, side in zip(self._filters, (1, -1), strict=True):
            hypothesis.side = (self._centre, side * self._normal) if self._log_odds is None else None
        copies = ranges.copy(), copy.deepcopy(dict(readings))  # each hypothesis corrects them by its own calibration
        first, second = self._filters[0].step(motion, ranges, readings), self._filters[1].step(motion, *copies)
        winner = self._judge(motion.dt, first, second) if len(ranges) else None
        if winner is None:
            return _covering(first, second.position)
        self._filters = [self._filters[winner]]
        self._filters[0].side = None
        return (first, second)[winner]

    def calibration(self) -> dict[str, float]:
        return self._filters[0].calibration()

    def clouds(self) -> list[Cloud]:
        return [cloud for hypothesis in self._filters for cloud in hypothesis.clouds()]

    def errors(self) -> Array:
        first, *others = self._filters
        errors = first.errors()
        if others:
            errors[POSITION, ::2] += (others[0].posterior.position - first.posterior.position)[:, None]
        return errors

    def _split(self, ranges: Records) -> None:
        only, *others = self._filters
        if others or only.life_cycle.relocalisations == self._split_at:
            return
        only.place(ranges)
        self._split_at, self._log_odds = only.life_cycle.relocalisations, None
        spread = math.sqrt(self._normal @ only.posterior.covariance[POSITION, POSITION] @ self._normal)
        if abs((only.posterior.position - self._centre) @ self._normal) < STRADDLE_SIGMAS * spread:
            self._filters.append(copy.deepcopy(only))

    def _judge(self, dt: float, first: Estimate, second: Estimate) -> int | None:
        """Return the index of the hypothesis to keep, once there is reason to drop the other."""
        given_up = [hypothesis.life_cycle.relocalisations > self._split_at for hypothesis in self._filters]
        if any(given_up):
            return int(given_up[0])
        if self._log_odds is None and not all(hypothesis.located for hypothesis in self._filters):
            return None

        prior = self._filters[0].setup.prior
        if self._log_odds is None and not self._split_at:
            near, far = (np.sum((one.position - prior.position) ** 2) for one in (first, second))
            if abs(far - near) > 2 * DECISIVE_PRIOR * prior.position_sigma**2:
                return int(near > far)
        apart = first.position - second.position
        if apart @ np.linalg.solve(first.covariance + second.covariance, apart) < SAME_PLACE_CHI2:
            self._filters[0].pool(self._filters[1])
            return 0
        misfits = [_negative_log_likelihood(hypothesis.rows) for hypothesis in self._filters]
        self._log_odds = (self._log_odds or 0.0) * math.exp(-dt / FADING_TIME) + misfits[1] - misfits[0]
        return int(self._log_odds < 0) if abs(self._log_odds) > DECISIVE else None


def _negative_log_likelihood(rows: Records) -> float:
    """Return Σ r² / 2S, with the inflated noise in S, and with each outlier counted as if it lay on the gate."""
    variance = rows["innovation_variance"] - rows["variance"] + rows["inflated_variance"]
    return float((np.minimum(rows["residual"] ** 2, GATE_SIGMAS**2 * rows["innovation_variance"]) / variance).sum() / 2)


def _covering(estimate: Estimate, other: Array) -> Estimate:
    """Widen the estimate's covariances by d dᵀ / 2, for an even chance of being at `other`, which is d away."""
    apart, belief = other - estimate.position, estimate.belief
    spread = np.outer(apart, apart) / 2
    # By QR, for the sum of the two covariances can be too ill-conditioned to factor.
    upper = np.linalg.qr(np.vstack([belief.root.T, apart / math.sqrt(2)])).R
    root = np.ascontiguousarray(upper.T * np.sign(upper.diagonal()), dtype=np.float64)
    belief = belief._replace(root=root, errors=np.linalg.solve(root, belief.root @ belief.errors).astype(float))
    return estimate._replace(covariance=estimate.covariance + spread, belief=belief)
