"""The one filter, into which a motion model and any number of measurement models are plugged.

Each step is linearised at the mean. That linear step serves covariance inflation, gating, the ensemble, calibration
and the innovation monitor, and so they work with every model. Subclasses differ only in how they hold the posterior.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from covey.fusion.filter import linear
from covey.fusion.filter.base_filter import AnyPosterior, BaseFilter
from covey.fusion.filter.calibration import Calibration
from covey.fusion.filter.ensemble import Ensemble
from covey.fusion.filter.inflation import inflate
from covey.fusion.filter.innovation_monitor import MAX_CHANNELS, RECENT, InnovationMonitor
from covey.fusion.filter.life_cycle import Event
from covey.fusion.filter.measurement_models.interface import MeasurementModel, Step
from covey.fusion.filter.motion_models.interface import MotionModel, Prediction
from covey.fusion.filter.reporting import report
from covey.fusion.filter.state import (
    ATTITUDE,
    LINEARISED,
    LINK_HEALTH,
    MAX_LINKS,
    NO_READINGS,
    POSITION,
    RANGES,
    Estimate,
    Health,
    Innovation,
    Motion,
    Objection,
    Readings,
    Setup,
    State,
    Status,
)
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.noise import NormalTable
from covey.fusion.kernels.rotations import IDENTITY, Quaternion, dot, multiply, plus

GATE_SIGMAS = 3.0  # an innovation beyond this is an outlier
CAUTIOUS_UPDATES = 8  # that a search takes at the least, so that no few outliers can decide it
KNOWN_COURSE = 0.3  # rad
ADRIFT = 0.9  # the share of its drift that the neighbours may have too, from which nothing holds a robot in place
MAX_GIVING_WAY, AGAIN_WITHIN = 0.75, 3.0  # m, s


class Batch(NamedTuple):
    """One model's part of a step. Its rows are a view of the step's."""

    model: MeasurementModel
    readings: Any
    rows: Records


class PoseFilter(BaseFilter[AnyPosterior], ABC):
    """Estimates one robot's pose, with a covariance that stays consistent when neighbours lean on each other."""

    def __init__(
        self,
        setup: Setup,
        random: np.random.Generator,
        posterior: AnyPosterior,
        motion_model: MotionModel,
        measurement_models: Sequence[MeasurementModel],
    ) -> None:
        super().__init__(setup, random, posterior, motion_model)
        self.measurement_models = list(measurement_models)
        *first_channels, channels = accumulate((model.channels for model in measurement_models), initial=0)
        if channels > MAX_CHANNELS:
            raise ValueError(f"the measurement models have {channels} channels, and at most {MAX_CHANNELS} fit")
        self._first_channel = dict(zip(measurement_models, first_channels, strict=True))
        models: list[MeasurementModel | MotionModel] = [*measurement_models, motion_model]
        self._calibration = Calibration({model: model.parameters for model in models})
        self._ensemble = Ensemble(posterior.covariance, random)
        self._monitor = InnovationMonitor()
        self._normals = NormalTable(random.spawn(1)[0])
        self._reported = posterior.covariance
        self._knows_course, self._adrift = True, False
        self._updates = 0  # since the search began
        self._now, self._gave_way_at = 0.0, -math.inf
        self.side: tuple[Array, Array] | None = None
        """A point and a normal: the side of a plane to which the search is held."""
        self.located = False
        """Whether the posterior is narrow beside the distances to the peers."""
        self.rows: Records = np.zeros(0, LINEARISED)
        """The linearised measurements of the last step that had any."""

    def step(self, motion: Motion, ranges: Records, readings: Readings = NO_READINGS) -> Estimate:
        """Predict by `motion`, then fuse `ranges` and the other models' `readings`, which are corrected in place."""
        posterior, life_cycle, ensemble = self.posterior, self.life_cycle, self._ensemble
        self._now += motion.dt
        life_cycle.advance(motion.dt)
        self.motion_model.compensate(ranges, posterior.velocity)
        self.place(ranges)
        if len(ranges) and life_cycle.status is Status.DEAD_RECKONING:
            sigma = math.sqrt(self._reported[POSITION, POSITION].trace())
            if sigma > ranges["distance"].max():  # it has drifted farther than its peers are away
                self._relocalise(sigma)

        prior, correlation_time = self._predict(motion)
        rows, batches = self._linearise({RANGES: ranges, **readings}, prior)
        if batches:
            self._update(rows, batches, ranges, prior, correlation_time)
        else:
            self._coast()

        extra_log_odds = ((model, model.extra_log_odds) for model in self.measurement_models)
        if (shift := self._calibration.revise(motion.dt, extra_log_odds)) is not None:
            posterior.shift(shift)
        if life_cycle.is_searching:  # a search is far from linear, so the posterior is the only measure of its error
            ensemble.restart(posterior.covariance)
        self._reported, correlation_time = self._calibration.widen(
            self._error_covariance(), correlation_time, self._adrift
        )
        antenna, status = self.motion_model.antenna, life_cycle.status
        estimate = report(posterior, self._reported, ensemble.perturbations, antenna, status, correlation_time)
        return self.motion_model.complete(estimate, posterior.covariance)

    def calibration(self) -> dict[str, float]:
        return self._calibration.summary()

    def health(self) -> Health:
        """Return what the models have learnt of blocked links, slip and the true noise."""
        health = Health(self._now, np.zeros(MAX_LINKS, LINK_HEALTH))
        health.links["used"] = -math.inf
        self.motion_model.report(health)
        for model in self.measurement_models:
            model.report(health)
        return health

    def errors(self) -> Array:
        return self._ensemble.perturbations + self._calibration.perturbations(self._lasting)

    def search_from(self, position: Array, sigma: float, attitude: Quaternion, attitude_sigma: float) -> None:
        """Start again about a pose that was found by other means."""
        self._start_again(position, sigma, attitude, attitude_sigma)
        self.life_cycle.handle(Event.MOVED)

    def _predict(self, motion: Motion) -> tuple[State, float]:
        """Return the prior, and the correlation time of its position's error."""
        state, model = self.posterior.state(), self.motion_model
        prediction = model.predict(state, motion, self._calibration.values_of[model])
        sideways = linear.sideways_variance(prediction.transition, state.covariance)
        self._knows_course = sideways <= KNOWN_COURSE**2 * dot(prediction.displacement, prediction.displacement)
        prediction = self._adapt_prediction(prediction, state, sideways)

        # The mean and covariance cost less to carry through the motion than to measure again on particles.
        transition, noise_root = prediction.transition, prediction.noise_root
        covariance, correlation_time = linear.predicted(state.covariance, transition, noise_root, motion.dt)
        position, attitude = plus(state.position, prediction.displacement), multiply(state.attitude, prediction.turn)
        prior = State(position, prediction.velocity, attitude, covariance)
        self._move(prediction, prior)
        self._ensemble.predict(transition, noise_root)
        self._calibration.predict(transition, model, prediction.parameter_jacobian)
        return prior, correlation_time

    def _linearise(self, readings: Readings, prior: State) -> tuple[Records, list[Batch]]:
        """Return all the models' rows in one array, and each model's part of it."""
        batches = []
        for model in self.measurement_models:
            if len(own := readings.get(model.reads, ())):
                model.correct(own, self._calibration.values_of[model])
                if len(rows := model.linearise(own, prior)):
                    if first := self._first_channel[model]:
                        rows["channel"] += first
                    batches.append(Batch(model, own, rows))
        if len(batches) < 2:
            return batches[0].rows if batches else self.rows[:0], batches
        ends = list(accumulate(len(batch.rows) for batch in batches))
        rows = np.empty(ends[-1], LINEARISED)
        for index, (batch, end) in enumerate(zip(batches, ends, strict=True)):
            part = rows[end - len(batch.rows) : end]
            part.view(np.uint8)[:] = batch.rows.view(np.uint8)  # NumPy is slow to copy records field by field
            batches[index] = batch._replace(rows=part)
        return rows, batches

    def _update(
        self, rows: Records, batches: list[Batch], ranges: Records, prior: State, correlation_time: float
    ) -> None:
        life_cycle, calibration = self.life_cycle, self._calibration
        self.rows = rows
        inflate(rows, ranges, prior.covariance, self._monitor.links, self._now, self.setup.velocity_noise)
        effect = calibration.effect_on(rows, self._parameter_jacobians(len(rows), batches))
        is_linear = self._check_linearity(rows, prior)
        gated_by = self._with_hidden(prior.covariance)
        step = Step(gated_by, self._now, correlation_time * self.motion_model.has_odometry, is_linear, self._normals)
        for batch in batches:
            batch.model.screen(batch.rows, batch.readings, step)
        gain, jacobian = linear.kalman_gain(rows, prior.covariance, GATE_SIGMAS, gated_by)

        fixing = [batch.rows for batch in batches if batch.model.fixes_position]
        self._updates += bool(fixing)
        self._correct(rows, batches, prior, gain, jacobian)
        fixed = any(map(linear.any_passed, fixing))
        if fixing:
            self.located = fixed and is_linear and self._updates >= CAUTIOUS_UPDATES
        converged = fixed and self.located and self._knows_course

        self._ensemble.update(rows, gain, jacobian)
        if shared := self._shared_drift(ranges):
            effect *= 1 - shared
        self._adrift = shared > (1 - ADRIFT if self._adrift else ADRIFT)
        learn = converged and not life_cycle.is_searching and not self._adrift
        calibration.update(rows, effect, gain, jacobian, learn)
        white_share = 1 - max(batch.model.overcounted for batch in batches)
        innovation = Innovation(*linear.innovation(rows, gain, jacobian, prior.covariance, white_share))
        is_tracking = self._knows_course and not life_cycle.is_searching
        if (shift := self.motion_model.observe(innovation if is_tracking else None)) is not None:
            self.posterior.shift(shift)
        linear.note_fit(rows, prior.position, self.posterior.position)
        for batch in batches:
            batch.model.observe(batch.rows, batch.readings)
        if fixed:
            life_cycle.handle(Event.FIX)
        if converged:
            life_cycle.handle(Event.CONVERGED)
        if miss := self._monitor.update(rows, ranges, self._now, life_cycle.since_fix):
            self._relocalise(miss)
        elif self.motion_model.is_contradicted():
            self._relocalise(math.hypot(*prior.velocity))  # a second's way
        for batch in batches:
            if not life_cycle.is_searching and (objection := batch.model.objection()):
                self._give_way(objection)

    def _shared_drift(self, ranges: Records) -> float:
        """Return how much of the drift from biases not yet learnt the neighbours may have too.

        Robots of one make have like biases. Once the anchors have fallen silent, a neighbour that is no surer of its
        place may be drifting the same way, and so agreeing with it proves nothing.
        """
        if not len(ranges) or not len(self.setup.anchors):
            return 0.0
        if self._now - self._monitor.links["used"][: len(self.setup.anchors)].max() < RECENT or ranges["fixed"].any():
            return 0.0
        surest = (ranges["peer_root"] ** 2).sum(axis=(1, 2)).min()
        return math.sqrt(min(surest / max(self._reported[POSITION, POSITION].trace(), 1e-12), 1.0))

    def _parameter_jacobians(self, count: int, batches: list[Batch]) -> Array:
        calibration = self._calibration
        jacobian, first = np.zeros((count, len(calibration.values))), 0
        for model, readings, rows in batches:
            if len(values := calibration.values_of[model]):
                own = model.parameter_jacobian(rows, readings, values)
                calibration.add_columns(jacobian[first : first + len(rows)], model, own)
            first += len(rows)
        return jacobian

    def _give_way(self, objection: Objection) -> None:
        """Go to the better place. The heading was fitted to the wrong one, so it is less certain too.

        After a long way, or a second one soon after the first, the heading cannot be believed at all, and it is lost.
        """
        posterior, is_again, self._gave_way_at = self.posterior, self._now - self._gave_way_at < AGAIN_WITHIN, self._now
        if is_again or math.hypot(*objection.shift) > max(MAX_GIVING_WAY, GATE_SIGMAS * objection.sigma):
            self._start_again(posterior.position + objection.shift, objection.sigma, IDENTITY, math.inf)
            self.life_cycle.handle(Event.CONTRADICTED)
            return
        attitude_sigma = math.sqrt(posterior.covariance.diagonal()[ATTITUDE].max() + (KNOWN_COURSE / 2) ** 2)
        self._scatter(posterior.position + objection.shift, objection.sigma, posterior.attitude, attitude_sigma)
        self._ensemble.restart(posterior.covariance)
        self.motion_model.observe(None)
        self._monitor.reset()
        if objection.to_calibration:
            self._calibration.forget()

    def _relocalise(self, miss: float) -> None:
        """Search again, with any attitude, over a region that is `miss` metres wider than the posterior."""
        sigma = math.sqrt(self.posterior.covariance[POSITION, POSITION].trace())
        self._start_again(self.posterior.position, miss + sigma, IDENTITY, math.inf)
        self.life_cycle.handle(Event.CONTRADICTED)

    def _start_again(self, position: Array, sigma: float, attitude: Quaternion, attitude_sigma: float) -> None:
        self._scatter(self._levelled(position), sigma, attitude, attitude_sigma)
        self._monitor.reset()
        for model in self.measurement_models:
            model.restart()
        self.motion_model.observe(None)
        self._calibration.forget()  # it may be the cause, or have learnt from a wrong pose
        self._updates = 0

    def _adapt_prediction(self, prediction: Prediction, state: State, sideways: float) -> Prediction:
        """Return the prediction in a form that the posterior can follow. `sideways` is the attitude's share of it."""
        return prediction

    def _check_linearity(self, rows: Records, prior: State) -> bool:
        """Return whether the measurements are nearly linear across the prior."""
        return linear.circles_look_straight(rows, prior.covariance)

    def _error_covariance(self) -> Array:
        """Return the covariance of the true error, apart from that of the calibration."""
        covariance = self._with_hidden(self._ensemble.covariance(self.posterior.covariance))
        for model in self.measurement_models:
            if (suspected := model.hidden_covariance()) is not None:
                covariance = covariance + suspected
        return covariance

    def _with_hidden(self, covariance: Array) -> Array:
        hidden = self.motion_model.hidden_covariance()
        return covariance if hidden is None else covariance + hidden

    def _coast(self) -> None:
        """Finish a step that has no measurements."""
        return

    @abstractmethod
    def _move(self, prediction: Prediction, prior: State) -> None:
        """Take the posterior through the motion, whose linear result is `prior`."""

    @abstractmethod
    def _correct(self, rows: Records, batches: list[Batch], prior: State, gain: Array, jacobian: Array) -> None:
        """Apply the measurements to the posterior. `gain` and `jacobian` are K and H of the linear step."""
