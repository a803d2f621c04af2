"""The kernels that touch every particle.

Particles are a float32 array with one row per component: position (from a float64 origin), velocity, and a quaternion.
As deviations, their turns from a reference attitude are four times the modified Rodrigues parameters, which equal the
rotation vector for small turns and need no trigonometry.

Each loop writes few rows, because the compiler vectorises only if it can check that they overlap with none it reads.
"""

from typing import Any

import numpy as np

from covey.fusion.kernels.arrays import Array, Indices, Records, Singles
from covey.fusion.kernels.compiled import particle_kernel, shared
from covey.fusion.kernels.particle_rows import (
    FOUR,
    HALF,
    ONE,
    TINY,
    ZERO,
    attitude_of,
    body_axes,
    line_of_sight,
    single,
    singles,
)
from covey.fusion.kernels.rotations import (
    Quaternion,
    Triple,
    dot,
    from_deviation,
    inverse,
    multiply,
    normalised,
    plus,
    rotate,
    scaled,
)


@shared
def _single_quaternion(q: Quaternion) -> Quaternion:
    return single(q[0]), single(q[1]), single(q[2]), single(q[3])


@particle_kernel
def predict(particles: Singles, dt: float, velocity: Triple, turn: Quaternion, noise: Singles, lagged: bool) -> None:
    """Move the particles by a body velocity and a turn, with `noise` on each (3 rows and 3).

    With `lagged`, the velocity of the step before moves the particle.
    """
    count, body_velocity, step = particles.shape[1], singles(velocity), _single_quaternion(turn)
    if lagged:
        _advance(particles, dt)
    for i in range(count):
        v = rotate(attitude_of(particles, i), body_velocity)
        particles[3, i], particles[4, i], particles[5, i] = v[0] + noise[0, i], v[1] + noise[1, i], v[2] + noise[2, i]
    if not lagged:
        _advance(particles, dt)
    for i in range(count):
        wobble = from_deviation((noise[3, i], noise[4, i], noise[5, i]), ONE)
        q = normalised(multiply(multiply(attitude_of(particles, i), step), wobble))
        particles[6, i], particles[7, i], particles[8, i], particles[9, i] = q


@shared
def _advance(particles: Singles, dt: float) -> None:
    for axis in range(3):
        for i in range(particles.shape[1]):
            particles[axis, i] += single(dt) * particles[3 + axis, i]


@particle_kernel
def scaled_runs(table: Singles, places: Array, sigmas: Array, count: int) -> Singles:
    """Return rows of normals from the table of `noise.py`. `places` lie from 0 to 1."""
    rows = np.empty((len(sigmas), count), np.float32)
    for row in range(len(sigmas)):
        run, sigma = table[int(places[row] * (len(table) - count)) :], single(sigmas[row])
        for i in range(count):
            rows[row, i] = sigma * run[i]
    return rows


@particle_kernel
def weigh_as_published(particles: Singles, log_weights: Singles, origin: Array, ranges: Records) -> None:
    """Apply a Gaussian likelihood of variance σ² + uᵀ C u, where u is each particle's own line of sight."""
    axes = body_axes(particles)
    for measurement in ranges:
        peer, lever = singles(plus(measurement.peer, origin, -1.0)), singles(measurement.lever)
        distance, noise, root = single(measurement.distance), single(measurement.sigma**2), measurement.peer_root
        first, second, third = singles(root[:, 0]), singles(root[:, 1]), singles(root[:, 2])
        for i in range(len(log_weights)):
            line = line_of_sight(particles, axes, i, peer, lever)
            reach = np.sqrt(dot(line, line) + TINY)
            unit = scaled(line, ONE / reach)
            mapped = (dot(unit, first), dot(unit, second), dot(unit, third))
            variance, residual = noise + dot(mapped, mapped), distance - reach
            log_weights[i] -= HALF * (residual * residual / variance + _log(variance))


@shared
def _log(x: Any) -> Any:
    """Return ln x from the exponent's bits and a series, which vectorises where the library's log does not."""
    bits = single(x).view(np.int32)
    mantissa = np.int32(bits & 0x007FFFFF | 0x3F800000).view(np.float32)
    ratio = (mantissa - ONE) / (mantissa + ONE)
    squared = ratio * ratio
    series = ONE + squared * (
        single(1 / 3) + squared * (single(1 / 5) + squared * (single(1 / 7) + squared / single(9)))
    )
    return single(np.int32((bits >> 23) - 127)) * single(np.log(2)) + (ratio + ratio) * series


