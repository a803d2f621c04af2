"""A decentralized error-state EKF, and what it needs where a Gaussian cannot be linearised.

Tracking is the linear step of `PoseFilter`, applied to the mean. Two things are not linear:

- A position that is uncertain beside the distances to the peers. It is found by multilateration.
- An attitude that is not known. Until multilateration has *aligned* the dead-reckoned track with the ranges, the filter
  leaves the attitude alone, and counts the displacement and the lever arms as noise.
"""

import math
from collections.abc import Sequence

import numpy as np

from covey.fusion.filter.ekf.gaussian import Gaussian, kalman_update
from covey.fusion.filter.ekf.multilateration import Multilateration
from covey.fusion.filter.ekf.window import RangeWindow
from covey.fusion.filter.measurement_models.interface import MeasurementModel
from covey.fusion.filter.motion_models.interface import MotionModel, Prediction
from covey.fusion.filter.pose_filter import CAUTIOUS_UPDATES, Batch, PoseFilter
from covey.fusion.filter.state import ATTITUDE, POSITION, RANGES, VELOCITY, Setup, State
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import quadratic
from covey.fusion.kernels.rotations import Quaternion, dot, scaled

ALIGNED_BELOW, UNALIGNED_ABOVE = 0.3, 0.7  # rad, the standard deviation about any one axis
COURSE_CORRELATION_TIME = 2.0  # s for which an unknown direction of travel is taken to last, at the least
SOLVE_AT_UPDATES = (CAUTIOUS_UPDATES // 2, CAUTIOUS_UPDATES - 1)  # of a search, even if it has become linear
SOLVE_PERIOD = 1.0  # s
# Once it is tracking, curvature adds at most this share to a range's variance. Otherwise a wide prior would discount
# the very ranges that could narrow it, and go on widening.
MAX_CURVATURE = 1.0
ALIGNMENT_INFLATION = 9.0  # on the position's covariance as the alignment's prior, for it holds the same ranges


class Ekf(PoseFilter[Gaussian]):
    """Holds the posterior as one Gaussian, and so costs less than particles once it is tracking."""

    def __init__(
        self, setup: Setup, random: np.random.Generator, motion: MotionModel, measurements: Sequence[MeasurementModel]
    ) -> None:
        self._random, self._window = random, RangeWindow(random)
        self._unaided = Gaussian(setup.planar)  # the search's prior, carried on by the motion alone
        self._aligned = self._is_linear = True
        self._must_solve, self._solved_at = False, -SOLVE_PERIOD
        super().__init__(setup, random, Gaussian(setup.planar), motion, measurements)

    def _scatter(self, centre: Array, sigma: float, attitude: Quaternion, attitude_sigma: float) -> None:
        for gaussian in (self.posterior, self._unaided):
            gaussian.scatter(centre, sigma, attitude, attitude_sigma)
        self._window.clear()
        self._aligned = True  # until the next prediction finds otherwise

    def _adapt_prediction(self, prediction: Prediction, state: State, sideways: float) -> Prediction:
        limit = UNALIGNED_ABOVE if self._aligned else ALIGNED_BELOW
        self._aligned = _widest_attitude_variance(prediction.transition, state.covariance) < limit**2
        if self._aligned and not self.life_cycle.is_searching:
            self._window.clear()
            return prediction
        self._window.advance(prediction, state)
        if not self._aligned:
            prediction = self._without_attitude(prediction, sideways)
        unaided, transition, noise_root = self._unaided, prediction.transition, prediction.noise_root
        unaided.position = unaided.position + prediction.displacement
        unaided.covariance = transition @ unaided.covariance @ transition.T + noise_root @ noise_root.T
        return prediction

    def _without_attitude(self, prediction: Prediction, sideways: float) -> Prediction:
        """Turn the share of the displacement d whose direction is unknown into noise:  share · d² τ / Δt."""
        dt, squared = prediction.dt, dot(prediction.displacement, prediction.displacement)
        unknown = min(sideways / squared, 1.0) if squared else 0.0
        lasting = max(COURSE_CORRELATION_TIME, 2 * self.life_cycle.since_fix, dt)
        transition, spread = prediction.transition.copy(), np.zeros((9, 3))
        transition[:6, ATTITUDE] = 0
        spread[POSITION] = np.diag(self.posterior.free[POSITION]) * (unknown * squared * lasting / dt) ** 0.5
        return prediction._replace(
            displacement=scaled(prediction.displacement, 1 - unknown),
            velocity=scaled(prediction.velocity, 1 - unknown),
            transition=transition,
            noise_root=np.hstack([prediction.noise_root, spread]),
            parameter_jacobian=np.zeros(prediction.parameter_jacobian.shape),
        )

    def _move(self, prediction: Prediction, prior: State) -> None:
        self.posterior.become(prior)

    def _check_linearity(self, rows: Records, prior: State) -> bool:
        limit = math.inf if self.life_cycle.is_searching else MAX_CURVATURE
        self._is_linear = _allow_for_curvature(rows, prior.covariance, self._aligned, limit)
        return self._is_linear

    def _correct(self, rows: Records, batches: list[Batch], prior: State, gain: Array, jacobian: Array) -> None:
        searching = self.life_cycle.is_searching
        correction, covariance = kalman_update(rows, prior.covariance, gain, jacobian)
        if self._is_linear or not searching:
            self.posterior.shift(correction)
            self.posterior.covariance = covariance
        ranges = next((batch.readings for batch in batches if batch.model.reads == RANGES), None)
        if ranges is None or (self._aligned and not searching):
            return

        self._window.add(ranges)
        self._must_solve = searching and (self._must_solve or not self._is_linear)
        is_due = self._now - self._solved_at >= SOLVE_PERIOD
        is_early = self._updates in SOLVE_AT_UPDATES or (self._updates < CAUTIOUS_UPDATES and not self._is_linear)
        if self._must_solve and (is_early or is_due):
            self._locate()
        elif not self._aligned and is_due and self._can_align(rows, ranges):
            self._align()

    def _can_align(self, rows: Records, ranges: Records) -> bool:
        """A robot that stands learns nothing of its attitude from distances."""
        return bool(not rows["is_distance"].all() or self._window.extent() > ranges["sigma"].min())

    def _locate(self) -> None:
        """Replace the position by one from the window alone. The last solution of a search takes in all its ranges."""
        prior = self._unaided.state()._replace(attitude=self.posterior.attitude)
        if solution := self._solve(prior):
            self._adopt(solution, POSITION)
            self.posterior.position = np.array(solution.position)
            self._must_solve = self._updates < SOLVE_AT_UPDATES[-1]
            self._adopt_attitude(solution)

    def _align(self) -> None:
        prior = self.posterior.state()
        if solution := self._solve(prior._replace(covariance=ALIGNMENT_INFLATION * prior.covariance)):
            self._adopt_attitude(solution)

    def _solve(self, prior: State) -> State | None:
        self._solved_at, unknowns = self._now, self.posterior.free.copy()
        unknowns[VELOCITY], unknowns[ATTITUDE] = 0, unknowns[ATTITUDE] * (not self._aligned)
        models = [model for model in self.measurement_models if model.reads == RANGES]
        return Multilateration(*self._window.gathered(), models, prior, unknowns).solve(self._random, self.side)

    def _adopt_attitude(self, solution: State) -> None:
        """Take the solution's attitude if it is known better than the present one."""
        axes = 6 + np.flatnonzero(self.posterior.free[ATTITUDE])
        new, old = (np.linalg.det(one.covariance[np.ix_(axes, axes)]) for one in (solution, self.posterior.state()))
        if not self._aligned and new < old:
            self._adopt(solution, ATTITUDE)
            self.posterior.attitude = solution.attitude
            self._ensemble.restart_attitude(self.posterior.covariance)

    def _adopt(self, solution: State, part: slice) -> None:
        """Take one part's covariance from the solution, as independent of the rest."""
        covariance = self.posterior.covariance.copy()
        covariance[part] = covariance[:, part] = 0
        covariance[part, part] = solution.covariance[part, part]
        self.posterior.covariance = covariance

    def _error_covariance(self) -> Array:
        """With no attitude, the ranges place the antenna, and the body may be on any side of it."""
        covariance, arm = super()._error_covariance(), self.motion_model.antenna
        if not self._aligned and any(arm):
            free = self.posterior.free[POSITION]
            covariance[POSITION, POSITION] += np.diag(free) * (np.square(arm) @ free)
        return covariance


@kernel
def _widest_attitude_variance(transition: Array, covariance: Array) -> float:
    widest = 0.0
    for axis in range(6, 9):
        widest = max(widest, quadratic(transition[axis], covariance))
    return widest


@kernel
def _allow_for_curvature(rows: Records, prior: Array, aligned: bool, limit: float) -> bool:
    """Add what the linearisation leaves out to each row's noise. Return whether most of the information is unharmed.

    Across a variance P⊥ at right angles to it, a range r grows by P⊥ / 2r, with a variance of twice that squared (as in
    a second-order EKF), up to `limit` times its own. An attitude that is not aligned counts as noise too.
    """
    spread, votes = prior[0, 0] + prior[1, 1] + prior[2, 2], 0.0
    for row in rows:
        added = 0.0
        if row.is_distance:
            bend = (spread - quadratic(row.jacobian[:3], prior[:3, :3])) / (2 * row.reach)
            votes += (1 if bend**2 < row.variance else -1) / row.inflated_variance
            added = min(2 * bend**2, limit * row.variance)
        if not aligned:
            added += quadratic(row.jacobian[6:], prior[6:, 6:])
            row.jacobian[6:] = 0
        row.variance += added
        row.independent_variance += added
        row.inflated_variance += added
    return votes >= 0
