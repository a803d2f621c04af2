"""How far each measurement can be trusted, given the peer at its other end.

A peer's error is no white noise: it lasts, and other peers share it. So its variance, mapped on the line of sight, is
multiplied by the number of measurements that carry the same error: those on this link while the error lasts, times the
number of peers that err together. Both follow from the rates and from what the peers send.
"""

import math

import numpy as np

from covey.fusion.filter.state import ENSEMBLE_SIZE, MAX_LINKS, PACE
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel, shared
from covey.fusion.kernels.matrices import inner
from covey.fusion.kernels.rotations import dot

WHITE_DRIFT = PACE / (2 - PACE)  # the variance of a link's drift, if its noise is white
CHANCE_DRIFT = 4.0  # times that; two standard deviations
PEER_ACCELERATION = 0.5  # m/s²; what a peer may have done since its last message


@kernel
def discount(measured: Records, seen: Records, prior: Array, links: Records, now: float, velocity_noise: float) -> None:
    """Fill in each measurement's `peer_errors`, `variance`, `unshared` and `discounted`."""
    on_link = np.zeros(MAX_LINKS)
    for sighting in seen:
        on_link[sighting.link] += 1

    mapped = np.empty(len(measured))
    for index, row in enumerate(measured):
        root, errors = seen[row.sighting].peer_root, seen[row.sighting].peer_errors
        x, y, z = dot(row.jacobian, root[:, 0]), dot(row.jacobian, root[:, 1]), dot(row.jacobian, root[:, 2])
        mapped[index] = x * x + y * y + z * z
        for member in range(ENSEMBLE_SIZE):
            row.peer_errors[member] = x * errors[0, member] + y * errors[1, member] + z * errors[2, member]

    across_peers = _erring_together(measured, seen, mapped, on_link)
    for index, row in enumerate(measured):
        peer = seen[row.sighting]
        interval = now - links[peer.link].used
        strayed = (PEER_ACCELERATION / 2 * peer.staleness**2) ** 2 + velocity_noise**2 * peer.staleness
        stale = strayed * dot(row.jacobian, row.jacobian)
        over_time = on_link[peer.link] * max(1.0, 2 * peer.peer_memory / interval)
        of_peer = mapped[index] + _sideways(peer.peer_root, prior) * dot(row.jacobian, row.jacobian) / row.reach**2
        row.variance = row.noise + of_peer + stale
        row.unshared = row.noise + stale * on_link[peer.link] * max(1.0, peer.staleness / interval)
        row.discounted = row.unshared + of_peer * over_time * across_peers
        # Residuals that keep to one side, as on a blocked path, average out less than the stated noise would.
        lasting = links[peer.link].drift[int(row.is_bearing)] ** 2 / WHITE_DRIFT
        row.unshared += row.noise * max(lasting - CHANCE_DRIFT, 0.0)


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
def _erring_together(measured: Records, seen: Records, mapped: Array, on_link: Array) -> float:
    """The variance of the peers' summed pull, over what it would be if their errors were independent."""
    pull, independent = np.zeros((3, ENSEMBLE_SIZE)), 1e-9
    for index, row in enumerate(measured):
        if mapped[index] and not row.is_bearing:
            share = 1 / on_link[seen[row.sighting].link]
            independent += share * inner(row.peer_errors, row.peer_errors) / mapped[index]
            for axis in range(3):
                weight = share * row.jacobian[axis] / math.sqrt(mapped[index])
                for member in range(ENSEMBLE_SIZE):
                    pull[axis, member] += weight * row.peer_errors[member]
    return max(1.0, inner(pull.ravel(), pull.ravel()) / independent)
