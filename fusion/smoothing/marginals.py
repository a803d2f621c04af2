"""The knots' exact marginal covariances, from GTSAM's Bayes tree of the solved graph.

GTSAM's variables here are *slices*: all the unknowns of a short stretch of time. A call from Python costs as much as
a small matrix's factorisation, so a variable for each knot would be many times slower.
"""

import gtsam
import numpy as np
from scipy import sparse

from covey.fusion.kernels.arrays import Array
from covey.fusion.smoothing.graph import Graph

SLICE = 40  # unknowns, at the least


def knot_covariances(graph: Graph) -> Array:
    """Return a 6 × 6 covariance for each knot of a robot."""
    knots, unknowns = graph.knots, graph.unknowns
    times = unknowns.times[graph.order]
    # Unknowns of one time are never parted, and those that last throughout are a slice of their own.
    labels = np.where(np.isinf(times), -1, np.searchsorted(np.sort(times[np.isfinite(times)])[::SLICE], times, "right"))
    keys = np.unique(labels, return_inverse=True)[1]
    order, sizes = np.argsort(keys, kind="stable"), np.bincount(keys)
    starts = np.cumsum(sizes) - sizes

    information = graph.information()
    scale = information.diagonal() ** -0.5
    scaling = sparse.diags_array(scale)
    information = (scaling @ information @ scaling).tocsr()[order][:, order]
    factors, sorted_keys = gtsam.GaussianFactorGraph(), keys[order]
    for key, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        strip = information[start : start + size].tocoo()
        others = sorted_keys[strip.col]
        for other in np.unique(others[others <= key]):
            block, own, width = np.zeros((size, sizes[other])), others == other, sizes[other]
            block[strip.row[own], strip.col[own] - starts[other]] = strip.data[own]
            if other == key:
                factors.push_back(gtsam.HessianFactor(key, block, np.zeros(size), 0.0))
            else:
                first, second = np.zeros((size, size)), np.zeros((width, width))
                factors.push_back(gtsam.HessianFactor(key, other, first, block, first[0], second, second[0], 0.0))
    tree = factors.eliminateMultifrontal()

    # Each column's slice, its place there and its scale, which is zero for a constant.
    key_of, place_of, scale_of = (np.zeros(len(unknowns.values), kind) for kind in (int, int, float))
    key_of[graph.order], scale_of[graph.order] = keys, scale
    place_of[graph.order[order]] = np.arange(len(order)) - starts[sorted_keys]
    columns = knots.columns[knots.site < len(knots.data.tracks)]
    covariances = scale_of[columns][:, :, None] * scale_of[columns][:, None, :]
    for key in np.unique(key_of[columns[:, 0]]):
        own = key_of[columns[:, 0]] == key
        places = place_of[columns[own]]
        covariances[own] *= tree.marginalCovariance(key)[places[:, :, None], places[:, None, :]]
    shifts = graph.bias_effects()[columns]
    return np.asarray(covariances + shifts @ shifts.mT / shifts.shape[2])
