"""Covariance through the graph, carried as draws of the error.

Each draw gives every edge the noise that its information states, and follows that to the poses. The covariance of
anything, such as the gap around a loop through four robots, is then the covariance of its draws. So memory grows with
the number of poses, and not with its square.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array, csr_array
from scipy.sparse.linalg import splu

from covey.fusion.graph.pose_graph import Graph
from covey.fusion.graph.poses import adjoint, inverse
from covey.fusion.graph.solver import Unsolvable
from covey.fusion.kernels.arrays import Array, Indices

DRAWS = 128  # a variance comes out right to 12 %
BATCH = 32  # draws at a time, to bound the memory
UNCHECKED = 1e-10  # added to a variance, as a share of the link's own: a link that closes no loop has none


class SampledMarginals(NamedTuple):
    """Monte Carlo marginals of the poses, and each link's leave-one-out test against them."""

    errors: Array
    """Sampled errors as pose × size × draw, in the frame that the poses are given in."""
    chi2: Array
    """For each link, its chi² against what all the other edges in use say."""
    redundancy: Array
    """For each link in use, how many of its degrees of freedom the other edges check."""
    volume: Array
    """For each link, √det of the covariance that its χ² is measured by."""


def sample_marginals(
    graph: Graph, poses: Array, used: Indices, links: Indices, random: np.random.Generator
) -> SampledMarginals:
    """Sample the poses' errors, and test each of `links`, whether it is in use or not.

        error = (JᵀJ)⁻¹ Jᵀ n, where J is the whitened Jacobian and n ~ N(0, I)

    `used` is sorted, and `poses` is the optimum of those edges. `links` must join poses that they cover.
    """
    size, members = graph.size, np.unique(graph.ends[used])
    in_use = np.isin(links, used)
    of_used, seen_used = _linearised(graph, poses, used, members)
    of_links, seen_links = _linearised(graph, poses, links, members)
    try:
        normal = splu((of_used.T @ of_used).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        raise Unsolvable from None

    errors, link_noise = np.zeros((len(members) * size, DRAWS)), np.empty((in_use.sum(), size, DRAWS))
    for start in range(0, DRAWS, BATCH):
        batch, noise = slice(start, start + BATCH), random.standard_normal((len(used), size, BATCH))
        errors[size:, batch] = normal.solve(of_used.T @ noise.reshape(-1, BATCH))
        link_noise[..., batch] = noise[np.searchsorted(used, links[in_use])]

    # A link in use pulls the poses its way, so its residual varies less than its noise, and any other's varies more.
    # Measured by that spread, a link has the same χ² whether it is in use or not.
    residuals = (of_links @ errors[size:]).reshape(len(links), size, DRAWS)
    residuals[in_use] -= link_noise
    spread = covariance(residuals) + np.where(in_use, UNCHECKED, 1.0)[:, None, None] * np.eye(size)
    # Were a link in use left out, its spread would be the inverse.
    widening = np.where(in_use, -1, 1) * np.linalg.slogdet(spread)[1]

    # What the optimiser left undone would count against a link that little else checks.
    seen = seen_links - of_links @ normal.solve(of_used.T @ seen_used)
    return SampledMarginals(
        adjoint(poses[members], size) @ errors.reshape(-1, size, DRAWS),
        mahalanobis(seen.reshape(-1, size), spread),
        np.trace(spread, axis1=1, axis2=2),
        np.exp((widening - np.linalg.slogdet(graph.information[links])[1]) / 2),
    )


def _linearised(graph: Graph, poses: Array, edges: Indices, members: Indices) -> tuple[csr_array, Array]:
    """Return the whitened Jacobian and residuals. The first member is held, and has no columns."""
    size, (first, second) = graph.size, graph.ends[edges].T
    roots = np.linalg.cholesky(graph.information[edges]).mT
    blocks = np.stack([-roots @ adjoint(inverse(poses[second]) @ poses[first], size), roots], axis=1)
    columns = np.searchsorted(members, graph.ends[edges]).ravel()
    layout = (blocks.reshape(-1, size, size), columns, np.arange(0, len(columns) + 1, 2))
    jacobian = bsr_array(layout, shape=(len(edges) * size, len(members) * size)).tocsr()[:, size:]
    return jacobian, (roots @ graph.residuals(poses, edges)[..., None]).ravel()


def covariance(draws: Array) -> Array:
    return draws @ draws.mT / DRAWS


def mahalanobis(gaps: Array, covariances: Array) -> Array:
    """Return the squared Mahalanobis length of each gap."""
    padded = covariances * (1 + 1e-12 * np.eye(gaps.shape[-1]))  # rounding must not make one singular
    squares: Array = np.abs((gaps * np.linalg.solve(padded, gaps[..., None])[..., 0]).sum(axis=-1))
    return squares