@particle_kernel
def normalise(log_weights: Singles, weights: Singles) -> float:
    """Fill in `weights`, and return the effective sample size as a share of the particles."""
    top = log_weights[0]
    for value in log_weights:
        top = max(top, value)
    total = squares = ZERO
    for i in range(len(weights)):
        log_weights[i] = max(log_weights[i] - top, single(-40))  # arithmetic on denormal weights is slow
        # exp(x) as exp(x / 64) to the 64th power, which vectorises where the library's exp does not.
        x = log_weights[i] / single(64)
        weight = ONE + x * (ONE + x * (HALF + x * (single(1 / 6) + x * (single(1 / 24) + x * single(1 / 120)))))
        for _ in range(6):
            weight *= weight
        weights[i] = weight
        total += weight
        squares += weight * weight
    for i in range(len(weights)):
        weights[i] /= total
    return float(total) ** 2 / float(squares) / len(weights)


@particle_kernel
def moments(particles: Singles, weights: Singles, reference: Quaternion) -> tuple[Singles, Array, Array]:
    """Return the particles' deviations from their mean, that mean, and their covariance. Centre their positions."""
    count, back = len(weights), inverse(_single_quaternion(reference))
    deviations = np.empty((9, count), np.float32)
    for i in range(count):
        x, y, z, w = multiply(attitude_of(particles, i), back)
        scale = (FOUR if w >= 0 else -FOUR) / (ONE + abs(w))
        deviations[6, i], deviations[7, i], deviations[8, i] = x * scale, y * scale, z * scale

    mean, covariance = np.empty(9), np.empty((9, 9))
    for row in range(9):
        source, centred = particles[row] if row < 6 else deviations[row], deviations[row]
        total = ZERO
        for i in range(count):
            total += weights[i] * source[i]
        mean[row] = total
        for i in range(count):
            centred[i] = source[i] - total
        for i in range(count if row < 3 else 0):
            source[i] = centred[i]
        for other in range(row + 1):
            total = ZERO
            for i in range(count):
                total += weights[i] * centred[i] * deviations[other, i]
            covariance[row, other] = covariance[other, row] = total
    return deviations, mean, covariance


@particle_kernel
def systematic_choice(weights: Singles, offset: float) -> Indices:
    """Resample systematically, with no branch: mark where each parent's children end, and then count the marks."""
    count = len(weights)
    marks = np.zeros(count + 1, np.int64)
    reached = offset
    for i in range(count - 1):
        reached += np.float64(weights[i]) * count
        marks[min(int(reached), count)] += 1
    for i in range(1, count):
        marks[i] += marks[i - 1]
    return marks[:count]


@particle_kernel
def rebuild(
    particles: Singles,
    deviations: Singles,
    chosen: Indices,
    shrink: float,
    mixing: Array,
    normals: Singles,
    mean: Array,
    reference: Quaternion,
) -> None:
    """Make the particles anew, as `mean + shrink * deviations[chosen] + mixing @ normals`."""
    count, base = len(chosen), _single_quaternion(reference)
    for row in range(9):
        target, centre = particles[row], single(mean[row])
        for i in range(count):
            target[i] = centre + single(shrink) * deviations[row, np.uint64(chosen[i])]
        for column in range(row + 1):
            factor = single(mixing[row, column])
            for i in range(count if factor else 0):
                target[i] += factor * normals[column, i]
    for i in range(count):
        q = multiply(from_deviation((particles[6, i], particles[7, i], particles[8, i]), ONE), base)
        particles[6, i], particles[7, i], particles[8, i], particles[9, i] = q


@particle_kernel
def shift(particles: Singles, velocity: Triple, turn: Quaternion) -> None:
    step = _single_quaternion(turn)
    for axis in range(3):
        for i in range(particles.shape[1]):
            particles[3 + axis, i] += single(velocity[axis])
    for i in range(particles.shape[1]):
        particles[6, i], particles[7, i], particles[8, i], particles[9, i] = multiply(step, attitude_of(particles, i))
