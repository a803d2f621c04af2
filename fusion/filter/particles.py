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
from covey.fusion.kernels.matrices import quadratic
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

# A bare literal would promote the arithmetic to float64.
single = np.float32
ZERO, HALF, ONE, FOUR, TINY = single(0), single(0.5), single(1), single(4), single(1e-12)

BLOCK = 512  # particles that fit a core's first cache, with their axes


@shared
def _singles(v: Any) -> Triple:
    return single(v[0]), single(v[1]), single(v[2])


@shared
def _single_quaternion(q: Quaternion) -> Quaternion:
    return single(q[0]), single(q[1]), single(q[2]), single(q[3])


@shared
def _attitude(particles: Singles, i: int) -> Quaternion:
    return particles[6, i], particles[7, i], particles[8, i], particles[9, i]


@particle_kernel
def predict(particles: Singles, dt: float, velocity: Triple, turn: Quaternion, noise: Singles, lagged: bool) -> None:
    """`noise` is on the velocity (3 rows) and the turn (3). With `lagged`, the old velocity moves the particle."""
    count, body_velocity, step = particles.shape[1], _singles(velocity), _single_quaternion(turn)
    if lagged:
        _advance(particles, dt)
    for i in range(count):
        v = rotate(_attitude(particles, i), body_velocity)
        particles[3, i], particles[4, i], particles[5, i] = v[0] + noise[0, i], v[1] + noise[1, i], v[2] + noise[2, i]
    if not lagged:
        _advance(particles, dt)
    for i in range(count):
        wobble = from_deviation((noise[3, i], noise[4, i], noise[5, i]), ONE)
        q = normalised(multiply(multiply(_attitude(particles, i), step), wobble))
        particles[6, i], particles[7, i], particles[8, i], particles[9, i] = q


@shared
def _advance(particles: Singles, dt: float) -> None:
    for axis in range(3):
        for i in range(particles.shape[1]):
            particles[axis, i] += single(dt) * particles[3 + axis, i]


@particle_kernel
def scaled_runs(table: Singles, places: Array, sigmas: Array, count: int) -> Singles:
    """Rows of normals from the table of `noise.py`. `places` lie from 0 to 1."""
    rows = np.empty((len(sigmas), count), np.float32)
    for row in range(len(sigmas)):
        run, sigma = table[int(places[row] * (len(table) - count)) :], single(sigmas[row])
        for i in range(count):
            rows[row, i] = sigma * run[i]
    return rows


@particle_kernel
def _body_axes(particles: Singles) -> Singles:
    """Each particle's x, y and z axes, three rows each."""
    axes = np.empty((9, particles.shape[1]), np.float32)
    for row, unit in ((0, (ONE, ZERO, ZERO)), (3, (ZERO, ONE, ZERO)), (6, (ZERO, ZERO, ONE))):
        x, y, z = axes[row], axes[row + 1], axes[row + 2]
        for i in range(particles.shape[1]):
            x[i], y[i], z[i] = rotate(_attitude(particles, i), unit)
    return axes


@shared
def _turned(axes: Singles, i: int, v: Triple) -> Triple:
    return (
        axes[0, i] * v[0] + axes[3, i] * v[1] + axes[6, i] * v[2],
        axes[1, i] * v[0] + axes[4, i] * v[1] + axes[7, i] * v[2],
        axes[2, i] * v[0] + axes[5, i] * v[1] + axes[8, i] * v[2],
    )


@shared
def _line(particles: Singles, axes: Singles, i: int, peer: Triple, lever: Triple) -> Triple:
    """From particle i's antenna to a peer."""
    x, y, z = _turned(axes, i, lever)
    return peer[0] - particles[0, i] - x, peer[1] - particles[1, i] - y, peer[2] - particles[2, i] - z


@particle_kernel
def weigh(
    particles: Singles,
    log_weights: Singles,
    origin: Array,
    covariance: Array,
    ranges: Records,
    rows: Records,
    power: float,
    gate_sigmas: float,
) -> None:
    """The likelihood, raised to `power`: a Gaussian whose tail is flat from `gate` standard deviations on.

    It is blurred until the gate is as wide as the cloud's own spread, so that enough particles fall inside. A
    bearing's residual is the chord, which stands in for the angle.
    """
    axes, blur = _body_axes(particles), np.empty(len(rows))
    for index, row in enumerate(rows):
        blur[index] = max(quadratic(row.jacobian, covariance) / gate_sigmas**2 - row.variance, 0.0)
    for first in range(0, len(log_weights), BLOCK):
        block = range(np.uint64(first), np.uint64(min(first + BLOCK, len(log_weights))))
        for index, row in enumerate(rows):
            measurement = ranges[row.source]
            weight, cap = (
                single(power / 2 / (row.inflated_variance + blur[index])),
                single(gate_sigmas**2 * (row.variance + blur[index])),
            )
            peer, lever = _singles(plus(measurement.peer, origin, -1.0)), _singles(measurement.lever)
            if row.is_bearing:
                along, left = _singles(row.along), _singles(row.left)
                for i in block:
                    line = _line(particles, axes, i, peer, lever)
                    ahead, aside = dot(_turned(axes, i, along), line), dot(_turned(axes, i, left), line)
                    scale = ONE / np.sqrt(ahead * ahead + aside * aside + TINY)
                    ahead, aside = ahead * scale - ONE, aside * scale
                    log_weights[i] -= weight * min(ahead * ahead + aside * aside, cap)
            else:
                distance = single(measurement.distance)
                for i in block:
                    line = _line(particles, axes, i, peer, lever)
                    residual = distance - np.sqrt(dot(line, line))
                    log_weights[i] -= weight * min(residual * residual, cap)


@particle_kernel
def weigh_as_published(particles: Singles, log_weights: Singles, origin: Array, ranges: Records) -> None:
    """A Gaussian whose variance is the sensor's plus the peer's, mapped on each particle's own line of sight."""
    axes = _body_axes(particles)
    for measurement in ranges:
        peer, lever = _singles(plus(measurement.peer, origin, -1.0)), _singles(measurement.lever)
        distance, noise, root = single(measurement.distance), single(measurement.sigma**2), measurement.peer_root
        first, second, third = _singles(root[:, 0]), _singles(root[:, 1]), _singles(root[:, 2])
        for i in range(len(log_weights)):
            line = _line(particles, axes, i, peer, lever)
            reach = np.sqrt(dot(line, line) + TINY)
            unit = scaled(line, ONE / reach)
            mapped = (dot(unit, first), dot(unit, second), dot(unit, third))
            variance, residual = noise + dot(mapped, mapped), distance - reach
            log_weights[i] -= HALF * (residual * residual / variance + _log(variance))


@shared
def _log(x: Any) -> Any:
    """From the exponent's bits and a series for the rest, which vectorises where the library's log does not."""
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
    """Returns the effective share of the particles."""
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
    """The particles as deviations from their mean, that mean, and their covariance. Centres their positions too."""
    count, back = len(weights), inverse(_single_quaternion(reference))
    deviations = np.empty((9, count), np.float32)
    for i in range(count):
        x, y, z, w = multiply(_attitude(particles, i), back)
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
    """Systematic resampling, with no branch to mispredict: mark where each parent's children end, then count marks."""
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
        particles[6, i], particles[7, i], particles[8, i], particles[9, i] = multiply(step, _attitude(particles, i))
