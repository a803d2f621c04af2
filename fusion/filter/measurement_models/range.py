"""The range model: the distance from this node's antenna to a peer's, as a UWB radio measures it.

With l the antenna's lever arm, s the range scale, o the radio's offset and oᵢ that of anchor i:

    z = (1 + s) ‖peer − p − R(q) l‖ + o + oᵢ + the link's lasting error + noise

`lasting_errors/` follows that error, and learns the sizes of it and of the noise.
"""

import math

import numpy as np

from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.lasting_errors import links
from covey.fusion.filter.lasting_errors.common_causes import ANCHOR_OFFSET_SIGMA, OFFSET_SIGMA, SCALE_SIGMA
from covey.fusion.filter.lasting_errors.range_noise import RangeNoise
from covey.fusion.filter.lasting_errors.second_opinion import SecondOpinion, can_outvote
from covey.fusion.filter.measurement_models.interface import MeasurementModel, Step
from covey.fusion.filter.state import (
    ENSEMBLE_SIZE,
    LINEARISED,
    MIN_REACH,
    Health,
    Objection,
    ParameterGroup,
    Setup,
    State,
)
from covey.fusion.kernels.arrays import Array, Records, Singles
from covey.fusion.kernels.compiled import kernel, particle_kernel
from covey.fusion.kernels.particle_rows import BLOCK, body_axes, line_of_sight, single, singles
from covey.fusion.kernels.rotations import Quaternion, Triple, cross, dot, plus, put, rotate, scaled, triple

SCALE, OFFSET, ANCHOR_OFFSETS = 0, 1, 2  # places among the parameters
DELAYS = 0.3, 1.0  # of ANCHOR_OFFSET_SIGMA: for radios whose delays have been calibrated, and for others
MAX_CALIBRATED_ANCHORS = 16
BIASED_LOG_ODDS = 4.0  # radios whose errors are mostly bias are unlikely to have no offset and no scale error
NO_LEVER = 1e-12  # m; a lever arm that is only rounding


