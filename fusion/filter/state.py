"""What goes into a pose filter, what passes between its parts, and what comes out.

A *deviation* is nine numbers: position, velocity, and a small turn in the navigation frame. An *error* is a deviation
from the estimate to the truth.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.rotations import Quaternion, Triple

POSITION, VELOCITY, ATTITUDE = slice(0, 3), slice(3, 6), slice(6, 9)

ENSEMBLE_SIZE = 24
"""The size of the error ensemble. It is part of the wire format."""

ERROR_UNIT = 5 / 127  # on the wire; a member's error, in units of the root, cannot pass √ENSEMBLE_SIZE

MAX_LINKS = 512
BIAS_SMOOTHING = 0.2  # of the running mean of a link's residuals
WINDOW = 3.0  # s; a sample later than this is of no more use

RANGE_MEASUREMENT = np.dtype(
    [
        ("link", "i8"),  # a number under MAX_LINKS that stays with the peer
        ("age", "f8"),  # s before the step
        ("distance", "f8"),
        ("sigma", "f8"),
        ("bearing", "f8"),  # NaN if there is none
        ("own", "?"),  # false if the peer measured it, and so has corrected it by its own calibration
        # The peer, as its last message places it at the time of the range.
        ("fixed", "?"),  # whether it is an anchor
        ("peer", "f8", 3),
        ("peer_root", "f8", (3, 3)),  # this and the next two are as in Beacon
        ("peer_perturbations", "f8", (3, ENSEMBLE_SIZE)),
        ("peer_correlation_time", "f8"),
        ("staleness", "f8"),  # s between the range and that message
        # This node at the time of the range, in its present body frame.
        ("lever", "f8", 3),  # the antenna's place
        ("attitude", "f8", 4),
    ],
    align=True,
)
"""One range, and perhaps a bearing, with all that is known of its two ends."""

LINEARISED = np.dtype(
    [
        ("source", "i8"),
        ("is_bearing", "?"),
        ("along", "f8", 3),  # of a bearing: its direction, and the one to its left, in the present body frame
        ("left", "f8", 3),
        # At the cloud's mean: residual = jacobian · error − jacobian[POSITION] · the peer's error + noise.
        ("residual", "f8"),
        ("jacobian", "f8", 9),
        ("reach", "f8"),  # the predicted distance to the peer
        ("noise", "f8"),  # the sensor's variance
        ("peer_perturbations", "f8", ENSEMBLE_SIZE),  # what the peer's ensemble does to it
        ("variance", "f8"),  # of its error: the sensor's, the peer's and the calibration's
        ("innovation_variance", "f8"),  # of its residual: that, and the cloud's
        ("inflated_variance", "f8"),  # of a white noise that would carry as much information
        ("independent_variance", "f8"),  # the white noise that the ensemble adds, besides the peer's members
        ("precision", "f8"),  # 1 / discounted, or 0 if the residual is wild
    ],
    align=True,
)
"""One number of a sighting, linearised."""


class Status(StrEnum):
    STARTING = "starting"
    TRACKING = "tracking"
    DEAD_RECKONING = "dead_reckoning"
    LOST = "lost"


@dataclass(frozen=True)
class Prior:
    """An infinite sigma means that the part is not known."""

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
    antenna: Triple
    anchors: Array
    """Their places. Link number i leads to anchor i."""
    prior: Prior
    bearing_noise: float
    gyro_noise: float
    velocity_noise: float
    motion_model: str = "odometry"
    """`odometry` or `constant_velocity`."""


class Motion(NamedTuple):
    """One step's motion, in the body frame at its start."""

    dt: float
    displacement: Triple
    turn: Quaternion
    blind_distance: float
    """The standard deviation that missing samples add."""
    blind_angle: float


class PositionBelief(NamedTuple):
    """What neighbours need in order to range against this node."""

    position: Array
    """Of the antenna."""
    velocity: Array
    root: Array
    """The lower Cholesky factor of the position's covariance."""
    errors: Array
    """3 × ENSEMBLE_SIZE likely errors of the position, in units of `root`."""
    memory: float
    """Seconds for which the position's error lasts."""


class Estimate(NamedTuple):
    position: Array
    attitude: Quaternion
    velocity: Array
    covariance: Array
    """Of the position."""
    attitude_sigma: Array
    """About the navigation frame's x, y and z."""
    status: Status
    belief: PositionBelief
