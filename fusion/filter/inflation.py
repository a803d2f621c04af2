"""Covariance inflation, for the correlated errors of the peers that a node measures against.

A peer's error is not white noise: it lasts, and other peers share it. So its covariance C, mapped on the measurement,
is multiplied by the number of measurements that carry the same error:

    R = σ² + H C Hᵀ · max(1, 2 τ / Δt) · n

τ is the error's correlation time, Δt the time between the link's measurements, and n the number of peers that err
together. All three follow from the rates and from what the peers send.
"""

import math

import numpy as np

from covey.fusion.filter.innovation_monitor import OWN_SENSORS
from covey.fusion.filter.state import BIAS_SMOOTHING, ENSEMBLE_SIZE, MAX_LINKS
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel, shared
from covey.fusion.kernels.matrices import inner
from covey.fusion.kernels.rotations import dot

WHITE_BIAS_VARIANCE = BIAS_SMOOTHING / (2 - BIAS_SMOOTHING)  # of a link's bias, if its innovations are white
CHANCE_BIAS = 4.0  # times that variance, which is two standard deviations
PEER_ACCELERATION = 0.5  # m/s²; what a peer may have done since its last message


@kernel
def inflate(rows: Records, ranges: Records, prior: Array, links: Records, now: float, velocity_noise: float) -> None:
    """Fill in each row's `peer_perturbations`, `variance`, `independent_variance` and `inflated_variance`."""
    on_link = np.zeros(MAX_LINKS)
    for measurement in ranges:
        on_link[measurement.link] += 1

    mapped = np.zeros(len(rows))
    for index, row in enumerate(rows):
        if not row.has_peer:
            continue
        root, members = ranges[row.source].peer_root, ranges[row.source].peer_perturbations
        x, y, z = dot(row.jacobian, root[:, 0]), dot(row.jacobian, root[:, 1]), dot(row.jacobian, root[:, 2])
        mapped[index] = x * x + y * y + z * z
        for member in range(ENSEMBLE_SIZE):
            row.peer_perturbations[member] = x * members[0, member] + y * members[1, member] + z * members[2, member]

    across_peers = _correlation_across_peers(rows, ranges, mapped, on_link)
    for index, row in enumerate(rows):
        link = OWN_SENSORS
        row.variance = row.independent_variance = row.inflated_variance = row.noise
        if row.has_peer:
            peer, slope_squared = ranges[row.source], dot(row.jacobian, row.jacobian)
            link, interval = peer.link, now - links[peer.link].used
            strayed = (PEER_ACCELERATION / 2 * peer.staleness**2) ** 2 + velocity_noise**2 * peer.staleness
            stale = strayed * slope_squared
            over_time = on_link[link] * max(1.0, 2 * peer.peer_correlation_time / interval)
            of_peer = mapped[index] + _second_order(peer.peer_root, prior) * slope_squared / row.reach**2
            row.variance = row.noise + of_peer + stale
            row.independent_variance = row.noise + stale * on_link[link] * max(1.0, peer.staleness / interval)
            row.inflated_variance = row.independent_variance + of_peer * over_time * across_peers
        # Innovations that keep to one side, as on an NLOS path, average out less than the stated noise would.
        lasting = links[link].bias[row.channel] ** 2 / WHITE_BIAS_VARIANCE
        row.independent_variance += row.noise * max(lasting - CHANCE_BIAS, 0.0)


@shared
def _second_order(root: Array, prior: Array) -> float:
    """Return tr(C P + C²/2). Over the distance squared, that is what the mapped variance gains because the node and
    the peer may each be off to one side of the line of sight."""
    total = 0.0
    for i in range(3):
        for j in range(3):
            of_peer = dot(root[i], root[j])
            total += of_peer * (prior[i, j] + of_peer / 2)
    return total


@kernel
def _correlation_across_peers(rows: Records, ranges: Records, mapped: Array, on_link: Array) -> float:
    """Return n: the variance of the peers' summed pull, over what it would be if their errors were independent."""
    pull, independent = np.zeros((3, ENSEMBLE_SIZE)), 1e-9
    for index, row in enumerate(rows):
        if mapped[index] and row.is_distance:
            share = 1 / on_link[ranges[row.source].link]
            independent += share * inner(row.peer_perturbations, row.peer_perturbations) / mapped[index]
            for axis in range(3):
                weight = share * row.jacobian[axis] / math.sqrt(mapped[index])
                for member in range(ENSEMBLE_SIZE):
                    pull[axis, member] += weight * row.peer_perturbations[member]
    return max(1.0, inner(pull.ravel(), pull.ravel()) / independent)
