"""What goes into a pose filter, what passes between its parts, and what comes out.

The *error state*, or a *deviation*, is nine numbers: position, velocity, and a small rotation in the navigation frame,
so that the true attitude is exp(δθ) ⊗ q. An *error* is the deviation from the estimate to the truth.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import Quaternion, Triple

POSITION, VELOCITY, ATTITUDE = slice(0, 3), slice(3, 6), slice(6, 9)

ENSEMBLE_SIZE = 24
"""The number of ensemble perturbations. It is part of the wire format."""

ERROR_UNIT = 5 / 127  # on the wire; a perturbation, in units of the root, cannot pass √ENSEMBLE_SIZE

MAX_LINKS = 512
BIAS_SMOOTHING = 0.2  # the newest innovation's weight in a link's running mean
MIN_REACH = 0.01  # m; two antennas in one place have no direction between them
WINDOW = 3.0  # s; a sample later than this is of no more use

RANGE_MEASUREMENT = np.dtype(
    [
        ("link", "i8"),  # a number under MAX_LINKS that stays with the peer
        ("age", "f8"),  # s before the step
        ("distance", "f8"),
        ("sigma", "f8"),
        ("bearing", "f8"),  # NaN if there is none
        ("nlos_hint", "f8"),  # the log of the likelihood ratio for NLOS that the radio's powers give; 0 with none
        ("own", "?"),  # false if the peer measured it, and so has corrected it by its own calibration
        # The peer, as its last message places it at the time of the range.
        ("fixed", "?"),  # whether it is an anchor
        ("peer", "f8", 3),
        ("peer_root", "f8", (3, 3)),  # this and the next two are from its PositionBelief
        ("peer_perturbations", "f8", (3, ENSEMBLE_SIZE)),
        ("peer_correlation_time", "f8"),
        ("staleness", "f8"),  # s between the range and that message
        # This node at the time of the range, in its present body frame.
        ("lever", "f8", 3),  # the antenna's lever arm
        ("attitude", "f8", 4),
    ],
    align=True,
)
"""A record holds one range, and perhaps a bearing, with all that is known of its two ends."""

Readings = Mapping[str, Any]
"""A step's measurements by kind. Each value has a length, and is whatever the models that read it understand."""
RANGES = "ranges"
NO_READINGS: Readings = MappingProxyType({})

LINEARISED = np.dtype(
    [
        # Every measurement model fills in these. At the mean, residual = jacobian · error + noise.
        ("residual", "f8"),  # the innovation
        ("jacobian", "f8", 9),
        ("noise", "f8"),  # the sensor's variance
        ("source", "i8"),  # the reading's index
        ("channel", "i8"),  # which of the reading's quantities this is
        # A model of the range measurements adds these. The peer's error enters as −jacobian[POSITION] · that error.
        ("has_peer", "?"),
        ("is_distance", "?"),  # whether it measures along the line of sight
        ("reach", "f8"),  # the predicted distance to the peer
        ("metres", "f8"),  # how far off the position is, for each unit of the residual
        # The filter fills in the rest.
        ("peer_perturbations", "f8", ENSEMBLE_SIZE),  # the peer's ensemble, mapped on this measurement
        ("variance", "f8"),  # of the measurement's error: the sensor's, the peer's and the calibration's
        ("gate_allowance", "f8"),  # the calibration's part of that, for which no bias is taken to be zero
        ("innovation_variance", "f8"),  # S: that, and the prior's
        ("inflated_variance", "f8"),  # R: of a white noise that would carry as much information
        ("independent_variance", "f8"),  # of the white noise that the ensemble draws, besides the peer's members
        ("discount", "f8"),  # the share of its weight that the model has taken away, as from a blocked link
        ("suspicion", "f8"),  # the probability that the fault is in the link, and not in the pose
        ("repeated", "f8"),  # how many more times its error counts in a long average, as the calibration's is
        ("precision", "f8"),  # (1 − discount) / R, or 0 for an outlier
        ("fitted", "f8"),  # how much of the residual the step's correction has explained
        ("leverage", "f8"),  # the share of its own noise that is in that
        ("weight", "f8"),  # a particle's log-likelihood is −weight · min(its residual², cap)
        ("cap", "f8"),
    ],
    align=True,
)
"""A record, or *row*, holds one scalar measurement, linearised at the mean."""

