"""The compiled loops. They stand in one file because numba's cache misses an edit to a callee in another.

Particles are a float32 array with one row per component: position (from a float64 origin), velocity, and a quaternion
x, y, z, w from the body to the navigation frame. A *deviation* is a particle as nine numbers: position, velocity, and
the turn in the navigation frame from a reference attitude, as four times its modified Rodrigues parameters. These
equal the rotation vector for small turns, and need no trigonometry.

Random numbers come as `table[starts[k] + i]` for the k-th draw of particle i; see `cloud.py`.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

Array = NDArray[np.float64]
Singles = NDArray[np.float32]
Indices = NDArray[np.int64]
Quaternion = tuple[Any, Any, Any, Any]
Triple = tuple[Any, Any, Any]

Function = TypeVar("Function", bound=Callable[..., Any])

# A bare literal would promote the arithmetic to float64.
ONE, QUARTER, FOUR, TINY = np.float32(1), np.float32(0.25), np.float32(4), np.float32(1e-12)


def kernel(function: Function) -> Function:
    return cast(Function, numba.njit(cache=True, fastmath=True, error_model="numpy")(function))


def shared(function: Function) -> Function:
    """Plain Python that the kernels can call too."""
    return cast(Function, register_jitable(fastmath=True, error_model="numpy", forceinline=True)(function))


@shared
def multiply(a: Quaternion, b: Quaternion) -> Quaternion:
    return (
        a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1],
        a[3] * b[1] - a[0] * b[2] + a[1] * b[3] + a[2] * b[0],
        a[3] * b[2] + a[0] * b[1] - a[1] * b[0] + a[2] * b[3],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


@shared
def inverse(q: Quaternion) -> Quaternion:
    return -q[0], -q[1], -q[2], q[3]


@shared
def rotate(q: Quaternion, v: Triple) -> Triple:
    x, y, z = q[1] * v[2] - q[2] * v[1], q[2] * v[0] - q[0] * v[2], q[0] * v[1] - q[1] * v[0]
    x, y, z = x + x, y + y, z + z
    return (
        v[0] + q[3] * x + q[1] * z - q[2] * y,
        v[1] + q[3] * y + q[2] * x - q[0] * z,
        v[2] + q[3] * z + q[0] * y - q[1] * x,
    )


@shared
def normalised(q: Quaternion) -> Quaternion:
    scale = ONE / np.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    return q[0] * scale, q[1] * scale, q[2] * scale, q[3] * scale


@shared
def from_deviation(x: Any, y: Any, z: Any) -> Quaternion:
    x, y, z = QUARTER * x, QUARTER * y, QUARTER * z
    squared = x * x + y * y + z * z
    scale = ONE / (ONE + squared)
    return (x + x) * scale, (y + y) * scale, (z + z) * scale, (ONE - squared) * scale


@shared
def from_rotation_vector(x: float, y: float, z: float) -> Quaternion:
    angle = math.sqrt(x * x + y * y + z * z)
    scale = math.sin(angle / 2) / angle if angle > 1e-9 else 0.5
    return x * scale, y * scale, z * scale, math.cos(angle / 2)


@shared
def attitude_of(particles: Singles, i: int) -> Quaternion:
    return particles[6, i], particles[7, i], particles[8, i], particles[9, i]


@shared
def draw(table: Singles, starts: Indices, first: int, sigma: Singles, i: int) -> Triple:
    at = np.uint64(i)  # unsigned, so that no check for a negative index is compiled in
    return (
        sigma[first] * table[np.uint64(starts[first]) + at],
        sigma[first + 1] * table[np.uint64(starts[first + 1]) + at],
        sigma[first + 2] * table[np.uint64(starts[first + 2]) + at],
    )


@kernel
def predict(
    particles: Singles, motion: Singles, dt: np.float32, lagged: bool, sigma: Singles, table: Singles, starts: Indices
) -> None:
    """`motion` is the step's mean body velocity and its turn. With `lagged`, the old velocity moves the particle."""
    velocity, turn = (motion[0], motion[1], motion[2]), (motion[3], motion[4], motion[5], motion[6])
    for i in range(particles.shape[1]):
        q = attitude_of(particles, i)
        v, noise = rotate(q, velocity), draw(table, starts, 0, sigma, i)
        for axis in range(3):
            new = v[axis] + noise[axis]
            particles[axis, i] += dt * (particles[3 + axis, i] if lagged else new)
            particles[3 + axis, i] = new
        noise = draw(table, starts, 3, sigma, i)
        q = normalised(multiply(multiply(q, turn), from_deviation(noise[0], noise[1], noise[2])))
        particles[6, i], particles[7, i], particles[8, i], particles[9, i] = q


