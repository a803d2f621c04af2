"""Small pieces of geometry on NumPy arrays. Quaternions are x, y, z, w."""

import numpy as np

from covey.fusion.kernels import Array, Quaternion, rotate

POSITION, VELOCITY, ATTITUDE = slice(0, 3), slice(3, 6), slice(6, 9)
"""The parts of a deviation, and of its covariance."""

IDENTITY: Quaternion = (0.0, 0.0, 0.0, 1.0)


def matrix(q: Quaternion) -> Array:
    return np.array([rotate(q, (1.0, 0.0, 0.0)), rotate(q, (0.0, 1.0, 0.0)), rotate(q, (0.0, 0.0, 1.0))]).T


def product_matrix(q: Quaternion) -> Array:
    """The matrix that multiplies a quaternion by `q` from the left."""
    x, y, z, w = q
    return np.array([[w, -z, y, x], [z, w, -x, y], [-y, x, w, z], [-x, -y, -z, w]])


def cross_matrix(v: Array) -> Array:
    x, y, z = v.tolist()
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def cross(a: Array, b: Array) -> Array:
    """Row by row, at a fifth of the cost of np.cross on small arrays."""
    return (a[:, :, None] * b[:, None, :]).reshape(-1, 9) @ _LEVI_CIVITA


def dot(a: Array, b: Array) -> Array:
    """Row by row."""
    product: Array = np.vecdot(a, b)
    return product


_LEVI_CIVITA: Array = np.cross(np.eye(3)[:, None], np.eye(3)).reshape(9, 3)
