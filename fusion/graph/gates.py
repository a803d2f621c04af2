"""The χ² gates that links must pass. Files misstate covariances, some by thousands of times, so residuals decide."""

import math

import numpy as np
from scipy.special import chdtri

from covey.fusion.graph.marginals import SampledMarginals
from covey.fusion.graph.pose_graph import Graph
from covey.fusion.graph.poses import PLANAR
from covey.fusion.kernels.arrays import Array, Mask

PAIRWISE_RISK, GATE_RISK = 1e-3, 1e-6  # that a true link fails, if noise is Gaussian
REFUTED = 1e-3  # residuals this unlikely overrule the stated covariances
HEAVY_TAILS = 4.0  # room to leave when covariances are tightened
NOISELESS = 1e-7  # residuals under this share of the stated variance are rounding, and say nothing about noise
MANY = 20  # links, from which on their own χ² values set the gate
OVER_MEDIAN, OVER_DECILE = 50.0, 8.0
MAX_CHANCE_SHARE = 0.02  # that chance may explain, of the links that fit about as well as one that is kept
MAX_LONE_CHANCE = 0.1  # where these are too few to count: the odds that a false link would fit as well


def scale_bounds(graph: Graph, poses: Array, used: Mask) -> tuple[float, float]:
    """Return the least and the greatest scale of the stated covariances that the residuals' χ² allows."""
    freedom, seen = graph.size * graph.loops(used), graph.chi_squared(poses, np.flatnonzero(used))
    if not freedom or seen < NOISELESS * freedom:
        return 0.0, math.inf
    return seen / float(chdtri(freedom, REFUTED)), seen / float(chdtri(freedom, 1 - REFUTED))


def variance_scale(graph: Graph, poses: Array, used: Mask, ceiling: float) -> float:
    """Return the scale of the covariances nearest to 1 that the residuals allow.

    `ceiling` is the most that the trusted edges allow: beyond it, each false link in use would let in more.
    """
    least, most = scale_bounds(graph, poses, used)
    return max(min(least, ceiling), min(1.0, HEAVY_TAILS * most))


def link_gate(size: int, scale: float, chi2: Array) -> float:
    """Return the largest χ² to keep. `chi2` is that of the links in use that other edges check well."""
    gate = scale * float(chdtri(size, GATE_RISK))
    if len(chi2) < MANY or np.median(chi2) < NOISELESS:
        return gate
    # The top decile widens the gate for heavy tails. False links in use would widen it too, but not move the median.
    median, decile = np.quantile(chi2, [0.5, 0.9])
    return float(min(max(gate, OVER_DECILE * decile), OVER_MEDIAN * median))


def better_than_chance(marginals: SampledMarginals, gate: float, places: Array, size: int) -> Mask:
    """Select the links that pass the gate, and fit better than false ones would by chance.

    Among thousands of false links a few fit, above all where the map is loose. A false link is taken to join any two
    of the `places` by any rotation, and there are as many as fail the gate.
    """
    dimensions, rotations = (2, 2 * math.pi) if size == PLANAR else (3, 8 * math.pi**2)
    apart = 2 * np.cov(places[:, :dimensions].T) + np.eye(dimensions)  # a map is at least a metre thick
    room = rotations * math.sqrt(np.linalg.det(2 * math.pi * apart))
    fits = marginals.chi2 <= gate
    ellipsoids = (math.pi * marginals.chi2) ** (size / 2) / math.gamma(size / 2 + 1) * marginals.volume
    by_chance = np.count_nonzero(~fits) * ellipsoids / room  # how many false links should fit as well as each link does
    ranked = np.sort(by_chance[fits])
    alike = np.searchsorted(ranked, by_chance, "right") - np.searchsorted(ranked, by_chance / 10)
    return fits & (by_chance <= np.maximum(MAX_CHANCE_SHARE * alike, MAX_LONE_CHANCE))
