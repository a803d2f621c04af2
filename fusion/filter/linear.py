"""The algebra of the step, linearised at the mean.

The EKF is this step. Particles take the models as they are, but the linear step runs beside them for gating, likelihood
tempering, the ensemble and calibration.
"""

import numpy as np

from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import (
    add,
    inner,
    outer_product,
    product,
    quadratic,
    sandwich,
    solve_lower,
    square_root,
    transposed,
)
from covey.fusion.kernels.rotations import Triple, dot, plus, put

SET_ASIDE = 0.5  # the suspicion from which a row is not believed
ROUNDING = 1e-8
MAX_CORRELATION_TIME = 1000.0  # s


@kernel
def predicted(covariance: Array, transition: Array, noise_root: Array, dt: float) -> tuple[Array, float]:
    """Return the prior F P Fᵀ + G Gᵀ, and the correlation time of the position's error.

    That is how long such steps would take to add as much variance as there is:  τ = Δt tr P / (tr P⁻ − tr P).
    """
    noise = outer_product(noise_root, noise_root)
    prior = add(sandwich(transition, covariance), noise, 1.0)
    before = after = least = 0.0
    for axis in range(3):
        before, after, least = before + covariance[axis, axis], after + prior[axis, axis], least + noise[axis, axis]
    return prior, min(dt * before / max(after - before, least, 1e-12), MAX_CORRELATION_TIME)


@kernel
def kalman_gain(rows: Records, prior: Array, gate_sigmas: float, gated_by: Array) -> tuple[Array, Array]:
    """Gate each row by its NIS r² / S, and return K = (P⁻¹ + Hᵀ R⁻¹ H)⁻¹ Hᵀ R⁻¹ and H. An outlier's gain is zero.

    `gated_by` stands for P in S. It also covers what the motion model keeps out of P.
    """
    jacobian = np.empty((len(rows), 9))
    for index, row in enumerate(rows):
        put(jacobian[index], row.jacobian)
        row.innovation_variance = row.variance + quadratic(row.jacobian, gated_by)
        if row.residual**2 < gate_sigmas**2 * row.innovation_variance:
            row.precision = (1 - row.discount) / row.inflated_variance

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
    return gain, jacobian


@kernel
def innovation(
    rows: Records, gain: Array, jacobian: Array, prior: Array, white_share: float
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Return the fields of an Innovation, by S⁻¹ = R⁻¹ (I − H K). Fill in each row's `leverage`.

    The information and the pull count only by `white_share`.
    """
    kept, weighted, residuals = add(np.eye(9), product(gain, jacobian), -1.0), transposed(jacobian), np.empty(len(rows))
    for index, row in enumerate(rows):
        residuals[index], row.leverage = row.residual, inner(jacobian[index], gain[:, index])
        for i in range(9):
            weighted[i, index] *= row.precision * white_share
    weighted, pull = product(transposed(kept), weighted), np.empty(9)
    correction, explained, left = np.empty(9), np.empty(9), np.empty(9)
    for i in range(9):
        pull[i] = inner(weighted[i], residuals)
        correction[i], left[i] = inner(gain[i], residuals), inner(kept[i], prior[i])
        explained[i] = prior[i, i] - left[i]
    return product(weighted, jacobian), pull, kept, correction, explained, left


@kernel
def note_fit(rows: Records, prior: Triple, posterior: Array) -> None:
    """Fill in each row's `fitted`, from the position before and after the update."""
    for row in rows:
        row.fitted = dot(row.jacobian, plus(posterior, prior, -1.0))


@kernel
def any_passed(rows: Records) -> bool:
    """Return whether any row has passed the gate, and has not been set aside."""
    passed = False
    for row in rows:
        passed = passed or (row.precision > 0 and row.suspicion < SET_ASIDE)
    return passed


@kernel
def temper(rows: Records, covariance: Array, exponent: float, max_information: float, gate_sigmas: float) -> float:
    """Set each row's `weight` and `cap` for one pass of likelihood tempering. Return what is left of `exponent`.

    The likelihood is Gaussian out to the gate, and flat beyond. It is blurred until the gate is as wide as a cloud of
    this covariance, so that enough particles fall inside. Its information, Σ H P Hᵀ / R, is in units of what that cloud
    holds, and one pass adds at most `max_information`.
    """
    blurs = np.empty(len(rows))
    blurred = whole = 1e-12
    for index, row in enumerate(rows):
        spread = quadratic(row.jacobian, covariance)
        blurs[index] = max(spread / gate_sigmas**2 - row.variance, 0.0)
        blurred += (1 - row.discount) * spread / (row.inflated_variance + blurs[index])
        whole += (1 - row.discount) * spread / row.inflated_variance
    power = min(exponent * whole, max_information, blurred) / blurred
    for index, row in enumerate(rows):
        row.weight = (1 - row.discount) * power / 2 / (row.inflated_variance + blurs[index])
        row.cap = gate_sigmas**2 * (row.variance + blurs[index])
    return exponent - power * blurred / whole


@kernel
def circles_look_straight(rows: Records, covariance: Array) -> bool:
    """Return whether, across the prior, most range circles bend by less than a range's error:  tr P / 2r < σ."""
    spread = covariance[0, 0] + covariance[1, 1] + covariance[2, 2]
    votes = distances = 0
    for row in rows:
        if row.is_distance:
            votes += 1 if (spread / (2 * row.reach)) ** 2 < row.variance else -1
            distances += 1
    return votes > 0 or not distances


@kernel
def sideways_variance(transition: Array, covariance: Array) -> float:
    """Return the variance that the attitude's uncertainty adds to the position in one step."""
    total = 0.0
    for axis in range(3):
        total += quadratic(transition[axis, 6:], covariance[6:, 6:])
    return total
