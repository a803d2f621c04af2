"""What passes between the parts of the mapping. The merging runs in a process apart, so nothing here loads numba."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from covey.fusion.kernels.arrays import Array

Origin = tuple[str, int]

COMMON_FRAME = "world"

KEYPOSE = np.dtype(
    [
        ("t", "<f4"),  # after the submap's start
        ("shift", "<f2", 3),  # from the keypose before, in its frame
        ("turn", "<f2", 3),  # as a rotation vector
        ("shift_sigma", "<f2"),
        ("turn_sigma", "<f2"),
    ]
)
OBSERVATION = np.dtype(
    [
        ("keypose", "u1"),
        ("thing", "u1"),
        ("point", "<f2", 3),  # in the keypose's frame
        ("along", "<f2"),  # the standard deviation along the line of sight
        ("across", "<f2"),
        ("sightings", "u1"),
        ("t", "<f2"),  # for a robot, the seconds after the keypose at which it was there
    ]
)
"""All the sightings of one thing from about one keypose."""


class SeenRobot(NamedTuple):
    """A robot as the subject of an observation."""

    name: str
    life: int
    ahead: float
    """Its clock less the observer's."""


class Fix(NamedTuple):
    """A pose in the common frame, from a stated start or from anchors."""

    position: tuple[float, float, float]
    attitude: tuple[float, float, float, float]
    position_sigma: float
    attitude_sigma: float


class Submap(NamedTuple):
    """A stretch of one robot's keyposes, and what it observed from them."""

    start: float
    """The time of the first keypose, on its robot's clock."""
    keyposes: NDArray[Any]
    observations: NDArray[Any]
    things: tuple[str | SeenRobot, ...]
    """Landmarks by name, and robots."""
    fix: Fix | None
    """The first keypose in the common frame, if that is known."""


class Landmark(NamedTuple):
    """A landmark's position and marginal covariance on a merged map."""

    mean: Array
    cov: Array
    sources: dict[str, int]
    """Whose sightings place it, and how many."""


class MapMember(NamedTuple):
    """One robot's place on a merged map."""

    keypose: int
    """The number of its newest keypose that was merged."""
    pose: Array
    """That keypose's position, then its quaternion."""
    cov: Array
    """That keypose's covariance: position, then rotation, both in the map's frame."""


class Group(NamedTuple):
    """Robots that something ties together, and their one map."""

    frame: str
    members: dict[Origin, MapMember]
    landmarks: dict[str, Landmark]
    observations: int
    rejected: int
    """How many of the observations were rejected as outliers."""


def frame_of(origin: Origin) -> str:
    """Return the name of the frame that begins where that life did."""
    return f"{origin[0]}/{origin[1]:x}"
