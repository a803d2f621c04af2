"""Learns the slow errors of the sensors while the filter runs, and only those that the data give evidence for.

This is Friedland's two-stage filter (IEEE Trans. Automatic Control, 1969). The particles run as if the calibration
were right; beside them runs the *sensitivity* of their error to each parameter, and from that the residuals add up to
information about the parameters.

The guard: each group of parameters is, before any data, more likely exactly zero than not. The estimate averages over
which groups are zero, by their evidence. Where a parameter cannot be observed, or is not needed, it stays at zero and
costs the pose nothing; where it is in doubt, that doubt widens the pose's covariance.
"""

import itertools
import math

import numpy as np

from covey.fusion.filter.slopes import downhill
from covey.fusion.filter.state import Motion
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import add, inner, product, quadratic, sandwich, solve_lower, square_root
from covey.fusion.kernels.rotations import Quaternion, Triple, dot, from_rotation_vector, multiply, rotate, scaled

# Places in the vector of parameters.
RANGE_SCALE, RANGE_OFFSET, SPEED_SCALE, SLOPE_SLIP, GYRO_BIAS, ANCHOR_OFFSETS = 0, 1, 2, 3, 4, 7
NAMES = ("range_scale", "range_offset", "speed_scale", "slope_slip", "gyro_bias_x", "gyro_bias_y", "gyro_bias_z")
MAX_ANCHORS = 16  # that get an offset of their own

# Each group's size if it is not zero, as one standard deviation.
RANGE_SCALE_SPREAD = 0.05
RANGE_OFFSET_SPREAD = 0.3  # m
SPEED_SCALE_SPREAD = 0.1
SLOPE_SLIP_SPREAD = 0.5  # the share of its speed at which a robot slides downhill, for each radian of slope
GYRO_BIAS_SPREAD = 0.01  # rad/s
ANCHOR_OFFSET_SPREAD = 0.1  # m; an uncalibrated antenna delay
MIN_SLOPE_SLIP = 0.005
MAX_SPREADS = 5.0  # past this the linear model has failed, and a scale could reach zero

CHANCE = 0.1  # that a group is not zero
FADING_TIME = 600.0  # s; evidence fades, because calibrations drift
PERIOD = 1.0  # s between estimates


class Calibration:
    def __init__(self, anchors: int, free: Array) -> None:
        # Soil that gives way on a slope does so on the flat too, so the two are one group.
        of_wheels = [SPEED_SCALE_SPREAD, SLOPE_SLIP_SPREAD]
        groups = [[RANGE_SCALE_SPREAD], [RANGE_OFFSET_SPREAD], of_wheels, [GYRO_BIAS_SPREAD] * 3]
        groups.append([ANCHOR_OFFSET_SPREAD] * min(anchors, MAX_ANCHORS))
        chosen = np.array(list(itertools.product([0, 1], repeat=len(groups))))
        self._spreads = np.repeat(chosen, [len(group) for group in groups], axis=1) * np.concatenate(groups)
        self._log_prior = chosen.sum(axis=1) * math.log(CHANCE / (1 - CHANCE))
        self._free = free
        self.forget()

    def forget(self) -> None:
        size = self._spreads.shape[1]
        self.sensitivity: Array = np.zeros((9, size))
        self._information, self._evidence = np.zeros((size, size)), np.zeros(size)
        self._age = self._since_estimate = 0.0
        self._estimate()

    def correct_motion(self, motion: Motion) -> tuple[Triple, Quaternion]:
        speed_scale, _, *bias = self.values[SPEED_SCALE:ANCHOR_OFFSETS].tolist()
        unbias = from_rotation_vector(scaled(bias, -motion.dt))
        return scaled(motion.displacement, 1 + speed_scale), multiply(motion.turn, unbias)

    def sliding(self, motion: Motion) -> float:
        """How far the step would take the robot downhill, for each radian of slope. Zero if too little to matter."""
        slip = self.values.item(SLOPE_SLIP)
        return slip * math.hypot(*motion.displacement) if abs(slip) > MIN_SLOPE_SLIP else 0.0

    def correct_ranges(self, ranges: Records) -> None:
        _correct_ranges(ranges, self.values)

    def predict(self, transition: Array, dt: float, displacement: Triple, attitude: Quaternion) -> None:
        self.sensitivity = _predict(self.sensitivity, transition, dt, displacement, attitude, self._free)

    def effect_on(self, rows: Records, ranges: Records) -> Array:
        """How an error in each parameter shows in each residual. Adds the doubt that follows to their variances."""
        return _effect_on(rows, ranges, self.sensitivity, self.values, self._unguarded)

    def update(self, rows: Records, effect: Array, gain: Array, jacobian: Array, learn: bool) -> None:
        _update(self.sensitivity, self._information, self._evidence, self.values, rows, effect, gain, jacobian, learn)

    def revise(self, dt: float) -> Array | None:
        """Now and then, estimate the parameters anew. Returns the deviation by which that moves the pose."""
        self._age += dt
        self._since_estimate += dt
        if self._since_estimate < PERIOD - dt / 2:
            return None
        fade = math.exp(-self._since_estimate / FADING_TIME)
        self._information *= fade
        self._evidence *= fade
        self._since_estimate, before = 0.0, self.values
        self._estimate()
        return self.sensitivity @ (self.values - before)

    def widen(self, covariance: Array, correlation_time: float) -> tuple[Array, float]:
        """Add the doubt about the parameters to a deviation's covariance, and to the time that its error lasts."""
        return covariance, _widen(
            covariance, correlation_time, self.sensitivity, self._covariance, min(self._age, FADING_TIME)
        )

    def perturbations(self, unit: Array) -> Array:
        """What the doubt about the parameters does to a deviation, for each column of the draws `unit`."""
        return self.sensitivity @ square_root(self._covariance) @ unit[: len(self.values)]

    def summary(self) -> dict[str, float]:
        return dict(zip(NAMES, self.values.tolist(), strict=False))

    def _estimate(self) -> None:
        # Whether a residual is wild is judged without the guard, or a large error could never show itself.
        self.values, self._covariance, self._unguarded = _averaged(
            self._information, self._evidence, self._spreads, self._log_prior
        )


