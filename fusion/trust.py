"""How far each measurement can be trusted, given the peer at its other end.

A peer's error is no white noise: it lasts, and other peers share it. So its variance, mapped on the line of sight, is
multiplied by the number of measurements that carry the same error: those on this link while the error lasts, times the
number of peers that err together. Both follow from the rates and from what the peers send.
"""

from dataclasses import dataclass

import numpy as np

from covey.fusion.geometry import POSITION, dot
from covey.fusion.kernels import Array
from covey.fusion.linear import Measurements
from covey.fusion.model import MEMBERS, MOST_LINKS, Sightings

PEER_ACCELERATION = 0.5  # m/s²; what a peer may have done since its last message


@dataclass(frozen=True)
class Trust:
    variance: Array
    """Of this one measurement's error, the peer's included."""
    discounted: Array
    """The variance of a white noise that would carry as much information."""
    unshared: Array
    """The part of `discounted` that does not come from the peer's ensemble."""
    peer_errors: Array
    """What the peer's ensemble does to the measurement."""


def trust(measured: Measurements, seen: Sightings, interval: Array, noise: Array) -> Trust:
    """`interval` is the time since each sighting's link was last used, and `noise` each row's sensor variance."""
    rows, direction = measured.sighting, measured.jacobian[:, POSITION]
    on_line = (direction[:, None, :] @ seen.peer_root[rows])[:, 0]
    mapped = dot(on_line, on_line)
    peer_errors = (on_line[:, None, :] @ seen.peer_errors[rows])[:, 0]
    stale = (PEER_ACCELERATION / 2 * seen.staleness**2)[rows] ** 2 * dot(direction, direction)

    on_link = np.bincount(seen.link, minlength=MOST_LINKS)[seen.link]
    in_time = on_link * np.maximum(1, 2 * seen.peer_memory / interval)
    in_space = _erring_together(direction[: len(seen)], peer_errors[: len(seen)], mapped[: len(seen)], on_link)
    unshared = noise + stale * (on_link * np.maximum(1, seen.staleness / interval))[rows]
    return Trust(measured.noise + mapped + stale, unshared + mapped * in_time[rows] * in_space, unshared, peer_errors)


def _erring_together(direction: Array, errors: Array, variance: Array, on_link: Array) -> float:
    """The variance of the peers' summed pull, over what it would be if their errors were independent."""
    standard = errors / np.sqrt(variance + 1e-12)[:, None]
    pull = (direction.T / on_link) @ standard
    independent = float(dot(standard, standard) @ (1 / on_link))
    return max(1.0, float((pull * pull).sum()) / max(independent, 1e-3 * MEMBERS))
