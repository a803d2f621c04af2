"""How far off a true link may be. Files misstate their covariances, some by thousands of times, so residuals decide."""

import math

import numpy as np
from scipy.special import chdtri

from covey.fusion.graph.marginals import SampledMarginals
from covey.fusion.graph.pose_graph import Graph
from covey.fusion.graph.poses import PLANAR
from covey.fusion.kernels.arrays import Array, Mask

VOTE_RISK, GATE_RISK = 1e-3, 1e-6  # that a true link fails, if noise is Gaussian
REFUTED = 1e-3  # residuals this unlikely overrule the stated covariances
HEAVY_TAILS = 4.0  # room to leave when covariances are tightened
NOISELESS = 1e-7  # residuals under this share of the stated variance are rounding, and say nothing about noise
MANY = 20  # links, whose misfits can then speak for themselves
OVER_MEDIAN, OVER_DECILE = 50.0, 8.0
LUCK = 0.02  # the most that chance may explain, of the links that fit about as well as one that is kept
LONE_LUCK = 0.1  # where these are too few to count: the odds that a false link would fit as well


def scale_bounds(graph: Graph, poses: Array, used: Mask) -> tuple[float, float]:
    """The least and the most that the stated covariances could be multiplied by, and still explain the residuals."""
    freedom, seen = graph.size * graph.loops(used), graph.chi_squared(poses, np.flatnonzero(used))
    if not freedom or seen < NOISELESS * freedom:
        return 0.0, math.inf
    return seen / float(chdtri(freedom, REFUTED)), seen / float(chdtri(freedom, 1 - REFUTED))


def variance_scale(graph: Graph, poses: Array, used: Mask, ceiling: float) -> float:
    """The multiplier nearest to 1 that the residuals allow.

    `ceiling` is the most that the trusted edges allow: beyond it, each false link in use would let in more.
    """
    least, most = scale_bounds(graph, poses, used)
    return max(min(least, ceiling), min(1.0, HEAVY_TAILS * most))


def link_gate(size: int, scale: float, misfits: Array) -> float:
    """The largest misfit to keep. `misfits` are those of the links in use that other edges check well."""
    gate = scale * float(chdtri(size, GATE_RISK))
    if len(misfits) < MANY or np.median(misfits) < NOISELESS:
        return gate
    # The top decile widens the gate for heavy tails. False links in use would widen it too, but not move the median.
    median, decile = np.quantile(misfits, [0.5, 0.9])
    return float(min(max(gate, OVER_DECILE * decile), OVER_MEDIAN * median))


def beyond_luck(doubt: SampledMarginals, gate: float, places: Array, size: int) -> Mask:
    """The links that pass the gate, and better than false ones would by chance.

    Among thousands of false links a few fit, above all where the map is loose. A false link is taken to join any two
    of the `places` by any rotation, and there are as many as fail the gate.
    """
    dimensions, rotations = (2, 2 * math.pi) if size == PLANAR else (3, 8 * math.pi**2)
    apart = 2 * np.cov(places[:, :dimensions].T) + np.eye(dimensions)  # a map is at least a metre thick
    room = rotations * math.sqrt(np.linalg.det(2 * math.pi * apart))
    fits = doubt.misfits <= gate
    ellipsoids = (math.pi * doubt.misfits) ** (size / 2) / math.gamma(size / 2 + 1) * doubt.leeway
    lucky = np.count_nonzero(~fits) * ellipsoids / room  # how many false links should fit as well as each link does
    ranked = np.sort(lucky[fits])
    alike = np.searchsorted(ranked, lucky, "right") - np.searchsorted(ranked, lucky / 10)
    return fits & (lucky <= np.maximum(LUCK * alike, LONE_LUCK))
