"""Every site's pose as a function of time, through unknowns at evenly spaced knots.

A knot has six unknowns: its position, and then its attitude or, for a robot with no odometry, its velocity. A share a
of the way from knot 0 to knot 1, with d and ΔR the odometry since knot 0 and e the turn that it leaves unexplained:

    R(a) = exp(a e) R₀ ΔR(a)        p(a) = (1 − a) p₀ + a p₁ + exp(a e) R₀ (d(a) − a d(1))

With no odometry p(a) is the cubic Hermite spline, which is the mean under white acceleration. An anchor or a landmark
has a single knot.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial.transform import Rotation

from covey.fusion.kernels.arrays import Array, Indices
from covey.fusion.smoothing.inputs import Dataset, interpolated
from covey.fusion.smoothing.unknowns import Unknowns

# Priors so wide that they matter only where nothing else speaks. Each knot has them, so they add up along a track.
ANY_PLACE, ANY_SPEED, ANY_ANGLE = 3000.0, 100.0, 100.0  # m, m/s, rad
STEADYING, MIN_AGREEMENT = 60.0, 0.3  # s over which rotations are averaged; the length that their mean must have


class Knots:
    """Holds the knots of all sites from `start` to `end`, at most `spacing` apart."""

    def __init__(self, data: Dataset, unknowns: Unknowns, start: float, end: float, spacing: float) -> None:
        self.data, self.unknowns = data, unknowns
        spans = [(max(track.start, start), min(track.end, end)) for track in data.tracks]
        times = [np.linspace(a, b, math.ceil((b - a) / spacing - 1e-6) + 1) for a, b in spans]
        points = data.sites - len(times)
        self.counts = np.array([*map(len, times), *[1] * points])
        self.first = np.cumsum(self.counts) - self.counts
        self.site = np.repeat(np.arange(data.sites), self.counts)
        self.t = np.concatenate([*times, np.zeros(points)])
        self.has_odometry = np.array([*(track.has_odometry for track in data.tracks), *[False] * points])[self.site]
        self.legs = np.flatnonzero(self.site[1:] == self.site[:-1])
        """The knots that have a next one."""
        self.next = np.arange(len(self.t))
        self.next[self.legs] += 1
        self.span = self.t[self.next] - self.t

        values, quaternions = np.zeros((len(self.t), 6)), np.tile([0.0, 0, 0, 1], (len(self.t), 1))
        for site, (track, t) in enumerate(zip(data.tracks, times, strict=True)):
            own = self.of(site)
            values[own, :3], attitude = track.guessed(t)
            if track.has_odometry:
                quaternions[own] = _steadied(attitude, track.odometry.at(t)[1], t[1] - t[0]).as_quat()
        is_robot = self.site < len(times)
        is_anchor = ~is_robot & (self.site < len(times) + len(data.anchors))
        values[is_anchor, :3] = np.reshape(list(data.anchors.values()), (-1, 3))
        self.attitude = Rotation.from_quat(quaternions)

        moving, turning = np.array([(1, 1, 0), (0, 0, 1)] if data.planar else [(1, 1, 1)] * 2)
        sigmas = np.zeros_like(values)
        sigmas[:, :3] = ANY_PLACE * np.outer(~is_anchor, moving)
        sigmas[is_robot, 3:] = np.where(self.has_odometry[is_robot, None], ANY_ANGLE * turning, ANY_SPEED * moving)
        self.columns = unknowns.add(values, sigmas, time=np.where(is_robot, self.t, np.inf)[:, None])

        self.reckoned, self.reckoned_attitude, blind = self.odometry_at(self.site, self.t)
        back = self.reckoned_attitude.inv()
        self.displacement = back.apply(self.reckoned[self.next] - self.reckoned)
        """Of the leg that follows each knot, in its body frame; as are `turn` and `blind`."""
        self.turn, self.blind = back * self.reckoned_attitude[self.next], blind[self.next] - blind

    def of(self, site: int) -> slice:
        return slice(self.first[site], self.first[site] + self.counts[site])

    def odometry_at(self, sites: Indices, t: Array) -> tuple[Array, Rotation, Array]:
        """Return the dead-reckoned positions and attitudes, and the variances that blindness has added."""
        positions, quaternions = np.zeros((len(t), 3)), np.tile([0.0, 0, 0, 1], (len(t), 1))
        blind = np.zeros((len(t), 2))
        for site, track in enumerate(self.data.tracks):
            if track.has_odometry and (own := sites == site).any():
                positions[own], attitude = track.odometry.at(t[own])
                quaternions[own], blind[own] = attitude.as_quat(), interpolated(t[own], track.odometry.t, track.blind)
        return positions, Rotation.from_quat(quaternions), blind

    def unexplained_turns(self) -> Array:
        """Return e for each leg: the rotation vector, in the navigation frame, that the gyro does not account for."""
        return np.asarray((self.attitude[self.next] * (self.attitude * self.turn).inv()).as_rotvec())

    def absorb_rotations(self) -> None:
        """Move the attitudes' unknowns, which are small rotations in the navigation frame, into the attitudes."""
        columns = self.columns[:, 3:]
        self.attitude = Rotation.from_rotvec(self.unknowns.values[columns] * self.has_odometry[:, None]) * self.attitude
        self.unknowns.values[columns[self.has_odometry]] = 0