@kernel
def body_axes(particles: Singles) -> Singles:
    """Each particle's rotation matrix, a row per element."""
    axes = np.empty((9, particles.shape[1]), np.float32)
    zero = np.float32(0)
    for i in range(particles.shape[1]):
        q = attitude_of(particles, i)
        axes[0, i], axes[3, i], axes[6, i] = rotate(q, (ONE, zero, zero))
        axes[1, i], axes[4, i], axes[7, i] = rotate(q, (zero, ONE, zero))
        axes[2, i], axes[5, i], axes[8, i] = rotate(q, (zero, zero, ONE))
    return axes


@shared
def line_to(particles: Singles, axes: Singles, i: int, peer: Triple, lever: Triple) -> Triple:
    """From particle i's antenna, which stands at `lever` in its body frame, to a peer."""
    return (
        peer[0] - particles[0, i] - axes[0, i] * lever[0] - axes[1, i] * lever[1] - axes[2, i] * lever[2],
        peer[1] - particles[1, i] - axes[3, i] * lever[0] - axes[4, i] * lever[1] - axes[5, i] * lever[2],
        peer[2] - particles[2, i] - axes[6, i] * lever[0] - axes[7, i] * lever[1] - axes[8, i] * lever[2],
    )


@kernel
def weigh_ranges(particles: Singles, axes: Singles, log_weights: Singles, rows: Singles) -> None:
    """A Gaussian with a flat tail. Each row: peer (3), lever (3), range, half the precision, the largest square."""
    for row in rows:
        peer, lever = (row[0], row[1], row[2]), (row[3], row[4], row[5])
        measured, weight, cap = row[6], row[7], row[8]
        for i in range(particles.shape[1]):
            x, y, z = line_to(particles, axes, i, peer, lever)
            residual = measured - np.sqrt(x * x + y * y + z * z)
            log_weights[i] -= weight * min(residual * residual, cap)


@kernel
def weigh_bearings(particles: Singles, axes: Singles, log_weights: Singles, rows: Singles) -> None:
    """As `weigh_ranges`, with the chord for the angle. For the range, a row has the body directions along the
    measured bearing (3) and to its left (3)."""
    for row in rows:
        peer, lever = (row[0], row[1], row[2]), (row[3], row[4], row[5])
        along, left = (row[6], row[7], row[8]), (row[9], row[10], row[11])
        weight, cap = row[12], row[13]
        for i in range(particles.shape[1]):
            x, y, z = line_to(particles, axes, i, peer, lever)
            body_x = axes[0, i] * x + axes[3, i] * y + axes[6, i] * z
            body_y = axes[1, i] * x + axes[4, i] * y + axes[7, i] * z
            body_z = axes[2, i] * x + axes[5, i] * y + axes[8, i] * z
            ahead = along[0] * body_x + along[1] * body_y + along[2] * body_z
            aside = left[0] * body_x + left[1] * body_y + left[2] * body_z
            scale = ONE / np.sqrt(ahead * ahead + aside * aside + TINY)
            ahead, aside = ahead * scale - ONE, aside * scale
            log_weights[i] -= weight * min(ahead * ahead + aside * aside, cap)


@kernel
def weigh_mapped(particles: Singles, axes: Singles, log_weights: Singles, rows: Singles) -> None:
    """The published likelihood. Each row: peer (3), lever (3), range, its variance, the peer's covariance (9)."""
    for row in rows:
        peer, lever = (row[0], row[1], row[2]), (row[3], row[4], row[5])
        measured, noise = row[6], row[7]
        xx, yy, zz, xy, xz, yz = row[8], row[12], row[16], row[9] + row[11], row[10] + row[14], row[13] + row[15]
        for i in range(particles.shape[1]):
            x, y, z = line_to(particles, axes, i, peer, lever)
            squared = x * x + y * y + z * z + TINY
            mapped = (xx * x * x + yy * y * y + zz * z * z + xy * x * y + xz * x * z + yz * y * z) / squared
            variance = noise + abs(mapped)
            residual = measured - np.sqrt(squared)
            log_weights[i] -= np.float32(0.5) * (residual * residual / variance + np.log(variance))


