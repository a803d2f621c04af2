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
        ("t", "<f2"),  # of a robot: when it was there, after the keypose
    ]
)
"""All the sightings of one thing from about one keypose."""


class SeenRobot(NamedTuple):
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
    start: float
    """On its robot's clock."""
    keyposes: NDArray[Any]
    observations: NDArray[Any]
    things: tuple[str | SeenRobot, ...]
    """Landmarks by name, and robots."""
    fix: Fix | None
    """Of the first keypose."""


class Landmark(NamedTuple):
    mean: Array
    cov: Array
    sources: dict[str, int]
    """Whose sightings place it, and how many."""


class MapMember(NamedTuple):
    keypose: int
    """The number of its newest keypose that was merged."""
    pose: Array
    """Of that keypose: its position, then its quaternion."""
    cov: Array
    """Of that pose: position, then a small turn, both in the frame."""


class Group(NamedTuple):
    """Robots that something ties together, and their one map."""

    frame: str
    members: dict[Origin, MapMember]
    landmarks: dict[str, Landmark]
    observations: int
    rejected: int
    """Of those observations: the ones that the rest contradict."""


def frame_of(origin: Origin) -> str:
    """The frame that begins where that life did."""
    return f"{origin[0]}/{origin[1]:x}"
