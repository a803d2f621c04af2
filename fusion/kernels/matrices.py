"""Small dense matrices, for kernels. numba's own linear algebra takes seconds to compile."""

import math

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.compiled import kernel, shared


@shared
def inner(a: Array, b: Array) -> float:
    total = 0.0
    for index in range(len(a)):
        total += a[index] * b[index]
    return total


@shared
def quadratic(row: Array, matrix: Array) -> float:
    total = 0.0
    for i in range(len(row)):
        if row[i]:
            for j in range(len(row)):
                total += row[i] * matrix[i, j] * row[j]
    return total


@kernel
def product(a: Array, b: Array) -> Array:
    result = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            factor = a[i, k]
            if factor:
                for j in range(b.shape[1]):
                    result[i, j] += factor * b[k, j]
    return result


@kernel
def outer_product(a: Array, b: Array) -> Array:
    """Return a bᵀ."""
    result = np.empty((len(a), len(b)))
    for i in range(len(a)):
        for j in range(len(b)):
            result[i, j] = inner(a[i], b[j])
    return result


@kernel
def transposed(matrix: Array) -> Array:
    result = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@kernel
def sandwich(outer: Array, middle: Array) -> Array:
    """Return outer · middle · outerᵀ."""
    return outer_product(product(outer, middle), outer)


@kernel
def add(target: Array, other: Array, times: float) -> Array:
    """Add `times` · `other` to `target` in place, and return it."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] += times * other[i, j]
    return target


@kernel
def square_root(covariance: Array) -> Array:
    """Return the lower Cholesky factor, with a column of zeros where the matrix has no spread left."""
    size = len(covariance)
    root = np.zeros((size, size))
    for column in range(size):
        for row in range(column, size):
            rest = covariance[row, column]
            for k in range(column):
                rest -= root[row, k] * root[column, k]
            if row > column:
                root[row, column] = rest / root[column, column]
            elif rest > 1e-9 * covariance[row, row] and rest > 1e-30:
                root[row, row] = math.sqrt(rest)
            else:
                break
    return root


@kernel
def solve_lower(root: Array, right: Array) -> Array:
    """Return root⁻¹ · right, for a lower triangular root."""
    result = np.zeros(right.shape)
    for i in range(len(root)):
        for j in range(right.shape[1] if root[i, i] else 0):
            rest = right[i, j]
            for k in range(i):
                rest -= root[i, k] * result[k, j]
            result[i, j] = rest / root[i, i]
    return result
