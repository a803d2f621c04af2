"""Whether links between maps, each still in its own frame, close a loop to within the drift along it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from covey.fusion.graph.marginals import DRAWS, covariance, mahalanobis
from covey.fusion.graph.pose_graph import Graph
from covey.fusion.graph.poses import adjoint, inverse, logarithm
from covey.fusion.kernels.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Crossings:
    """Links, all turned to lead from one map, the near one, to another."""

    links: Indices
    frames: Array
    """The far map's frame in the near map's, if the link is true."""
    near_errors: Array
    far_errors: Array
    """Sampled errors of each end, in that map's frame. One of the two ends holds the link's own noise as well."""

    def __len__(self) -> int:
        return len(self.links)

    def __getitem__(self, which: Indices) -> "Crossings":
        return Crossings(self.links[which], self.frames[which], self.near_errors[which], self.far_errors[which])

    def reversed(self) -> "Crossings":
        return Crossings(self.links, inverse(self.frames), self.far_errors, self.near_errors)


def crossings(
    graph: Graph, poses: Array, errors: Array, links: Indices, is_near: Mask, random: np.random.Generator
) -> Crossings:
    first, second = graph.ends[links].T
    roots = np.linalg.cholesky(np.linalg.inv(graph.information[links]))
    noise = adjoint(poses[second], graph.size) @ roots @ random.standard_normal((len(links), graph.size, DRAWS))
    frames = poses[first] @ graph.measured[links] @ inverse(poses[second])
    near, far, backward = errors[first], errors[second] + noise, ~is_near[first]
    frames[backward], near[backward], far[backward] = inverse(frames[backward]), far[backward], near[backward]
    return Crossings(links, frames, near, far)


def loop_chi_squared(path: Sequence[Crossings]) -> tuple[Array, Array]:
    """Return the χ² and the covariance of the gap that each loop leaves. Loop k takes link k of every step.

    gap = log(T₁ T₂ … Tₙ)        χ² = gapᵀ Σ⁻¹ gap, where Σ is the covariance of the sampled drift
    """
    size = path[0].near_errors.shape[1]
    # Only the drift between a map's two ends of links counts: error that they share cancels.
    reached, drift = path[0].frames, path[0].near_errors - path[-1].far_errors
    for before, after in pairwise(path):
        drift = drift + adjoint(reached, size) @ (after.near_errors - before.far_errors)
        reached = reached @ after.frames
    gap_covariance = covariance(drift)
    return mahalanobis(logarithm(reached, size), gap_covariance), gap_covariance
