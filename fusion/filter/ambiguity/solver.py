"""Fits the present pose to a window of ranges, from many starts, and so finds each pose that fits.

With z a range's or a bearing's residual in standard deviations, and w its weight, the cost is a Student-t loss with n
degrees of freedom, which reads as χ² for small residuals:

    cost = Σ w (n + 1) log(1 + z² / n) + the prior's χ²
"""

import math
from typing import NamedTuple

import numpy as np

from covey.fusion.filter.state import MIN_REACH
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel, shared
from covey.fusion.kernels.matrices import inner, product, solve_lower, square_root, transposed
from covey.fusion.kernels.rotations import (
    Quaternion,
    Triple,
    cross,
    dot,
    from_deviation,
    inverse,
    multiply,
    normalised,
    plus,
    put,
    quaternion,
    rotate,
    scaled,
    triple,
)

DEGREES_OF_FREEDOM = 4.0  # n
MAX_ITERATIONS = 30
ANNEALING = 0.6  # by which a start's slack narrows at each iteration
CONVERGED_CHI2 = 0.02
BEND_SIGMAS = 2.0  # by which a range circle may bend across one standard deviation of a fit

HYPOTHESIS = np.dtype(
    [
        ("position", "f8", 3),
        ("attitude", "f8", 4),
        ("slack", "f8"),  # m by which a start may miss the ranges, so that the loss does not yet discount them
        ("prior_draw", "f8", 3),  # sigmas by which the prior's mean is moved, so that the fits sample the posterior
        ("cost", "f8"),
        ("covariance", "f8", (6, 6)),  # of position and attitude, about this fit alone
    ],
    align=True,
)


class EarlierPose(NamedTuple):
    """What is known apart from the window. An infinite variance means nothing."""

    position: Triple
    """Where the robot was then."""
    place: Triple
    """The same point in the present body frame."""
    variance: float
    attitude: Quaternion
    """The present attitude, by dead reckoning from then."""
    attitude_variance: float


@kernel
def fit(hypotheses: Records, ranges: Records, prior: EarlierPose, free: Array, bearing_variance: float) -> None:
    """Take each hypothesis down to its own minimum by Gauss-Newton. `free` is 1 for each of the six unknown axes."""
    for one in hypotheses:
        position, attitude, slack = triple(one.position), quaternion(one.attitude), one.slack
        drawn = plus(prior.position, one.prior_draw, math.sqrt(prior.variance) if prior.variance < math.inf else 0.0)
        for _ in range(MAX_ITERATIONS):
            system, _, noise = _normal_equations(position, attitude, ranges, prior, drawn, slack, bearing_variance)
            step = product(_inverse(system, free), system[:, 6:].copy())[:, 0]
            position, attitude = plus(position, step), normalised(multiply(from_deviation(step[3:]), attitude))
            if slack < noise and inner(step, system[:, 6]) < CONVERGED_CHI2:
                break
            slack *= ANNEALING
        system, one.cost, _ = _normal_equations(
            position, attitude, ranges, prior, prior.position, 0.0, bearing_variance
        )
        put(one.position, position)
        put(one.attitude, attitude)
        covariance = _inverse(system, free)
        for axis in range(6):
            put(one.covariance[axis], covariance[axis])


@kernel
def _normal_equations(
    position: Triple,
    attitude: Quaternion,
    ranges: Records,
    prior: EarlierPose,
    prior_mean: Triple,
    slack: float,
    bearing_variance: float,
) -> tuple[Array, float, float]:
    """Return the lower half of Hᵀ W H with Hᵀ W r as a seventh column, the cost, and the least sigma of a range."""
    system, cost, noise, straight = np.zeros((6, 7)), 0.0, math.inf, math.inf
    for one in ranges:
        arm = rotate(attitude, triple(one.antenna))
        to_peer = plus(one.peer, position, -1.0)
        line = plus(to_peer, arm, -1.0)
        reach, variance = max(math.sqrt(dot(line, line)), MIN_REACH), one.variance + slack**2
        slope = scaled(line, -1 / reach)
        cost += _add_robustly(system, slope, cross(arm, slope), one.distance - reach, variance, one.weight)
        sigma = math.sqrt(variance)
        noise, straight = min(noise, one.variance), min(straight, 2 * BEND_SIGMAS * sigma * max(reach, sigma))
        if dot(one.along, one.along):
            along, left = rotate(attitude, triple(one.along)), rotate(attitude, triple(one.left))
            ahead, aside = dot(along, line), dot(left, line)
            slope = scaled(plus(scaled(left, ahead), along, -aside), 1 / (ahead**2 + aside**2 + MIN_REACH**2))
            variance = bearing_variance + one.turn_variance + (variance - one.noise) / reach**2
            residual = -math.atan2(aside, ahead)
            cost += _add_robustly(system, scaled(slope, -1.0), cross(slope, to_peer), residual, variance, one.weight)

    arm, turn = rotate(attitude, prior.place), multiply(prior.attitude, inverse(attitude))
    miss, angle = plus(plus(prior_mean, position, -1.0), arm, -1.0), scaled(turn, math.copysign(2.0, turn[3]))
    for axis, unit in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
        _add(system, unit, cross(arm, unit), miss[axis], 1 / prior.variance)
        _add(system, (0.0, 0.0, 0.0), unit, angle[axis], 1 / prior.attitude_variance)
        # A step, and a fit's own covariance, reach only as far as the range circles stay straight.
        system[axis, axis] += 1 / straight
        system[3 + axis, 3 + axis] += 3 / math.pi**2
    cost += dot(miss, miss) / prior.variance + dot(angle, angle) / prior.attitude_variance
    return system, cost, math.sqrt(noise)


@shared
def _add_robustly(system: Array, shift: Triple, turn: Triple, residual: float, variance: float, weight: float) -> float:
    """Add a measurement with the weight that the loss gives it, and return its cost."""
    spread, weight = 1 + residual**2 / (DEGREES_OF_FREEDOM * variance), weight * (DEGREES_OF_FREEDOM + 1)
    _add(system, shift, turn, residual, weight / (DEGREES_OF_FREEDOM * variance * spread))
    return weight * math.log(spread)


@kernel
def _add(system: Array, shift: Triple, turn: Triple, residual: float, precision: float) -> None:
    jacobian = shift + turn
    for i in range(6):
        weighted = precision * jacobian[i]
        system[i, 6] += weighted * residual
        for j in range(i + 1):
            system[i, j] += weighted * jacobian[j]


@kernel
def _inverse(system: Array, free: Array) -> Array:
    """Return the covariance, which is zero along the axes that are given."""
    normal = np.zeros((6, 6))
    for i in range(6):
        for j in range(i + 1):
            normal[i, j] = system[i, j] * free[i] * free[j]
        normal[i, i] *= 1 + 1e-8
    whitening = solve_lower(square_root(normal), np.eye(6))
    return product(transposed(whitening), whitening)
