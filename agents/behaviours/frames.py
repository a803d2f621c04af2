"""Rigid transforms between frames. Behaviours are given these, so nothing here loads numba."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from covey.fusion.kernels.arrays import Array


class Transform(NamedTuple):
    """Takes a place from one frame to another: `rotation @ place + shift`."""

    rotation: Array
    shift: Array

    @classmethod
    def of_pose(cls, position: Any, orientation: Sequence[float]) -> "Transform":
        """Return the transform from a body to its frame: R = I + 2 w K + 2 K², with K the cross product by x, y, z."""
        x, y, z, w = orientation
        cross = np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])
        return cls(np.eye(3) + 2 * w * cross + 2 * cross @ cross, np.array(position, float))

    @property
    def angle(self) -> float:
        """What it adds to a heading, rad."""
        return math.atan2(self.rotation[1, 0], self.rotation[0, 0])

    def apply(self, places: Any) -> Array:
        """Transform one place, or rows of them. A place with only x and y is taken at z = 0, and comes back as two."""
        places = np.asarray(places, float)
        size = places.shape[-1]
        return np.asarray(places @ self.rotation[:size, :size].T + self.shift[:size])

    def inverse(self) -> "Transform":
        return Transform(self.rotation.T, -self.rotation.T @ self.shift)

    def then(self, other: "Transform") -> "Transform":
        """Return the transform that applies this one first, and `other` second."""
        return Transform(other.rotation @ self.rotation, other.apply(self.shift))


class FrameChange(NamedTuple):
    """The robot's pose has moved from frame `old` to frame `new`."""

    old: str
    new: str
    transform: Transform


def facing(heading: float) -> tuple[float, float, float, float]:
    """Return the orientation of a level body with that heading."""
    return 0.0, 0.0, math.sin(heading / 2), math.cos(heading / 2)


UNMOVED = Transform(np.eye(3), np.zeros(3))
UNMOVED.rotation.flags.writeable = UNMOVED.shift.flags.writeable = False
