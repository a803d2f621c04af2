"""From points in the body frame to places in the world, with the errors that the sensor and the pose give them."""

import math

import numpy as np

from covey.fusion.filter.state import ENSEMBLE_SIZE
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import add
from covey.fusion.kernels.rotations import (
    Quaternion,
    Triple,
    cross,
    dot,
    from_rotation_vector,
    multiply,
    plus,
    put,
    rotate,
    scaled,
    triple,
)

MIN_SIGMA = 1e-3  # m

MEASUREMENT = np.dtype(
    [
        ("place", "f8", 3),
        ("noise", "f8", (3, 3)),  # the sensor's covariance, which is new at each sighting
        ("pose_covariance", "f8", (3, 3)),  # what the pose's error adds, which is correlated in time
        ("errors", "f8", (3, ENSEMBLE_SIZE)),  # the pose's error ensemble, carried to the place
    ]
)


@kernel
def to_world(
    points: Array,
    sigmas: Triple,
    then: tuple[Triple, Quaternion],
    position: Array,
    attitude: Quaternion,
    covariance: Array,
    attitude_sigma: Array,
    errors: Array,
) -> Records:
    """Transform sighted points to the world frame, each as a record of MEASUREMENT.

    `sigmas` are the sensor's: per axis, of the range, and of the bearing. `then` is the pose that the points were seen
    from, in the body frame of the present pose. The rest is as in an Estimate.
    """
    measurements, seen_with = np.zeros(len(points), MEASUREMENT), multiply(attitude, then[1])
    for index in range(len(points)):
        one, point = measurements[index], triple(points[index])
        lever_arm = plus(rotate(attitude, then[0]), rotate(seen_with, point))
        put(one.place, plus(position, lever_arm))

        add(one.pose_covariance, covariance, 1.0)
        for axis, unit in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
            one.noise[axis, axis] = sigmas[0] ** 2 + MIN_SIGMA**2
            _add_square(one.pose_covariance, scaled(cross(unit, lever_arm), attitude_sigma[axis]))
        _add_square(one.noise, rotate(seen_with, scaled(point, sigmas[1] / max(math.sqrt(dot(point, point)), 1e-9))))
        _add_square(one.noise, rotate(seen_with, scaled(cross((0.0, 0.0, 1.0), point), sigmas[2])))

        # Whole turns, not linearised ones: an error of heading also shortens the lever arm.
        for member in range(ENSEMBLE_SIZE):
            turned = rotate(from_rotation_vector((errors[6, member], errors[7, member], errors[8, member])), lever_arm)
            for axis in range(3):
                one.errors[axis, member] = errors[axis, member] + turned[axis] - lever_arm[axis]
    return measurements


@kernel
def _add_square(matrix: Array, vector: Triple) -> None:
    for i in range(3):
        for j in range(3):
            matrix[i, j] += vector[i] * vector[j]