class RangeModel(MeasurementModel):
    """Fuses ranges to anchors and neighbours, and calibrates those that no neighbour has calibrated already."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.parameters = (
            ParameterGroup((SCALE_SIGMA,), ("range_scale",)),
            ParameterGroup((OFFSET_SIGMA,), ("range_offset",)),
            ParameterGroup((ANCHOR_OFFSET_SIGMA,) * min(len(setup.anchors), MAX_CALIBRATED_ANCHORS), shares=DELAYS),
        )
        self._dimensions, self._now, self._parameters = 2 if setup.planar else 3, 0.0, np.zeros(0)
        self._is_redundant = False
        self._links, self._noise, self._opinion = links.new_links(), RangeNoise(), SecondOpinion(self._dimensions)

    def correct(self, readings: Records, parameters: Array) -> None:
        _correct(readings, parameters)
        self._parameters = parameters

    def linearise(self, readings: Records, state: State) -> Records:
        scale = self._noise.white**2 + self._noise.bias**2 if self._is_redundant else max(self._noise.white**2, 1.0)
        return _linearise(readings, state.position, state.attitude, scale)

    def screen(self, rows: Records, readings: Records, step: Step) -> None:
        self._now, normals = step.now, step.normals.run(len(rows) * ENSEMBLE_SIZE)
        share, trust = self._noise.lasting_share(), float(self._opinion.trusts_calibration(step.now))
        # Among too few links a bias cannot be seen, so the noise is taken as white, and as no less than stated.
        self._is_redundant = can_outvote(self._links, readings, step.now, self._dimensions)
        self.overcounted = 0.0 if self._is_redundant else share
        share, can_blame = share * self._is_redundant, step.is_linear and self._is_redundant
        links.screen(self._links, rows, readings, *step[:3], can_blame, share, self._dimensions, normals, trust)

    def observe(self, rows: Records, readings: Records) -> None:
        corrections = _parameter_jacobian(rows, readings, self._parameters) @ self._parameters
        links.follow_fit(self._links, rows, readings, self.setup.planar, corrections)
        self._noise.observe(self._links, rows, readings, self._now)
        self.extra_log_odds = BIASED_LOG_ODDS * self._noise.lasting_share() * self._is_redundant

    def objection(self) -> Objection | None:
        return self._opinion.ask(self._links, self._noise, self._now)

    def hidden_covariance(self) -> Array | None:
        return self._opinion.covariance

    def restart(self) -> None:
        self._opinion.restart()
        links.clear_blame(self._links)

    def report(self, health: Health) -> None:
        own, told = self._links, health.links
        told["used"], told["blocked"], told["bias"] = own["used"], own["blocked"], own["level"]
        told["lasting_sigma"] = np.sqrt((own["blocked"] + own["displaced"]) * own["level"] ** 2 + own["own_variance"])
        health.range_noise_scale = self._noise.white
        health.link_bias_sigma = self._noise.bias * links.stated_sigma(own)

    def parameter_jacobian(self, rows: Records, readings: Records, parameters: Array) -> Array:
        return _parameter_jacobian(rows, readings, parameters)

    def weigh(self, cloud: Cloud, rows: Records, readings: Records, state: State) -> None:
        _weigh(cloud.particles, cloud.log_weights, cloud.position, readings, rows)


@kernel
def _correct(ranges: Records, parameters: Array) -> None:
    for measurement in ranges:
        if measurement.own or measurement.fixed:
            column = ANCHOR_OFFSETS + measurement.link
            offset = parameters[OFFSET] + (parameters[column] if column < len(parameters) else 0.0)
            measurement.distance = (measurement.distance - offset) / (1 + parameters[SCALE])


@kernel
def _linearise(ranges: Records, position: Triple, attitude: Quaternion, noise_scale: float) -> Records:
    """With u the unit vector to the peer, ∂h/∂p = −u and ∂h/∂θ = −(R l) × u."""
    rows = np.zeros(len(ranges), LINEARISED)
    for index, measurement in enumerate(ranges):
        row, arm = rows[index], rotate(attitude, triple(measurement.lever))
        line = plus(plus(measurement.peer, position, -1.0), arm, -1.0)
        reach = max(math.sqrt(dot(line, line)), MIN_REACH)
        row.source, row.has_peer, row.is_distance, row.reach, row.metres = index, True, True, reach, 1.0
        row.residual, row.noise = measurement.distance - reach, noise_scale * measurement.sigma**2
        put(row.jacobian, scaled(line, -1 / reach))
        put(row.jacobian[6:], cross(arm, row.jacobian))
    return rows


@kernel
def _parameter_jacobian(rows: Records, ranges: Records, parameters: Array) -> Array:
    jacobian, unscale = np.zeros((len(rows), len(parameters))), 1 / (1 + parameters[SCALE])
    for index, row in enumerate(rows):
        measurement = ranges[row.source]
        if measurement.own or measurement.fixed:
            jacobian[index, SCALE], jacobian[index, OFFSET] = unscale * row.reach, unscale
            if ANCHOR_OFFSETS + measurement.link < len(parameters):
                jacobian[index, ANCHOR_OFFSETS + measurement.link] = unscale
    return jacobian


@particle_kernel
def _weigh(particles: Singles, log_weights: Singles, origin: Array, ranges: Records, rows: Records) -> None:
    axes = body_axes(particles)
    for first in range(0, len(log_weights), BLOCK):
        block = range(np.uint64(first), np.uint64(min(first + BLOCK, len(log_weights))))
        for row in rows:
            measurement = ranges[row.source]
            peer, lever = singles(plus(measurement.peer, origin, -1.0)), singles(measurement.lever)
            distance, weight, cap = single(measurement.distance), single(row.weight), single(row.cap)
            if dot(lever, lever) < NO_LEVER**2:  # this is common, and saves half the work
                for i in block:
                    line = peer[0] - particles[0, i], peer[1] - particles[1, i], peer[2] - particles[2, i]
                    residual = distance - np.sqrt(dot(line, line))
                    log_weights[i] -= weight * min(residual * residual, cap)
            else:
                for i in block:
                    line = line_of_sight(particles, axes, i, peer, lever)
                    residual = distance - np.sqrt(dot(line, line))
                    log_weights[i] -= weight * min(residual * residual, cap)