LINK_HEALTH = np.dtype(
    [
        ("used", "f8"),  # when it last had a range, on the clock of `Health.now`
        ("blocked", "f8"),  # the probability that its path is NLOS
        ("bias", "f8"),  # m by which it has lately read long, blocked or not
        ("lasting_sigma", "f8"),  # m; the error of its own that is allowed for. A large one sets the link aside
    ]
)


def free_axes(planar: bool) -> Array:
    """Return 1 for each number of the error state that can vary, and 0 for each that is given."""
    return np.array([1, 1, 0, 1, 1, 0, 0, 0, 1] if planar else [1] * 9, dtype=float)


class State(NamedTuple):
    """The mean at which a model is linearised, in the navigation frame, and the error state's covariance."""

    position: Triple
    velocity: Triple
    attitude: Quaternion
    covariance: Array


class ParameterGroup(NamedTuple):
    """Calibration parameters that are either all exactly zero, or all drawn with these standard deviations."""

    sigmas: tuple[float, ...]
    names: tuple[str, ...] = ()
    """The names under which they are reported. A group with none is not reported."""
    shares: tuple[float, ...] = (1.0,)
    """The equally likely factors on `sigmas`, for a group whose size differs much between makes. The last is 1."""


class Status(StrEnum):
    """What a node says of its pose. `life_cycle.py` decides it."""

    STARTING = "starting"
    TRACKING = "tracking"
    DEAD_RECKONING = "dead_reckoning"
    LOST = "lost"
    AMBIGUOUS = "ambiguous"


@dataclass(frozen=True)
class Prior:
    """The stated start. An infinite sigma means that the part is not known."""

    position: Array
    position_sigma: float
    attitude: Quaternion
    attitude_sigma: float


@dataclass(frozen=True)
class Setup:
    """All that a filter and its models are told about the robot."""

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
    """A key of `methods.MOTION_MODELS`."""
    side: str | None = None
    """`below` or `above`: the robot's side of a plane that holds all the anchors, if that is stated."""


class Motion(NamedTuple):
    """One step's odometry, in the body frame at its start."""

    dt: float
    displacement: Triple
    turn: Quaternion
    blind_distance: float
    """The standard deviation that missing samples add to the displacement; `blind_angle` is the turn's."""
    blind_angle: float


class Innovation(NamedTuple):
    """All that a step's measurements say of the prediction's errors."""

    information: Array
    """Hᵀ S⁻¹ H."""
    pull: Array
    """Hᵀ S⁻¹ r."""
    kept: Array
    """I − K H, the share of an error in the prior that the update leaves."""
    correction: Array
    """K r."""
    explained: Array
    """The diagonal of K S Kᵀ, which is the correction's variance."""
    left: Array
    """The diagonal of the covariance after the update."""


class Objection(NamedTuple):
    """A model's finding that its readings fit much better at another place nearby."""

    shift: Array
    """The way there."""
    sigma: float
    """How well that is known, m per axis."""
    to_calibration: bool
    """Whether the calibration was learnt from the wrong place, and must go too."""


@dataclass
class Health:
    """What the filter has learnt of the errors that last. Each model fills in its own part."""

    now: float
    links: Records
    """A record of LINK_HEALTH for each link number."""
    slip: float = 0.0
    """The probability that the wheels are slipping."""
    range_noise_scale: float = 1.0
    """The ranges' white noise over the stated one; the next two are the same for the odometry."""
    velocity_noise_scale: float = 1.0
    gyro_noise_scale: float = 1.0
    link_bias_sigma: float = 0.0
    """The size of the lasting bias that any link has, m."""


class PositionBelief(NamedTuple):
    """What neighbours need in order to range against this node."""

    position: Array
    """The position of the antenna, not of the body."""
    velocity: Array
    root: Array
    """The lower Cholesky factor of the position's covariance."""
    errors: Array
    """The position's 3 × ENSEMBLE_SIZE ensemble perturbations, in units of `root`."""
    memory: float
    """The correlation time of the position's error, s."""


class Estimate(NamedTuple):
    """What one step gives out, in the navigation frame."""

    position: Array
    attitude: Quaternion
    velocity: Array
    covariance: Array
    """The position's covariance, 3 × 3."""
    attitude_sigma: Array
    """The attitude's standard deviations about the navigation frame's x, y and z."""
    status: Status
    belief: PositionBelief
