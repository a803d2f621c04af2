"""3 × 3 matrices for the world model's kernels, which must give the same bits on every processor."""

import math

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.compiled import exact_kernel

SWEEPS = 6  # of Jacobi's method, which has then converged to rounding


@exact_kernel
def times(a: Array, b: Array) -> Array:
    result = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for j in range(b.shape[1]):
            for k in range(a.shape[1]):
                result[i, j] += a[i, k] * b[k, j]
    return result


@exact_kernel
def applied(matrix: Array, vector: Array) -> Array:
    result = np.empty(3)
    for i in range(3):
        result[i] = matrix[i, 0] * vector[0] + matrix[i, 1] * vector[1] + matrix[i, 2] * vector[2]
    return result


@exact_kernel
def squared(a: Array) -> Array:
    """Return a aᵀ."""
    result = np.zeros((3, 3))
    for i in range(3):
        for j in range(3):
            for k in range(a.shape[1]):
                result[i, j] += a[i, k] * a[j, k]
    return result


@exact_kernel
def accumulate(target: Array, other: Array, factor: float) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] += factor * other[i, j]


@exact_kernel
def summed(a: Array, b: Array, factor: float) -> Array:
    result = np.zeros((3, 3))
    accumulate(result, a, 1.0)
    accumulate(result, b, factor)
    return result


@exact_kernel
def eigen(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues, and its eigenvectors as columns."""
    rest, vectors = matrix.copy(), np.zeros((3, 3))
    vectors[0, 0] = vectors[1, 1] = vectors[2, 2] = 1.0
    for turn in range(3 * SWEEPS):
        p, q, r = turn % 3, (turn + 1) % 3, (turn + 2) % 3
        if abs(rest[p, q]) > 1e-100 * (abs(rest[p, p]) + abs(rest[q, q])):
            ratio = (rest[q, q] - rest[p, p]) / (2 * rest[p, q])
            tan = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(ratio * ratio + 1))
            cos = 1 / math.sqrt(tan * tan + 1)
            rest[p, p], rest[q, q] = rest[p, p] - tan * rest[p, q], rest[q, q] + tan * rest[p, q]
            with_p, with_q = cos * (rest[r, p] - tan * rest[r, q]), cos * (rest[r, q] + tan * rest[r, p])
            rest[p, q] = rest[q, p] = 0.0
            rest[r, p] = rest[p, r] = with_p
            rest[r, q] = rest[q, r] = with_q
            for row in vectors:
                row[p], row[q] = cos * (row[p] - tan * row[q]), cos * (row[q] + tan * row[p])
    values = np.empty(3)
    values[0], values[1], values[2] = rest[0, 0], rest[1, 1], rest[2, 2]
    return values, vectors


@exact_kernel
def rebuilt(values: Array, vectors: Array) -> Array:
    """Return V diag(values) Vᵀ."""
    result = np.zeros((3, 3))
    for i in range(3):
        for j in range(3):
            for k in range(3):
                result[i, j] += vectors[i, k] * vectors[j, k] * values[k]
    return result


@exact_kernel
def inverted(matrix: Array) -> Array:
    """Invert a symmetric positive definite matrix by its factors L D Lᵀ."""
    d0 = matrix[0, 0]
    l10, l20 = matrix[1, 0] / d0, matrix[2, 0] / d0
    d1 = matrix[1, 1] - l10 * matrix[1, 0]
    l21 = (matrix[2, 1] - l20 * matrix[1, 0]) / d1
    d2 = matrix[2, 2] - l20 * matrix[2, 0] - l21 * l21 * d1
    corner, result = l10 * l21 - l20, np.empty((3, 3))
    result[0, 0] = 1 / d0 + l10 * l10 / d1 + corner * corner / d2
    result[0, 1] = result[1, 0] = -l10 / d1 - corner * l21 / d2
    result[0, 2] = result[2, 0] = corner / d2
    result[1, 1] = 1 / d1 + l21 * l21 / d2
    result[1, 2] = result[2, 1] = -l21 / d2
    result[2, 2] = 1 / d2
    return result


@exact_kernel
def mahalanobis_squared(a: Array, of_a: Array, b: Array, of_b: Array, slack: float) -> float:
    """Return (a − b)ᵀ (of_a + of_b + slack I)⁻¹ (a − b), for two independent estimates and their covariances."""
    x, y, z = a[0] - b[0], a[1] - b[1], a[2] - b[2]
    d0, xy, xz = of_a[0, 0] + of_b[0, 0] + slack, of_a[1, 0] + of_b[1, 0], of_a[2, 0] + of_b[2, 0]
    d1, yz = of_a[1, 1] + of_b[1, 1] + slack - xy * xy / d0, of_a[2, 1] + of_b[2, 1] - xy * xz / d0
    d2 = of_a[2, 2] + of_b[2, 2] + slack - xz * xz / d0 - yz * yz / d1
    y -= x * xy / d0
    z -= x * xz / d0 + y * yz / d1
    return float(x * x / d0 + y * y / d1 + z * z / d2)
