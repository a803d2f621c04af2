"""One robot among anchors, with its measurements made by hand, for tests of the filter that need no swarm."""

import math

import numpy as np

from covey.fusion.filter.state import LINEARISED, RANGE_MEASUREMENT, Motion, Prior, Setup, State
from covey.fusion.kernels.rotations import IDENTITY, from_rotation_vector, inverse, multiply, rotate

ANCHORS = np.array([[-10.0, -10, 0], [10, -10, 8], [10, 10, 0], [-10, 10, 8]])
DT, SIGMA, BEARING_SIGMA = 0.2, 0.1, 0.03
NO_START = Prior(np.zeros(3), math.inf, IDENTITY, math.inf)
STILL = Motion(DT, (0.0, 0.0, 0.0), IDENTITY, 0.0, 0.0)
CURVE = Motion(DT, (0.2, 0.0, 0.0), from_rotation_vector((0.0, 0.0, 0.05)), 0.0, 0.0)


def make_setup(planar=True, anchors=ANCHORS, prior=NO_START, motion_model="odometry"):
    return Setup(1000, planar, 0.0, (0.0, 0.0, 0.0), anchors, prior, BEARING_SIGMA, 0.0045, 0.045, motion_model)


def ranges_to(anchors):
    """Records for these anchors, with no distances yet."""
    ranges = np.zeros(len(anchors), RANGE_MEASUREMENT)
    ranges["link"], ranges["peer"], ranges["own"], ranges["fixed"] = np.arange(len(anchors)), anchors, True, True
    ranges["sigma"], ranges["bearing"], ranges["attitude"] = SIGMA, np.nan, IDENTITY
    return ranges


def rows_along_x(count, **fields):
    """Linearised distances to peers that all lie 10 m along x."""
    rows = np.zeros(count, LINEARISED)
    rows["source"], rows["has_peer"], rows["is_distance"], rows["jacobian"][:, 0] = np.arange(count), True, True, -1
    rows["reach"], rows["metres"], rows["noise"] = 10, 1, SIGMA**2
    for name, value in fields.items():
        rows[name] = value
    return rows


def shifted(state, deviation):
    attitude = multiply(from_rotation_vector(deviation[6:]), state.attitude)
    return State(tuple(state.position + deviation[:3]), tuple(state.velocity + deviation[3:6]), attitude, state[3])


def nees(estimate, position, axes=3):
    error = (position - estimate.position)[:axes]
    return error @ np.linalg.solve(estimate.covariance[:axes, :axes], error)


class Robot:
    def __init__(self, position, heading=0.0, anchors=ANCHORS, bearings=False, seed=1):
        self.position, self.attitude = np.array(position, float), from_rotation_vector((0.0, 0.0, heading))
        self.anchors, self.bearings, self.random = anchors, bearings, np.random.default_rng(seed)

    def move(self, motion):
        """Return the ranges after the motion."""
        self.position = self.position + rotate(self.attitude, motion.displacement)
        self.attitude = multiply(self.attitude, motion.turn)
        ranges, lines = ranges_to(self.anchors), self.anchors - self.position
        ranges["distance"] = np.linalg.norm(lines, axis=1) + self.random.normal(0, SIGMA, len(lines))
        if self.bearings:
            x, y, _ = rotate(inverse(self.attitude), lines.T)
            ranges["bearing"] = np.arctan2(y, x) + self.random.normal(0, BEARING_SIGMA, len(lines))
        return ranges

    def drive(self, estimator, motion, steps):
        """Return the last estimate."""
        return [estimator.step(motion, self.move(motion)) for _ in range(steps)][-1]

    def angle_to(self, estimate):
        return 2 * math.acos(min(abs(multiply(self.attitude, inverse(estimate.attitude))[3]), 1.0))
