"""Turns the posterior, and what is known of its error, into the estimate that a node gives out."""

import math

import numpy as np

from covey.fusion.filter.posterior import Posterior
from covey.fusion.filter.state import Estimate, PositionBelief, Status
from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import product, sandwich, solve_lower, square_root
from covey.fusion.kernels.rotations import Triple, cross, put, rotate

MIN_SIGMA = 1e-3  # m; keeps a covariance invertible where a coordinate is given, as z is on a plane
ROUNDING = 1e-5  # of a variance, in float32 particles


def report(
    mean: Posterior, covariance: Array, perturbations: Array, antenna: Triple, status: Status, correlation_time: float
) -> Estimate:
    """Project the error state's `covariance` and `perturbations` on the body, and on the antenna for the neighbours.

    The antenna is at p + R l, so its error is δp + δθ × R l.
    """
    arm = rotate(mean.attitude, antenna)
    of_position, attitude_sigma, root, whitened = _project(covariance, perturbations, arm)
    belief = PositionBelief(
        mean.position + arm if any(arm) else mean.position, mean.velocity, root, whitened, correlation_time
    )
    return Estimate(mean.position, mean.attitude, mean.velocity, of_position, attitude_sigma, status, belief)


@kernel
def _project(covariance: Array, perturbations: Array, arm: Triple) -> tuple[Array, Array, Array, Array]:
    to_position, to_antenna, attitude_sigma = np.zeros((3, 9)), np.zeros((3, 9)), np.empty(3)
    for axis, unit in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
        to_position[axis, axis] = to_antenna[axis, axis] = 1
        put(to_antenna[axis, 6:], cross(arm, unit))
        attitude_sigma[axis] = min(math.sqrt(abs(covariance[6 + axis, 6 + axis])), math.pi)
    root = square_root(_invertible(sandwich(to_antenna, covariance)))
    whitened = solve_lower(root, product(to_antenna, perturbations))
    return _invertible(sandwich(to_position, covariance)), attitude_sigma, root, whitened


@kernel
def _invertible(covariance: Array) -> Array:
    for axis in range(3):
        covariance[axis, axis] += MIN_SIGMA**2 + ROUNDING * covariance[axis, axis]
    return covariance
