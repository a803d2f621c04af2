"""Finds where members are of which nothing is known, and leaves those unplaced that could be in two places.

Members that are tied to each other in one frame move as one rigid *body*, and any other is a body of its own. Those
that are placed are body 0. So the first meeting of eight robots, a robot that restarts, and two groups that meet are
one problem: least squares over the bodies' poses, from random starts and from the mirror images of the best.
"""

import math
from typing import NamedTuple

import numpy as np

from covey.fusion.frames.joint_filter import JointFilter
from covey.fusion.frames.least_squares import ANY_WAY, ANYWHERE, BODY_PRIOR, gather, linearise, refine
from covey.fusion.frames.members import ME, lever_jacobian
from covey.fusion.frames.range_log import RangeLog
from covey.fusion.kernels.arrays import Array, Mask
from covey.fusion.kernels.rotations import inverse, multiply, quaternion, rotate, triple

RANDOM_STARTS = 8  # of all the bodies at once
SINGLE_STARTS, MIN_SINGLE_STARTS = 24, 4  # of one body at a time: in all, and for each
MARGIN = 16.0  # of cost, by which every other minimum must be worse: odds of 3,000 to 1
MAX_SIGMA = 0.2  # rad; how well a body's attitude, and the bearing to it, must be known
DISTINCT = 0.12  # rad of either, from which two minima are two answers
NEAR = 0.5  # m that are added to a distance, when a sigma across it is turned into an angle
MAX_MEAN_SQUARE, LENIENCY = 0.8, 0.1  # of the residuals of a fit, and what each second of ranges adds to that
UPRIGHT = 0.3  # rad by which the vertical of another frame may lean
MIN_BINS = 4  # that one of a body's links must have; twice that for a pair, which has no third to check it
USUAL_MEAN_SQUARE = 0.6  # above which a better minimum is looked for. The sigmas are generous, so it is under 1
MAX_ROUNDS = 4


class Body(NamedTuple):
    """Members that move as one. The first is the nearest, and its pose is the body's."""

    slots: list[int]
    position_sigma: float = ANYWHERE
    """How far that may be, relative to this robot, from where it says; likewise the next."""
    attitude_sigma: float = ANY_WAY


