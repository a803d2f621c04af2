"""Sparse Gauss-Newton, for graphs on which GTSAM's Levenberg-Marquardt stalls, and for those with landmarks.

    δ = −(JᵀJ)⁻¹ Jᵀ r,    and a step is expected to lower chi² by −δ·Jᵀr

GTSAM's Cholesky refuses information that spans eleven orders of magnitude, which SuperLU takes. And a step that bends a
long or stiff track raises the cost before the next one lowers it, so steps are not damped: the best iterate is kept.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack, vstack
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from covey.fusion.graph.pose_graph import Graph, Sightings
from covey.fusion.graph.poses import AXES, adjoint, inverse
from covey.fusion.kernels.arrays import Array, Indices

MAX_STEPS, PATIENCE = 50, 8  # the latter are steps with no new best
SETTLED = 1e-9  # the expected gain, as a share of chi² + 1, at which it stops
NEAR_ENOUGH = 1e-4  # and under which it has converged
DAMPING = 1e-15  # of the diagonal


class Optimum(NamedTuple):
    """The best poses and landmarks that were reached."""

    poses: Array
    landmarks: Array
    chi_squared: float
    gain: float
    """By how much another step would be expected to lower chi²."""

    @property
    def has_converged(self) -> bool:
        return self.gain <= NEAR_ENOUGH * (self.chi_squared + 1)


def gauss_newton(
    graph: Graph, poses: Array, edges: Indices, seen: Sightings | None = None, steps: int = MAX_STEPS
) -> Optimum:
    """Optimise the poses of connected edges, with the lowest held, and the landmarks that were `seen` from them."""
    members, size = np.unique(graph.ends[edges]), graph.size
    poses, landmarks = poses.copy(), seen.first_places(poses) if seen else np.empty((0, 3))
    best, since_best = Optimum(poses.copy(), landmarks, np.inf, np.inf), 0
    for _ in range(steps):
        jacobian, residuals = _of_edges(graph, poses, edges, members)
        if seen:
            of_poses, of_landmarks, misses = _of_sightings(seen, poses, landmarks, members, size)
            blank = csr_array((jacobian.shape[0], of_landmarks.shape[1]))
            jacobian = vstack([hstack([jacobian, blank]), hstack([of_poses, of_landmarks])], format="csr")
            residuals = np.append(residuals, misses)
        if not np.isfinite(cost := float(residuals @ residuals)):
            break
        step, gain = _step(jacobian[:, size:], residuals)
        since_best += 1
        if cost < best.chi_squared:
            best, since_best = Optimum(poses.copy(), landmarks, cost, gain), 0
        if not SETTLED * (cost + 1) < gain < np.inf or since_best >= PATIENCE:
            break
        of_members, rest = np.split(step, [size * (len(members) - 1)])
        poses[members[1:]] = poses[members[1:]] @ _motions(of_members.reshape(-1, size))
        if seen:
            landmarks = landmarks + np.pad(rest.reshape(len(landmarks), -1), ((0, 0), (0, 3 - seen.axes)))
    return best


def _step(jacobian: csr_array, residuals: Array) -> tuple[Array, float]:
    """Return the step and its expected gain, which is infinite if there is none."""
    normal, gradient = jacobian.T @ jacobian, jacobian.T @ residuals
    try:
        damped = (normal + diags_array(DAMPING * normal.diagonal() + 1e-300)).tocsc()
        step = -splu(damped, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve(gradient)
    except RuntimeError:
        return gradient, np.inf
    return step, abs(float(step @ gradient)) if np.isfinite(step).all() else np.inf


def _of_edges(graph: Graph, poses: Array, edges: Indices, members: Indices) -> tuple[csr_array, Array]:
    """Return the whitened Jacobian and residuals. The logarithm's Jacobian is I + ad/2 + ad²/12, to fourth order."""
    size, (first, second) = graph.size, graph.ends[edges].T
    roots, residuals = np.linalg.cholesky(graph.information[edges]).mT, graph.residuals(poses, edges)
    twists = np.zeros((len(edges), 6))
    twists[:, AXES[size]] = residuals
    ad = np.zeros((len(edges), 6, 6))
    ad[:, :3, :3], ad[:, :3, 3:], ad[:, 3:, 3:] = _skew(twists[:, 3:]), _skew(twists[:, :3]), _skew(twists[:, 3:])
    ad = ad[:, AXES[size]][:, :, AXES[size]]
    of_second = roots @ (np.eye(size) + ad / 2 + ad @ ad / 12)
    of_first = -of_second @ adjoint(inverse(poses[second]) @ poses[first], size)
    jacobian = sum(
        _placed(part, np.searchsorted(members, end), len(members))
        for part, end in ((of_first, first), (of_second, second))
    )
    return jacobian, np.matvec(roots, residuals).ravel()


def _of_sightings(
    seen: Sightings, poses: Array, landmarks: Array, members: Indices, size: int
) -> tuple[csr_array, csr_array, Array]:
    """Return the whitened Jacobians by the poses and by the landmarks, and the residuals Rᵀ (l − p) − z."""
    axes, back, roots = seen.axes, inverse(poses[seen.poses]), np.linalg.cholesky(seen.information).mT
    places = np.matvec(back[:, :3, :3], landmarks[seen.landmarks]) + back[:, :3, 3]
    by_pose = np.concatenate([np.broadcast_to(-np.eye(3), (len(places), 3, 3)), _skew(places)], axis=2)
    return (
        _placed(roots @ by_pose[:, :axes][:, :, AXES[size]], np.searchsorted(members, seen.poses), len(members)),
        _placed(roots @ back[:, :axes, :axes], seen.landmarks, len(landmarks)),
        np.matvec(roots, (places - seen.measured)[:, :axes]).ravel(),
    )


def _placed(blocks: Array, columns: Indices, count: int) -> csr_array:
    """Return a matrix with one of the blocks in each row of blocks, in its own of `count` columns of them."""
    number, height, width = blocks.shape
    indices = np.broadcast_to(width * columns[:, None, None] + np.arange(width), blocks.shape).ravel()
    return csr_array(
        (blocks.ravel(), indices, width * np.arange(number * height + 1)), (number * height, count * width)
    )


def _skew(vectors: Array) -> Array:
    return np.asarray(np.cross(np.eye(3), vectors[:, None, :]))


def _motions(steps: Array) -> Array:
    twists, motions = np.zeros((len(steps), 6)), np.tile(np.eye(4), (len(steps), 1, 1))
    twists[:, AXES[steps.shape[1]]] = steps
    motions[:, :3, 3], motions[:, :3, :3] = twists[:, :3], Rotation.from_rotvec(twists[:, 3:]).as_matrix()
    return motions