@kernel
def _correct_ranges(ranges: Records, values: Array) -> None:
    for measurement in ranges:
        if measurement.own:
            column = ANCHOR_OFFSETS + measurement.link
            offset = values[RANGE_OFFSET] + (values[column] if column < len(values) else 0.0)
            measurement.distance = (measurement.distance - offset) / (1 + values[RANGE_SCALE])


@kernel
def _predict(
    sensitivity: Array, transition: Array, dt: float, displacement: Triple, attitude: Quaternion, free: Array
) -> Array:
    sensitivity = product(transition, sensitivity)
    moved = rotate(attitude, displacement)
    slid = scaled(downhill(attitude), math.sqrt(dot(moved, moved)))
    for axis, unit in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
        sensitivity[axis, SPEED_SCALE] += moved[axis]
        sensitivity[3 + axis, SPEED_SCALE] += moved[axis] / dt
        sensitivity[axis, SLOPE_SLIP] += slid[axis]
        sensitivity[3 + axis, SLOPE_SLIP] += slid[axis] / dt
        for row, part in enumerate(rotate(attitude, unit)):
            sensitivity[6 + row, GYRO_BIAS + axis] -= dt * part * free[6 + row]
    return sensitivity


@kernel
def _effect_on(rows: Records, ranges: Records, sensitivity: Array, values: Array, covariance: Array) -> Array:
    effect = np.zeros((len(rows), len(values)))
    for index, row in enumerate(rows):
        for part in range(9):
            for column in range(len(values)):
                effect[index, column] += row.jacobian[part] * sensitivity[part, column]
        measurement = ranges[row.source]
        if measurement.own and not row.is_bearing:
            direct = 1 / (1 + values[RANGE_SCALE])
            effect[index, RANGE_SCALE] += direct * row.reach
            effect[index, RANGE_OFFSET] += direct
            if ANCHOR_OFFSETS + measurement.link < len(values):
                effect[index, ANCHOR_OFFSETS + measurement.link] += direct
        row.variance += quadratic(effect[index], covariance)
    return effect


@kernel
def _update(
    sensitivity: Array,
    information: Array,
    evidence: Array,
    values: Array,
    rows: Records,
    effect: Array,
    gain: Array,
    jacobian: Array,
    learn: bool,
) -> None:
    taken_up = product(gain, effect)
    add(sensitivity, taken_up, -1.0)
    if not learn:
        return
    # What the pose did not take up, over the noise, equals the effect over the innovation's covariance.
    absorbed = product(jacobian, taken_up)
    for index, row in enumerate(rows):
        uncorrected = row.residual + inner(effect[index], values)
        for i in range(len(values)):
            left_over = (effect[index, i] - absorbed[index, i]) * row.precision
            evidence[i] += left_over * uncorrected
            for j in range(len(values)):
                information[i, j] += left_over * effect[index, j]


@kernel
def _averaged(information: Array, evidence: Array, spreads: Array, log_prior: Array) -> tuple[Array, Array, Array]:
    """The mean and covariance of the parameters, over all the hypotheses: each row of `spreads` is one.

    Then the covariance under the last hypothesis alone, in which no group is zero.
    """
    size = len(evidence)
    means, squares, log_odds = np.zeros(spreads.shape), np.zeros((len(spreads), size, size)), log_prior.copy()
    for h, spread in enumerate(spreads):
        scaled_information, scale = np.empty((size, size)), np.zeros((size, size))
        for i in range(size):
            scale[i, i] = spread[i]
            for j in range(size):
                scaled_information[i, j] = (i == j) + spread[i] * information[i, j] * spread[j]
        root = square_root(scaled_information)
        factor = solve_lower(root, scale)  # the covariance is factorᵀ factor
        for k in range(size):
            along = inner(factor[k], evidence)
            log_odds[h] += along**2 / 2 - math.log(max(root[k, k], 1.0))
            for i in range(k + 1):
                means[h, i] += factor[k, i] * along
                for j in range(k + 1):
                    squares[h, i, j] += factor[k, i] * factor[k, j]

    weights = np.exp(log_odds - log_odds.max())
    weights /= weights.sum()
    mean, covariance = product(weights.reshape(1, -1), means)[0], np.zeros((size, size))
    for h, weight in enumerate(weights):
        for i in range(size):
            for j in range(size):
                covariance[i, j] += weight * (squares[h, i, j] + (means[h, i] - mean[i]) * (means[h, j] - mean[j]))
    for i in range(size):
        mean[i] = min(max(mean[i], -MAX_SPREADS * spreads[-1, i]), MAX_SPREADS * spreads[-1, i])
    return mean, covariance, squares[-1]


@kernel
def _widen(covariance: Array, correlation_time: float, sensitivity: Array, of_parameters: Array, age: float) -> float:
    """An error of calibration lasts about as long as the evidence took to gather."""
    added = sandwich(sensitivity, of_parameters)
    add(covariance, added, 1.0)
    total = covariance[0, 0] + covariance[1, 1] + covariance[2, 2]
    share: float = (added[0, 0] + added[1, 1] + added[2, 2]) / max(total, 1e-30)
    return correlation_time + share * max(age - correlation_time, 0.0)
