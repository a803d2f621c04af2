"""The step, linearised at the cloud's mean.

The particles take motion and measurements as they are. This view of them serves all that goes on beside the particles:
how far to trust each measurement, the error ensemble, calibration, and noticing that the node is lost.
"""

import math

import numpy as np

from covey.fusion.filter.state import LINEARISED
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import (
    add,
    outer_product,
    product,
    quadratic,
    sandwich,
    solve_lower,
    square_root,
    transposed,
)
from covey.fusion.kernels.rotations import Quaternion, Triple, cross, dot, plus, put, quaternion, rotate, scaled, triple

MIN_REACH = 0.01  # m; two antennas in one place have no direction between them
ROUNDING = 1e-8
MAX_CORRELATION_TIME = 1000.0  # s


@kernel
def driven_step(dt: float, moved: Triple, sigmas: Array) -> tuple[Array, Array]:
    """The transition of an error, and the square root of the noise, for a robot that has `moved` by its command."""
    transition, noise_root = np.zeros((9, 9)), np.zeros((9, 6))
    for axis, unit in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
        transition[axis, axis] = transition[6 + axis, 6 + axis] = 1
        put(transition[axis, 6:], cross(moved, unit))
        put(transition[3 + axis, 6:], scaled(cross(moved, unit), 1 / dt))
        noise_root[axis, axis], noise_root[3 + axis, axis] = dt * sigmas[axis], sigmas[axis]
        noise_root[6 + axis, 3 + axis] = sigmas[3 + axis]
    return transition, noise_root


@kernel
def predicted(covariance: Array, transition: Array, noise_root: Array, dt: float) -> tuple[Array, float]:
    """The covariance after a step, and how long a position's error lasts: as long as steps take to add as much."""
    noise = outer_product(noise_root, noise_root)
    prior = add(sandwich(transition, covariance), noise, 1.0)
    before = after = least = 0.0
    for axis in range(3):
        before, after, least = before + covariance[axis, axis], after + prior[axis, axis], least + noise[axis, axis]
    return prior, min(dt * before / max(after - before, least, 1e-12), MAX_CORRELATION_TIME)


@kernel
def linearise(ranges: Records, position: Triple, attitude: Quaternion, bearing_noise: float) -> Records:
    """A LINEARISED for every range and every bearing."""
    rows = np.zeros(2 * len(ranges), LINEARISED)
    count = 0
    for index, measurement in enumerate(ranges):
        arm, to_peer = rotate(attitude, triple(measurement.lever)), plus(measurement.peer, position, -1.0)
        line = plus(to_peer, arm, -1.0)
        reach = max(math.sqrt(dot(line, line)), MIN_REACH)

        row, count = rows[count], count + 1
        row.source, row.reach, row.residual, row.noise = (
            index,
            reach,
            measurement.distance - reach,
            measurement.sigma**2,
        )
        put(row.jacobian, scaled(line, -1 / reach))
        put(row.jacobian[6:], cross(arm, row.jacobian))
        if math.isnan(measurement.bearing):
            continue

        row, count = rows[count], count + 1
        cos, sin = math.cos(measurement.bearing), math.sin(measurement.bearing)
        put(row.along, rotate(quaternion(measurement.attitude), (cos, sin, 0.0)))
        put(row.left, rotate(quaternion(measurement.attitude), (-sin, cos, 0.0)))
        along, left = rotate(attitude, triple(row.along)), rotate(attitude, triple(row.left))
        ahead, aside = dot(along, line), dot(left, line)
        slope = scaled(plus(scaled(left, ahead), along, -aside), 1 / (ahead**2 + aside**2 + MIN_REACH**2))
        row.source, row.reach, row.residual, row.noise = index, reach, -math.atan2(aside, ahead), bearing_noise**2
        row.is_bearing = True
        put(row.jacobian, scaled(slope, -1.0))
        put(row.jacobian[6:], cross(slope, to_peer))
    return rows[:count]


@kernel
def kalman_gain(rows: Records, prior: Array, gate_sigmas: float) -> tuple[Array, Array, bool]:
    """Gate the measurements. Returns their gain, their jacobian, and whether any passed."""
    jacobian, passed = np.empty((len(rows), 9)), False
    for index, row in enumerate(rows):
        put(jacobian[index], row.jacobian)
        row.innovation_variance = row.variance + quadratic(row.jacobian, prior)
        if row.residual**2 < gate_sigmas**2 * row.innovation_variance:
            row.precision, passed = 1 / row.inflated_variance, True

    # In units of the prior's square root, which stays accurate however wide the prior is, and may be singular.
    root, information = square_root(prior), np.zeros((9, 9))
    whitened = product(jacobian, root)
    for i in range(9):
        for j in range(i + 1):
            for index, row in enumerate(rows):
                information[i, j] += whitened[index, i] * row.precision * whitened[index, j]
        information[i, i] += 1 + ROUNDING * information[i, i]
    factor = transposed(solve_lower(square_root(information), transposed(root)))  # the posterior is factor factorᵀ
    gain = outer_product(factor, product(jacobian, factor))
    for index, row in enumerate(rows):
        for i in range(9):
            gain[i, index] *= row.precision
    return gain, jacobian, passed


@kernel
def relative_information(rows: Records, covariance: Array, gate_sigmas: float) -> tuple[float, float]:
    """The information in the measurements, in units of what a cloud of this covariance holds: as blurred for that
    cloud by `particles.weigh`, and whole."""
    blurred = whole = 1e-12
    for row in rows:
        spread = quadratic(row.jacobian, covariance)
        blurred += spread / (row.inflated_variance + max(spread / gate_sigmas**2 - row.variance, 0.0))
        whole += spread / row.inflated_variance
    return blurred, whole


@kernel
def circles_look_straight(rows: Records, covariance: Array) -> bool:
    """Whether, across the cloud, the circles about most peers bend by less than a range's error."""
    spread = covariance[0, 0] + covariance[1, 1] + covariance[2, 2]
    votes = 0
    for row in rows:
        if not row.is_bearing:
            votes += 1 if (spread / (2 * row.reach)) ** 2 < row.variance else -1
    return votes > 0


@kernel
def sideways_variance(transition: Array, covariance: Array) -> float:
    """What the doubt about the attitude adds to the position in one step."""
    total = 0.0
    for axis in range(3):
        total += quadratic(transition[axis, 6:], covariance[6:, 6:])
    return total
