"""Where the camera first stands."""

import itertools

import numpy as np

from covey.fusion.kernels.arrays import Array

FIELD_OF_VIEW = 0.6  # rad, from top to bottom
ASPECT = 0.95  # of the scene in a small window, beside the panel
MARGIN = 1.1
FROM_ABOVE, FROM_ASIDE = (0.0, -0.6, 1.0), (0.22, -1.0, 0.75)  # for robots on a plane; for any others


def view_of_box(size: Array, planar: bool, aspect: float = ASPECT) -> tuple[Array, Array]:
    """Return a camera position that sees all of a box, and its target. The middle of the box's floor is the origin."""
    back = np.array(FROM_ABOVE if planar else FROM_ASIDE)
    back /= np.linalg.norm(back)
    right = np.cross((0, 0, 1), back)
    right /= np.linalg.norm(right)
    corners = np.array(list(itertools.product((-0.5, 0.5), repeat=3))) * size
    off_centre = np.maximum(abs(corners @ right) / aspect, abs(corners @ np.cross(back, right)))
    distance = (MARGIN * off_centre / np.tan(FIELD_OF_VIEW / 2) + corners @ back).max()
    target = np.array([0.0, 0.0, size[2] / 2])
    return target + distance * back, target
