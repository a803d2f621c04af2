"""What a set of references cannot fix: the motions that leave all of them in place."""

from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from covey.fusion.kernels.arrays import Array

FLAT = 0.1  # an extent that is less than this share of the widest is thin
NO_EXTENT = 0.15  # m; one that is less than this is lost in the ranges' noise
MIN_UPRIGHT = 0.5  # the z of a plane's normal, from which it has an above and a below


class Kind(StrEnum):
    FLIP = auto()
    """The references lie in one plane (for a planar robot, one line), so the mirror image fits too."""
    RING = auto()
    """They lie in one line (for a planar robot, one place), so any place around them fits."""
    ROTATION = auto()
    """The same for a robot that has moved: its whole track can be turned about them."""
    SEVERAL = auto()
    """They are well spread, but their ranges agree on no one place."""
    UNANCHORED = auto()
    """There are none, or they are known too poorly."""


class Plane(NamedTuple):
    point: Array
    normal: Array

    def height_of(self, positions: Array) -> Array:
        return np.asarray((positions - self.point) @ self.normal)


class Layout(NamedTuple):
    """The shape of a set of points."""

    plane: Plane
    """The nearest to them, upright for a planar robot. Its normal's largest part is positive."""
    is_flat: bool
    is_axis: bool
    """Whether a robot can be turned about them all."""


def layout_of(points: Array, planar: bool) -> Layout:
    axes, centre = 2 if planar else 3, points.mean(axis=0)
    offsets = (points - centre)[:, :axes]
    variances, directions = np.linalg.eigh(offsets.T @ offsets / len(points))
    normal = np.append(directions[:, 0], [0.0] * (3 - axes))
    plane = Plane(centre, normal * np.sign(normal[abs(normal).argmax()]))
    return Layout(plane, bool(variances[0] <= FLAT**2 * variances[-1]), bool(variances[1] < NO_EXTENT**2))


def stated_side(anchors: Array, planar: bool, side: str | None) -> Plane | None:
    """Return the anchors' plane with its normal towards the robot, if they lie in one and `side` can tell."""
    if side is None or planar or len(anchors) < 3:
        return None
    (point, normal), is_flat, is_axis = layout_of(anchors, planar)
    if not is_flat or is_axis or abs(normal[2]) < MIN_UPRIGHT:
        return None
    return Plane(point, normal * np.sign(normal[2]) * (1 if side == "above" else -1))