@kernel
def to_deviations(particles: Singles, reference: Singles, deviations: Singles) -> None:
    for row in range(6):
        for i in range(particles.shape[1]):
            deviations[row, i] = particles[row, i]
    back = inverse((reference[0], reference[1], reference[2], reference[3]))
    for i in range(particles.shape[1]):
        x, y, z, w = multiply(attitude_of(particles, i), back)
        scale = (FOUR if w >= 0 else -FOUR) / (ONE + abs(w))
        deviations[6, i], deviations[7, i], deviations[8, i] = x * scale, y * scale, z * scale


@kernel
def from_deviations(deviations: Singles, reference: Singles, particles: Singles) -> None:
    for row in range(6):
        for i in range(particles.shape[1]):
            particles[row, i] = deviations[row, i]
    base = (reference[0], reference[1], reference[2], reference[3])
    for i in range(particles.shape[1]):
        q = multiply(from_deviation(deviations[6, i], deviations[7, i], deviations[8, i]), base)
        particles[6, i], particles[7, i], particles[8, i], particles[9, i] = q


@kernel
def moments(deviations: Singles, weights: Singles) -> tuple[Array, Array]:
    """The weighted mean and covariance. Leaves `deviations` centred on the mean."""
    size, count = deviations.shape
    mean, covariance = np.empty(size), np.empty((size, size))
    for row in range(size):
        total = np.float32(0)
        for i in range(count):
            total += weights[i] * deviations[row, i]
        mean[row] = total
        for i in range(count):
            deviations[row, i] -= total
        for other in range(row + 1):
            total = np.float32(0)
            for i in range(count):
                total += weights[i] * deviations[row, i] * deviations[other, i]
            covariance[row, other] = covariance[other, row] = total
    return mean, covariance


@kernel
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


@kernel
def square_root(covariance: Array) -> Array:
    """Cholesky's factor, with a column of zeros where the matrix has no spread left."""
    size = len(covariance)
    root = np.zeros((size, size))
    for column in range(size):
        for row in range(column, size):
            rest = covariance[row, column]
            for k in range(column):
                rest -= root[row, k] * root[column, k]
            if row > column:
                root[row, column] = rest / root[column, column]
            elif rest > 1e-6 * covariance[row, row] and rest > 1e-30:
                root[row, row] = math.sqrt(rest)
            else:
                break
    return root


@kernel
def dead_reckon(gyro: Array, commands: Array, timeouts: Array, start: Array, times: Array) -> Array:
    """The track at the rising `times`, from `start`.

    A sample is (t, x, y, z), and holds until the next, unless that takes longer than its stream's timeout: then the
    stream is blind, and counts as zero. A point of the track is t, position (3), quaternion (4), and the distance and
    the angle that the last samples would have covered while blind.
    """
    track = np.empty((len(times), 10))
    t, x, y, z, blind_distance, blind_angle = start[0], start[1], start[2], start[3], start[8], start[9]
    q = (start[4], start[5], start[6], start[7])
    g = c = 0
    for index, goal in enumerate(times):
        while t < goal:
            g, w, blind_rate, gyro_until = held(gyro, g, t, times[-1], timeouts[0])
            c, u, blind_speed, command_until = held(commands, c, t, times[-1], timeouts[1])
            until = min(goal, gyro_until, command_until)
            dt, t = until - t, until
            half_turn = from_rotation_vector(w[0] * dt / 2, w[1] * dt / 2, w[2] * dt / 2)
            q = multiply(q, half_turn)
            v = rotate(q, u)
            q = multiply(q, half_turn)
            x, y, z = x + v[0] * dt, y + v[1] * dt, z + v[2] * dt
            blind_distance += blind_speed * dt
            blind_angle += blind_rate * dt
        q = normalised(q)
        for column, value in enumerate((t, x, y, z, q[0], q[1], q[2], q[3], blind_distance, blind_angle)):
            track[index, column] = value
    return track


@shared
def held(samples: Array, row: int, t: float, end: float, timeout: float) -> tuple[int, Triple, float, float]:
    """The row in force at `t`, its value, its size if the stream is blind, and until when all this holds."""
    while row + 1 < len(samples) and samples[row + 1, 0] <= t:
        row += 1
    until = samples[row + 1, 0] if row + 1 < len(samples) else end
    x, y, z = samples[row, 1], samples[row, 2], samples[row, 3]
    if until - samples[row, 0] > timeout:
        return row, (0.0, 0.0, 0.0), math.sqrt(x * x + y * y + z * z), until
    return row, (x, y, z), 0.0, until