class Search:
    """One attempt to place some bodies, on the ranges in the log."""

    def __init__(self, joint: JointFilter, log: RangeLog, bodies: list[Body], random: np.random.Generator) -> None:
        self._joint, self._bodies, self._random, self._axes = joint, bodies, random, joint.pose_axes
        members = joint.members
        self._poses = np.column_stack([members["position"], members["attitude"]])
        said = np.column_stack([members["said"]["position"], members["said"]["attitude"]])
        body_of, self._within = np.where(members["placed"], 0, -1), _relative(self._poses[ME], self._poses)
        self._priors, self._firsts = np.zeros(len(bodies) + 1, BODY_PRIOR), [ME, *(body.slots[0] for body in bodies)]
        for number, (slots, position_sigma, attitude_sigma) in enumerate(bodies, 1):
            body_of[slots], pose = number, said[slots[0]]
            self._within[slots] = _relative(pose, said[slots])
            centre = pose[:3] if position_sigma < ANYWHERE else self._poses[ME, :3]
            self._priors[number] = centre, pose[3:], position_sigma, min(attitude_sigma, UPRIGHT), attitude_sigma
        self._rows = gather(members, joint.logs, log.bins, log.bin_numbers, body_of, self._within, joint.learnt)
        self._all = np.arange(len(bodies) + 1) > 0
        self._distances = members["distance"][self._firsts]
        starts = np.flatnonzero(self._rows["is_first"])
        self._bins = np.zeros(len(self._all))
        np.maximum.at(self._bins, self._rows["bodies"][starts], np.diff(starts, append=len(self._rows))[:, None])
        self._bins /= 2 if len(starts) < 3 else 1
        self._minima: list[tuple[float, Array]] = []

    def run(self) -> tuple[list[int], Array]:
        """Put the members at their best poses. Return those that are sure, with their relative covariance."""
        if self._bins.max() <= MIN_BINS:
            return [], np.empty((0, 0))
        start = self._poses[self._firsts]
        is_stated = self._priors["position_sigma"] < ANYWHERE
        start[self._all & is_stated] = np.column_stack([self._priors["position"], self._priors["attitude"]])[
            self._all & is_stated
        ]
        self._try(start)
        self._try_at_random()
        for _ in range(MAX_ROUNDS if self._precise()[0].any() else 0):  # only then are more starts worth their time
            least = self._minima[0][0]
            self._try_each()
            if self._is_poor():
                self._try_at_random()
            else:
                self._try_mirrors()
            if self._minima[0][0] > least - 1 and not self._is_poor():
                break

        sure, fits, covariance = self._precise()
        for cost, poses in self._minima:
            if cost < self._minima[0][0] + self._margin():
                sure &= ~self._differs(poses)
        return self._placed(sure & fits, covariance)

    def lead_over_mirror(self) -> float:
        """Return by how many margins the bodies' present poses fit better than their mirror image, or any rival."""
        if self._bins.max() <= MIN_BINS:
            return 0.0
        self._try(self._poses[self._firsts])
        present, poses = self._minima[0]
        self._try_mirrors()
        if self._is_poor():
            self._try_at_random()
        apart = self._distances + NEAR
        costs = [cost for cost, other in self._minima if (_shifts(other, poses) > DISTINCT * apart).any()]
        return (min(costs, default=math.inf) - present) / self._margin()

    def _margin(self) -> float:
        """Residuals that are larger than their sigmas make every difference of cost larger too."""
        return MARGIN * max(self._minima[0][0] / len(self._rows), 1.0)

    @property
    def _best(self) -> Array:
        return self._minima[0][1]

    def _try(self, start: Array) -> None:
        self._minima.append(refine(self._rows, self._priors, start, self._all, self._axes))
        self._minima.sort(key=lambda minimum: minimum[0])

    def _is_poor(self) -> bool:
        return self._minima[0][0] > USUAL_MEAN_SQUARE * len(self._rows)

    def _try_at_random(self) -> None:
        """Most starts are first fitted to the links' newest ranges, which give the shape with few false minima."""
        newest = self._rows[self._rows["is_first"]]
        for number in range(RANDOM_STARTS):
            start = self._scattered(self._best, self._all, self._random.uniform(0, math.tau, len(self._all)))
            if len(newest) > 2 and number % 4:
                start = self._headed(refine(newest, self._priors, start, self._all, self._axes)[1])
            self._try(start)
        self._try_mirrors()

    def _headed(self, poses: Array) -> Array:
        """Return the poses with the yaws that best explain how the ranges have changed.

        Let D be a link as it is now, and a and b the ways back to where its ends were, as complex numbers. If the
        bodies are turned by the unit numbers z, then its past range r is linear in those, but for a product of a and b:

            r² − r_now² − |a|² − |b|² = 2 Re(D* z_a a) − 2 Re(D* z_b b)
        """
        rows, count = self._rows, np.arange(len(self._rows))
        now, ends = np.maximum.accumulate(count * rows["is_first"]), poses[rows["bodies"]].T
        x, y, _ = rotate(quaternion(ends[3:]), triple(rows["ends"].T))
        antennas = ends[0] + x + 1j * (ends[1] + y)
        ways, link = antennas - antennas[:, now], antennas[0, now] - antennas[1, now]
        changes = rows["distance"] ** 2 - rows["distance"][now] ** 2 - (abs(ways) ** 2).sum(axis=0)
        weights = 1 / ((rows["distance"] + NEAR) * rows["sigma"] + abs(ways[0] * ways[1]))
        slopes = np.zeros((len(rows), len(poses)), complex)
        slopes[count, rows["bodies"].T] = 2 * link * ways.conj() * [[1], [-1]] * weights
        jacobian = slopes.view(float)
        turns = np.linalg.solve(jacobian.T @ jacobian + 1e-6 * np.eye(2 * len(poses)), jacobian.T @ (changes * weights))
        angles, headed = np.angle(turns.view(complex)), poses.copy()
        places = ((poses[:, :2] - poses[0, :2]) @ (1, 1j)) * np.exp(
            -1j * angles[0]
        )  # body 0 is held, so all else turns
        headed[:, :2] = poses[0, :2] + np.column_stack([places.real, places.imag])
        headed[:, 3:] = _yawed(poses[:, 3:], angles - angles[0])
        return headed

    def _scattered(self, poses: Array, chosen: Mask, bearings: Array) -> Array:
        """Return the poses with the chosen bodies at these bearings and their last ranges, and turned at random."""
        poses, count = poses.copy(), len(poses)
        rise = np.zeros(count) if self._joint.planar else self._random.uniform(-0.7, 0.7, count)
        ways = np.column_stack([np.cos(bearings) * np.cos(rise), np.sin(bearings) * np.cos(rise), np.sin(rise)])
        poses[chosen, :3] = (poses[0, :3] + self._distances[:, None] * ways)[chosen]
        poses[chosen, 3:] = _yawed(self._priors["attitude"], self._random.uniform(0, math.tau, count))[chosen]
        if self._joint.planar:  # each knows its own height
            poses[:, 2] = np.append(poses[0, 2], self._joint.members["said"]["position"][self._firsts[1:], 2])
        return poses

    def _try_mirrors(self) -> None:
        """Reflect the best in the line along which body 0's antennas have been, and in 3-D in their level too."""
        best, rows = self._best, self._rows
        ends = [rows["ends"][rows["bodies"] == body] for body in range(len(best))]
        if not len(ends[0]):
            return
        middle, spread = ends[0].mean(axis=0), np.linalg.svd(ends[0][:, :2] - ends[0][:, :2].mean(axis=0), False)[2]
        middle = best[0, :3] + rotate(quaternion(best[0, 3:]), triple(middle))
        x, y, _ = rotate(quaternion(best[0, 3:]), (spread[0, 0], spread[0, 1], 0.0))
        line = math.atan2(y, x)
        normal = np.array([-math.sin(line), math.cos(line), 0.0])
        courses = np.array(rotate(quaternion(best[:, 3:].T), triple(np.array([own.sum(axis=0) for own in ends]).T)))
        mirrored, level = best.copy(), best.copy()
        mirrored[1:, :3] -= 2 * np.outer((best[1:, :3] - middle) @ normal, normal)
        mirrored[1:, 3:] = _yawed(best[:, 3:], 2 * (line - np.arctan2(courses[1], courses[0])))[1:]
        self._try(mirrored)
        self._try(self._headed(mirrored))
        if not self._joint.planar:
            level[1:, 2] = mirrored[1:, 2] = 2 * middle[2] - best[1:, 2]
            self._try(level)
            self._try(mirrored)

    def _try_each(self) -> None:
        """Start each body again on its own, all round this robot. Follow up what lands elsewhere, and fits."""
        starts = max(SINGLE_STARTS // len(self._bodies), MIN_SINGLE_STARTS)
        for body in range(1, len(self._all)):
            alone, best = np.arange(len(self._all)) == body, self._best
            rows = self._rows[(self._rows["bodies"] == body).any(axis=1)]
            least = linearise(rows, self._priors, best, alone, self._axes)[0]
            others = []
            for bearing in (np.arange(starts) + self._random.random()) * math.tau / starts:
                start = self._scattered(best, alone, np.full(len(best), bearing))
                cost, poses = refine(rows, self._priors, start, alone, self._axes)
                if cost < least + 4 * MARGIN and self._differs(poses)[body]:
                    others.append((cost, poses))
            if others:
                self._try(min(others, key=lambda minimum: minimum[0])[1])

    def _differs(self, poses: Array) -> Mask:
        """Return which bodies are not at their best poses."""
        turns = 2 * np.arccos(np.minimum(abs((poses[:, 3:] * self._best[:, 3:]).sum(axis=1)), 1))
        shifts = _shifts(poses, self._best) / (self._distances + NEAR)
        return np.asarray(np.maximum(turns, shifts) > DISTINCT)

    def _precise(self) -> tuple[Mask, Mask, Array]:
        """Return which bodies are known well at the best minimum, which fit, and the covariance of all but body 0.

        A fresh fit that is poor is likely a local minimum. One that stays the best is likely due to understated noise.
        """
        _, information, _, fits = linearise(self._rows, self._priors, self._best, self._all, self._axes)
        covariance = np.linalg.inv(information + np.eye(len(information)) / ANYWHERE**2).astype(float)
        variances = covariance.diagonal().reshape(len(self._bodies), -1)
        bearings = variances[:, self._axes < 3].sum(axis=1) / (self._distances[1:] + NEAR) ** 2
        is_known = np.maximum(bearings, variances[:, self._axes >= 3].max(axis=1)) < MAX_SIGMA**2
        allowed = (MAX_MEAN_SQUARE + LENIENCY * (self._bins - MIN_BINS)) * fits[:, 1]
        is_fit = (self._bins > MIN_BINS) & (fits[:, 0] < allowed + np.sqrt(2 * allowed.clip(0)))
        return np.append(False, is_known), is_fit & (fits[:, 0].sum() < allowed.sum()), covariance

    def _placed(self, sure: Mask, covariance: Array) -> tuple[list[int], Array]:
        members, size, slots, carried = self._joint.members, len(self._axes), [], []
        for number, body in enumerate(self._bodies, 1):
            position, attitude = self._best[number, :3], quaternion(self._best[number, 3:].tolist())
            for slot in body.slots:
                arm = rotate(attitude, triple(self._within[slot].tolist()))
                members["position"][slot] = position + arm
                members["attitude"][slot] = multiply(attitude, quaternion(self._within[slot, 3:]))
                if sure[number]:
                    slots.append(slot)
                    carried.append(np.zeros((size, len(covariance))))
                    block = lever_jacobian(arm)[np.ix_(self._axes, self._axes)]
                    carried[-1][:, (number - 1) * size : number * size] = block
        jacobian = np.reshape(carried, (-1, len(covariance)))
        return slots, jacobian @ covariance @ jacobian.T


def _relative(origin: Array, poses: Array) -> Array:
    """Return rows of position and quaternion in the frame of the pose `origin`."""
    back = inverse(quaternion(origin[3:] / np.linalg.norm(origin[3:])))
    return np.array(
        [*rotate(back, triple((poses[:, :3] - origin[:3]).T)), *multiply(back, quaternion(poses[:, 3:].T))]
    ).T


def _yawed(attitudes: Array, angles: Array) -> Array:
    return np.array(multiply((0.0, 0.0, np.sin(angles / 2), np.cos(angles / 2)), quaternion(attitudes.T))).T


def _shifts(poses: Array, others: Array) -> Array:
    return np.asarray(np.linalg.norm(poses[:, :3] - others[:, :3], axis=1))