def _steadied(guessed: Rotation, reckoned: Rotation, spacing: float) -> Rotation:
    """Follow the gyro where it mostly agrees with the guess. A guess that once spun round cannot be unwound later."""
    corrections = (guessed * reckoned.inv()).as_matrix()
    size = max(min(round(STEADYING / spacing), len(corrections)), 1)
    left, agreement, right = np.linalg.svd(uniform_filter1d(corrections, size, axis=0))
    agrees = (agreement[:, -1] > MIN_AGREEMENT) & (np.linalg.det(left @ right) > 0)
    return Rotation.from_matrix(np.where(agrees[:, None, None], left @ right, corrections)) * reckoned


class Poses(NamedTuple):
    position: Array
    rotation: Array
    """As matrices."""
    arm: Array
    """The part of the position that turns with the attitude."""


class Instants:
    """Gives the poses of some sites at some times, and their slopes with respect to the knots."""

    def __init__(self, knots: Knots, sites: Indices, t: Array, lever_arms: Array | None = None) -> None:
        self._knots, first = knots, knots.first[sites]
        span = np.where(knots.span[first] > 0, knots.span[first], np.inf)
        leg = ((t - knots.t[first]) // span).clip(0, np.maximum(knots.counts[sites] - 2, 0))
        self.before = before = first + leg.astype(int)
        self.share = a = (t - knots.t[before]) / span
        self.has_odometry = knots.has_odometry[before]
        self.columns = np.hstack([knots.columns[before], knots.columns[knots.next[before]]])

        position, attitude, _ = knots.odometry_at(sites, t)
        back = knots.reckoned_attitude[before].inv()
        self._turned = (back * attitude).as_matrix()
        self._arm = back.apply(position - knots.reckoned[before]) - a[:, None] * knots.displacement[before]
        if lever_arms is not None:
            self._arm += np.matvec(self._turned, lever_arms) * self.has_odometry[:, None]

        # The weights of the first knot's two triples, and of the second's.
        span, cubic = knots.span[before], a * a * (3 - 2 * a)
        hermite = np.column_stack([1 - cubic, span * a * (1 - a) ** 2, cubic, -span * a * a * (1 - a)])
        self._weights = np.where(self.has_odometry[:, None], np.column_stack([1 - a, 1 - a, a, a]), hermite)

    def poses(self, unexplained_turns: Array) -> Poses:
        # Between two knots the attitudes' unknowns are zero, so the same sum serves both kinds of robot.
        triples = self._knots.unknowns.values[self.columns].reshape(-1, 4, 3)
        correction = Rotation.from_rotvec(self.share[:, None] * unexplained_turns[self.before]).as_matrix()
        frame = correction @ self._knots.attitude.as_matrix()[self.before]
        arm = np.matvec(frame, self._arm)
        return Poses(np.vecmat(self._weights, triples) + arm, frame @ self._turned, arm)

    def slopes(self, poses: Poses, by_position: Array, by_attitude: Array | float = 0.0) -> tuple[Indices, Array]:
        """Return the columns and slopes of a quantity, from its slopes with respect to the pose at each instant."""
        second = np.where(self.has_odometry[:, None], np.cross(poses.arm, by_position) + by_attitude, by_position)
        triples = np.stack([by_position, second, by_position, second], axis=1)
        return self.columns, (self._weights[:, :, None] * triples).reshape(-1, 12)
