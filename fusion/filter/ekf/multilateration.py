"""Robust multilateration: the pose that fits a window of measurements, from a prior too wide to be linearised.

Gauss-Newton with a Cauchy loss runs from several draws of the prior, each of which is also the prior mean of its own
run (randomised maximum likelihood). The runs that fit about as well as the best are samples of the posterior. If they
lie apart, as on a ring or at mirror images, the covariance covers them all.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from covey.fusion.filter.ekf.gaussian import UNIFORM_SIGMA
from covey.fusion.filter.measurement_models.interface import MeasurementModel
from covey.fusion.filter.pose_filter import GATE_SIGMAS
from covey.fusion.filter.state import ATTITUDE, POSITION, State
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.matrices import square_root
from covey.fusion.kernels.rotations import (
    Quaternion,
    from_deviation,
    inverse,
    multiply,
    normalised,
    quaternion,
    to_deviation,
    triple,
)

STARTS = 8
MAX_ITERATIONS = 25
ANNEALING = 0.8  # by which the loss narrows at each iteration, from the residuals' size down to the noise
CAUCHY_SIGMAS = 2.0
MIN_INLIERS = 0.3  # the share of the measurements that a solution must fit
AS_GOOD_CHI2 = 12.0  # by which a run's cost may exceed the best's
SCALE_ERROR = 0.02  # of a distance that is no outlier, for the calibration is not yet known
MIN_VARIANCE = 1e-9


class _Fit(NamedTuple):
    position: Array
    attitude: Quaternion
    covariance: Array
    cost: float
    inliers: float


class Multilateration:
    """One problem. `lever_variance` is from `RangeWindow.gathered`, and `axes` marks the unknowns of the error state.

    An attitude that is among the unknowns has a uniform prior.
    """

    def __init__(
        self, ranges: Records, lever_variance: Array, models: Sequence[MeasurementModel], prior: State, axes: Array
    ) -> None:
        self._ranges, self._models, self._prior, self._free = ranges, models, prior, axes
        self._axes, self._dimensions = np.flatnonzero(axes), int(axes[POSITION].sum())
        self._of_prior = prior.covariance[: self._dimensions, : self._dimensions]
        self._information = np.linalg.inv(self._of_prior + MIN_VARIANCE * np.eye(self._dimensions))
        of_peer = (ranges["peer_root"] ** 2).sum(axis=(1, 2)) / self._dimensions
        # A peer's error is common to all the ranges on its link. Dead reckoning's is a random walk, so only partly so.
        on_link = np.bincount(ranges["link"])[ranges["link"]]
        self._added = of_peer + lever_variance
        self._inflated = of_peer * on_link + lever_variance * np.sqrt(on_link)

    def solve(self, random: np.random.Generator, side: tuple[Array, Array] | None = None) -> State | None:
        """Return the posterior's mean and covariance, or None if no pose fits. `side` is a point and a normal."""
        fits = [self._descend(*start) for start in self._starts(random, side)]
        fits = [fit for fit in fits if fit.inliers >= MIN_INLIERS]
        if side is not None:
            fits = [fit for fit in fits if (fit.position - side[0]) @ side[1] >= 0] or fits
        if not fits:
            return None
        best = min(fits, key=lambda fit: fit.cost)
        fits = [fit for fit in fits if fit.cost < best.cost + AS_GOOD_CHI2]

        samples = np.zeros((len(fits), 9))
        for sample, fit in zip(samples, fits, strict=True):
            sample[POSITION] = fit.position - best.position
            sample[ATTITUDE] = to_deviation(multiply(fit.attitude, inverse(best.attitude)))
        mean = samples.mean(axis=0)
        covariance = (samples - mean).T @ (samples - mean) / len(fits)
        covariance[np.ix_(self._axes, self._axes)] += np.mean([fit.covariance for fit in fits], axis=0)
        attitude = multiply(from_deviation(mean[ATTITUDE].tolist()), best.attitude)
        return State(triple((best.position + mean[POSITION]).tolist()), self._prior.velocity, attitude, covariance)

    def _starts(self, random: np.random.Generator, side: tuple[Array, Array] | None) -> list[tuple[Array, Quaternion]]:
        """Draw positions in opposite pairs, with exactly the prior's mean and covariance."""
        unit = np.linalg.qr(random.standard_normal((STARTS // 2, 3))).Q * math.sqrt(STARTS // 2)
        offsets = unit @ square_root(self._prior.covariance)[POSITION, POSITION].T
        positions = self._prior.position + np.vstack([offsets, -offsets])
        if side is not None:
            positions -= 2 * np.minimum((positions - side[0]) @ side[1], 0)[:, None] * side[1]
        attitudes = [self._prior.attitude] * STARTS
        if self._free[ATTITUDE].any():
            turns = random.standard_normal((STARTS - 1, 4)) * [*self._free[ATTITUDE], 1]
            attitudes[1:] = [multiply(normalised(quaternion(turn)), attitudes[0]) for turn in turns.tolist()]
        return list(zip(positions, attitudes, strict=True))

    def _descend(self, start: Array, attitude: Quaternion) -> _Fit:
        """Iterate  (Hᵀ W H + P⁻¹ + damping) δ = Hᵀ W r + P⁻¹ (start − p),  with the Cauchy loss's weights in W."""
        position, size, step = start, self._dimensions, np.zeros(9)
        for iteration in range(MAX_ITERATIONS):
            state = self._prior._replace(position=triple(position.tolist()), attitude=attitude)
            residual, jacobian, metres, variance, inflated, reach = self._linearise(state)
            rank = int(MIN_INLIERS * len(residual))
            slack = np.partition(abs(residual) * metres, rank)[rank] * ANNEALING**iteration
            widening = (slack / metres) ** 2
            weights = 1 / ((inflated + widening) * (1 + residual**2 / (CAUCHY_SIGMAS**2 * (variance + widening))))
            noise = math.sqrt((variance * metres**2).min())
            if slack < noise:  # near the solution, outliers get no pull at all
                weights[residual**2 > GATE_SIGMAS**2 * (variance + widening)] = 0

            # A step may go as far as the range circles stay straight. That bounds the local covariance too.
            straight = max(reach, noise) * (noise + slack)
            normal = (jacobian.T * weights) @ jacobian
            normal += np.diag([1 / straight] * size + [1 / UNIFORM_SIGMA**2] * (len(self._axes) - size))
            normal[:size, :size] += self._information
            gradient = jacobian.T @ (weights * residual)
            gradient[:size] += self._information @ (start - position)[:size]
            covariance = np.linalg.inv(normal + np.diag(normal.diagonal()) * 1e-9)
            step[self._axes] = covariance @ gradient
            position = position + step[POSITION]
            attitude = multiply(from_deviation(step[ATTITUDE].tolist()), attitude)
            if slack < noise and step[self._axes] @ gradient < 0.1:
                break

        squares, offset = residual**2 / variance, (position - self._prior.position)[:size]
        shares = np.minimum(variance / inflated, 1.0)
        cost = np.minimum(squares, GATE_SIGMAS**2) @ shares + offset @ self._information @ offset
        return _Fit(position, attitude, covariance, float(cost), float(np.mean(squares < GATE_SIGMAS**2)))

    def _linearise(self, state: State) -> tuple[Array, Array, Array, Array, Array, float]:
        """Return the residuals, their Jacobian and `metres`, variances to gate and to weigh by, and the mean reach."""
        parts = [rows for model in self._models if len(rows := model.linearise(self._ranges, state))]
        residual, jacobian, metres, reach, noise, source = (
            np.concatenate([rows[field] for rows in parts])
            for field in ("residual", "jacobian", "metres", "reach", "noise", "source")
        )
        variance = noise + (self._added[source] + (SCALE_ERROR * reach) ** 2) / metres**2
        inflated = noise + self._inflated[source] / metres**2
        return residual, jacobian[:, self._axes], metres, variance, inflated, float(reach.mean())
