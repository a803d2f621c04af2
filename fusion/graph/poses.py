"""Rigid motions, many at a time.

A pose is a 4 × 4 matrix, in the plane too. A small motion is a vector in g2o's order, translation before rotation: it
has `size` 6 in space, and 3 (x, y, yaw) in the plane.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from covey.fusion.kernels.arrays import Array

PLANAR, SPATIAL = 3, 6
AXES = {PLANAR: [0, 1, 5], SPATIAL: [0, 1, 2, 3, 4, 5]}


def from_rows(rows: Array) -> Array:
    """Make poses from rows of x, y and yaw, or of x, y, z and a quaternion."""
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    if rows.shape[1] == 3:
        cosine, sine = np.cos(rows[:, 2]), np.sin(rows[:, 2])
        poses[:, :2, 3] = rows[:, :2]
        poses[:, 0, 0], poses[:, 0, 1], poses[:, 1, 0], poses[:, 1, 1] = cosine, -sine, sine, cosine
    elif len(rows):
        poses[:, :3, 3], poses[:, :3, :3] = rows[:, :3], Rotation.from_quat(rows[:, 3:]).as_matrix()
    return poses


def to_rows(poses: Array, size: int) -> Array:
    if size == PLANAR:
        return np.column_stack([poses[:, :2, 3], np.arctan2(poses[:, 1, 0], poses[:, 0, 0])])
    return np.column_stack([poses[:, :3, 3], _quaternions(poses)])


def inverse(poses: Array) -> Array:
    inverted = poses.copy()
    inverted[..., :3, :3] = poses[..., :3, :3].mT
    inverted[..., :3, 3:] = -poses[..., :3, :3].mT @ poses[..., :3, 3:]
    return inverted


def logarithm(poses: Array, size: int) -> Array:
    """Return the SE(3) logarithm of each pose. Drift in heading bends a track, but is linear in these terms."""
    quaternion, shift = _quaternions(poses), poses[:, :3, 3]
    sine = np.maximum(np.linalg.norm(quaternion[:, :3], axis=1, keepdims=True), 1e-12)
    half = np.arctan2(sine, quaternion[:, 3:])
    axis = quaternion[:, :3] / sine
    across = np.cross(axis, shift)
    along = shift - half * across + (1 - half / np.tan(half)) * np.cross(axis, across)
    return np.hstack([along, 2 * half * axis])[:, AXES[size]]


def adjoint(poses: Array, size: int) -> Array:
    """Return the adjoints, which take a twist from each pose's own frame to the frame that the pose is given in."""
    rotation = poses[..., :3, :3]
    matrix = np.zeros((*poses.shape[:-2], 6, 6))
    matrix[..., :3, :3] = matrix[..., 3:, 3:] = rotation
    matrix[..., :3, 3:] = np.cross(poses[..., :3, 3:], rotation, axis=-2)
    return np.ascontiguousarray(matrix[..., AXES[size], :][..., AXES[size]])


def _quaternions(poses: Array) -> Array:
    """Return quaternions with w ≥ 0. SciPy orthonormalises each matrix first, which would dominate PCM's time."""
    rotation, count = poses[:, :3, :3], len(poses)
    trace = np.trace(rotation, axis1=1, axis2=2)
    outer = np.empty((count, 4, 4))  # 4 q qᵀ, whose largest row is the most exact multiple of q
    outer[:, :3, :3] = rotation + rotation.mT + (1 - trace)[:, None, None] * np.eye(3)
    outer[:, 3, :3] = outer[:, :3, 3] = (rotation - rotation.mT)[:, [2, 0, 1], [1, 2, 0]]
    outer[:, 3, 3] = 1 + trace
    rows = outer[np.arange(count), np.diagonal(outer, axis1=1, axis2=2).argmax(axis=1)]
    unit: Array = rows / np.copysign(np.linalg.norm(rows, axis=1, keepdims=True), rows[:, 3:])
    return unit
