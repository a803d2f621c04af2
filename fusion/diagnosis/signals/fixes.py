"""Fixes a position from each second's ranges, with no motion model, so that a fault of the motion cannot hide in them.

A residual r is noise, a blocked path, which reads long, or anything at all:

    p(r) = 0.85 N(r; 0, σ²) + 0.13 [r > 0] e^(−r / 1.5 m) / 1.5 m + 0.02 / 10 m

Its cost is −log p(r) / p(0). The filter's estimate is one more reading, which is given up at a bounded cost. Each fix
is found by iteratively reweighted least squares.
"""

import math

import numpy as np

from covey.fusion.kernels.arrays import Array, Indices
from covey.fusion.kernels.compiled import kernel, shared
from covey.fusion.kernels.rotations import Triple, cross, dot, plus, put, scaled, triple

CLEAR, BLOCKED, WILD_DENSITY = 0.85, 0.13, 0.002
BLOCKED_LENGTH = 1.5  # m
GUIDE_SIGMAS = 2.0  # how much less the estimate is believed than one range
GUIDE_DOUBT = 0.03  # the likelihood of an estimate that is far off, beside one that is right
DAMPING = 1e-3
MAX_ITERATIONS = 15
ONE_SIDED_PULL = 0.5  # sigmas with which a long range pulls at the most

MIXTURE, SQUARES, ONE_SIDED = 0, 1, 2
"""The losses: the one above, plain least squares, and squares for short ranges alone."""


@kernel
def fix_each(
    ranges: Array, anchors: Array, guide: Array, start: Array, sigma: float, planar: bool, losses: Indices
) -> tuple[Array, Array, Array]:
    """Return each epoch's position and cost, and the weights of its ranges, from 0 to 1.

    `ranges` is epochs × anchors, with NaN for none. The `losses` are descended one after another, to get out of local
    minima, and the best that the last of them reaches is kept.
    """
    positions, costs, weights = np.empty((len(ranges), 3)), np.empty(len(ranges)), np.zeros(ranges.shape)
    trial = np.zeros(len(anchors))
    for epoch in range(len(ranges)):
        costs[epoch], position = np.inf, triple(start[epoch])
        put(positions[epoch], position)
        for loss in losses:
            if loss == SQUARES and epoch:  # the last fix is the better start if the estimate is lost
                position = triple(positions[epoch - 1])
            position, cost = _descend(ranges[epoch], anchors, guide[epoch], position, sigma, planar, loss, trial)
            if loss == losses[-1] and cost < costs[epoch]:
                costs[epoch] = cost
                put(positions[epoch], position)
                for index in range(len(trial)):
                    weights[epoch, index] = trial[index]
                if cost < len(anchors):
                    break
    return positions, costs, weights


@shared
def _descend(
    ranges: Array,
    anchors: Array,
    guide: Array,
    position: Triple,
    sigma: float,
    planar: bool,
    loss: int,
    weights: Array,
) -> tuple[Triple, float]:
    """Return the nearest minimum and its cost, which is that of the mixture whatever the loss."""
    peak, cost = CLEAR / (sigma * math.sqrt(2 * math.pi)), 0.0
    for _ in range(MAX_ITERATIONS):
        back = plus(guide, position, -1.0)
        near = math.exp(-0.5 * dot(back, back) / (GUIDE_SIGMAS * sigma) ** 2)
        pull = near / (near + GUIDE_DOUBT) / GUIDE_SIGMAS**2 if loss == MIXTURE else 0.0
        cost, gradient = -math.log((near + GUIDE_DOUBT) / (1 + GUIDE_DOUBT)), scaled(back, pull)
        x, y, z = (pull + DAMPING, 0.0, 0.0), (0.0, pull + DAMPING, 0.0), (0.0, 0.0, pull + DAMPING)
        for index in range(len(ranges)):
            weights[index] = 0.0
            if math.isnan(ranges[index]):
                continue
            line = plus(position, anchors[index], -1.0)
            reach = max(math.sqrt(dot(line, line)), 1e-6)
            unit, residual = (
                (line[0] / reach, line[1] / reach, 0.0 if planar else line[2] / reach),
                ranges[index] - reach,
            )
            clear = peak * math.exp(-0.5 * (residual / sigma) ** 2)
            blocked = BLOCKED / BLOCKED_LENGTH * math.exp(-residual / BLOCKED_LENGTH) if residual > 0 else 0.0
            density = clear + blocked + WILD_DENSITY * min(1.0, 0.2 / sigma)
            weight = clear / density if loss == MIXTURE else 1.0
            if loss == ONE_SIDED and residual > 0:
                weight = ONE_SIDED_PULL * sigma / (residual + sigma)
            weights[index] = weight
            cost -= math.log(density / peak)
            gradient = plus(gradient, unit, weight * residual)
            x, y, z = plus(x, unit, weight * unit[0]), plus(y, unit, weight * unit[1]), plus(z, unit, weight * unit[2])
        determinant = dot(x, cross(y, z))  # Cramer's rule
        step = dot(gradient, cross(y, z)), dot(gradient, cross(z, x)), 0.0 if planar else dot(gradient, cross(x, y))
        step = scaled(step, 1 / determinant)
        position = plus(position, step)
        if dot(step, step) < (0.05 * sigma) ** 2:
            break
    return position, cost
