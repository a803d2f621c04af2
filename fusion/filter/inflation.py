"""How far each measurement can be trusted, given the peer at its other end.

A peer's error is no white noise: it lasts, and other peers share it. So its variance, mapped on the line of sight, is
multiplied by the number of measurements that carry the same error: those on this link while the error lasts, times the
number of peers that err together. Both follow from the rates and from what the peers send.
"""

import math

import numpy as np

from covey.fusion.filter.state import BIAS_SMOOTHING, ENSEMBLE_SIZE, MAX_LINKS
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel, shared
from covey.fusion.kernels.matrices import inner
from covey.fusion.kernels.rotations import dot

WHITE_BIAS_VARIANCE = BIAS_SMOOTHING / (2 - BIAS_SMOOTHING)  # the variance of a link's drift, if its noise is white
CHANCE_BIAS = 4.0  # times that; two standard deviations
PEER_ACCELERATION = 0.5  # m/s²; what a peer may have done since its last message


@kernel
def inflate(rows: Records, ranges: Records, prior: Array, links: Records, now: float, velocity_noise: float) -> None:
    """Fill in each measurement's `peer_errors`, `variance`, `unshared` and `discounted`."""
    on_link = np.zeros(MAX_LINKS)
    for measurement in ranges:
        on_link[measurement.link] += 1

    mapped = np.empty(len(rows))
    for index, row in enumerate(rows):
        root, perturbations = ranges[row.source].peer_root, ranges[row.source].peer_perturbations
        x, y, z = dot(row.jacobian, root[:, 0]), dot(row.jacobian, root[:, 1]), dot(row.jacobian, root[:, 2])
        mapped[index] = x * x + y * y + z * z
        for member in range(ENSEMBLE_SIZE):
            row.peer_perturbations[member] = (
                x * perturbations[0, member] + y * perturbations[1, member] + z * perturbations[2, member]
            )

    across_peers = _correlation_across_peers(rows, ranges, mapped, on_link)
    for index, row in enumerate(rows):
        peer = ranges[row.source]
        interval = now - links[peer.link].used
        strayed = (PEER_ACCELERATION / 2 * peer.staleness**2) ** 2 + velocity_noise**2 * peer.staleness
        stale = strayed * dot(row.jacobian, row.jacobian)
        over_time = on_link[peer.link] * max(1.0, 2 * peer.peer_correlation_time / interval)
        of_peer = mapped[index] + _sideways(peer.peer_root, prior) * dot(row.jacobian, row.jacobian) / row.reach**2
        row.variance = row.noise + of_peer + stale
        row.independent_variance = row.noise + stale * on_link[peer.link] * max(1.0, peer.staleness / interval)
        row.inflated_variance = row.independent_variance + of_peer * over_time * across_peers
        # Residuals that keep to one side, as on a blocked path, average out less than the stated noise would.
        lasting = links[peer.link].bias[int(row.is_bearing)] ** 2 / WHITE_BIAS_VARIANCE
        row.independent_variance += row.noise * max(lasting - CHANCE_BIAS, 0.0)


@shared
def _sideways(root: Array, prior: Array) -> float:
    """Particles see the peer from other sides than their mean does, and the peer may itself be off to one side. This,
    over the distance squared, is what those two add to the mapped variance."""
    total = 0.0
    for i in range(3):
        for j in range(3):
            of_peer = dot(root[i], root[j])
            total += of_peer * (prior[i, j] + of_peer / 2)
    return total


@kernel
def _correlation_across_peers(rows: Records, ranges: Records, mapped: Array, on_link: Array) -> float:
    """The variance of the peers' summed pull, over what it would be if their errors were independent."""
    pull, independent = np.zeros((3, ENSEMBLE_SIZE)), 1e-9
    for index, row in enumerate(rows):
        if mapped[index] and not row.is_bearing:
            share = 1 / on_link[ranges[row.source].link]
            independent += share * inner(row.peer_perturbations, row.peer_perturbations) / mapped[index]
            for axis in range(3):
                weight = share * row.jacobian[axis] / math.sqrt(mapped[index])
                for member in range(ENSEMBLE_SIZE):
                    pull[axis, member] += weight * row.peer_perturbations[member]
    return max(1.0, inner(pull.ravel(), pull.ravel()) / independent)
