"""What goes into a pose filter, and what comes out."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from covey.fusion.kernels import Array, Indices, Quaternion
from covey.fusion.odometry import Past

Flags = NDArray[np.bool_]

MEMBERS = 24
"""The size of the error ensemble. It is part of the wire format."""

MOST_LINKS = 512


class Status(StrEnum):
    STARTING = "starting"
    TRACKING = "tracking"
    DEAD_RECKONING = "dead_reckoning"
    LOST = "lost"


@dataclass(frozen=True)
class Prior:
    position: Array
    position_sigma: float
    attitude: Quaternion
    attitude_sigma: float


@dataclass(frozen=True)
class Setup:
    particles: int
    planar: bool
    height: float
    """The z of a planar robot."""
    antenna: Array
    anchors: Array
    """Their places. Link number i leads to anchor i."""
    prior: Prior | None
    bearing_noise: float
    gyro_noise: float
    velocity_noise: float


@dataclass(frozen=True)
class Sightings:
    """One step's ranges, a row for each, with what is known of the peer at the other end."""

    link: Indices
    """A number under MOST_LINKS that stays with the peer."""
    age: Array
    distance: Array
    sigma: Array
    bearing: Array
    """NaN where there is none."""
    own: Flags
    """False for a range that the peer measured, and has corrected by its own calibration."""
    past: Past

    fixed: Flags
    """Whether the peer is an anchor."""
    peer: Array
    """Its antenna's place at the time of the range."""
    peer_root: Array
    """A square root of that place's covariance."""
    peer_errors: Array
    peer_memory: Array
    staleness: Array
    """Seconds between the range and the peer's message."""

    def __len__(self) -> int:
        return len(self.link)


@dataclass(frozen=True)
class Beacon:
    """What neighbours need in order to range against this node."""

    position: Array
    """Of the antenna."""
    velocity: Array
    root: Array
    """The lower Cholesky factor of the position's covariance."""
    errors: Array
    """3 × MEMBERS likely errors of the position, in units of `root`."""
    memory: float
    """Seconds for which the position's error lasts."""


@dataclass(frozen=True)
class Estimate:
    position: Array
    attitude: Quaternion
    velocity: Array
    covariance: Array
    """Of the position."""
    attitude_sigma: Array
    """About the navigation frame's x, y and z."""
    status: Status
    beacon: Beacon
