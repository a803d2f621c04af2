"""One extended Kalman filter over a robot and its neighbours, fed by everyone's odometry and ranges.

It takes measurements, and never a neighbour's estimate, so nothing counts twice and the covariance holds all that the
robots' errors have in common. Each member's pose is of the time of its own last message.

Ranges cannot tell where the whole group is, nor how it is turned. A plain EKF comes to believe that they do. So when
a member's mean moves by m, in a prediction or in a correction, its error is carried along as  δp ← δp + δθ × m.  That
is the right-invariant EKF of Barrau and Bonnabel, in which a rigid motion of all stays unobservable.
"""

import math
from typing import Any

import numpy as np

from covey.fusion.frames.blocks import (
    UNITS,
    add_noise,
    carried_along,
    extent,
    move_all,
    pose_covariance,
    relate,
    sideways_variance,
    transform,
    unplace,
)
from covey.fusion.frames.members import (
    BIAS,
    FREE,
    MAX_MEMBERS,
    MAX_POINTS,
    ME,
    MEMBER,
    OFFSET,
    PLANAR,
    POINT,
    SCALE,
    STATE_SIZE,
    TURN,
    antenna_at,
    attitude_of,
    lever_jacobian,
    log_odometry,
    screw,
)
from covey.fusion.frames.noise import LEARNT_NOISE, learn_odometry, must_give_way, note_correction, note_range
from covey.fusion.kernels.arrays import Array, Indices, Records
from covey.fusion.kernels.compiled import kernel, shared
from covey.fusion.kernels.rotations import (
    Quaternion,
    Triple,
    cross,
    dot,
    from_rotation_vector,
    inverse,
    multiply,
    normalised,
    plus,
    put,
    quaternion,
    rotate,
    scaled,
    triple,
)

BIAS_SIGMA, SCALE_SIGMA, OFFSET_SIGMA = 0.004, 0.1, 0.05  # rad/s, a share, and m, before anything is learnt
ALIKE = 0.5  # the correlation of two robots' calibrations, for they are mostly of one make
CALIBRATION_TIME = 10_000.0  # s in which each may wander by as much again
GIVING_WAY, GIVING_WAY_TURN = 0.2, 0.03  # m/√s and rad/√s of noise for a member whose ranges contradict its odometry
MAX_JUMP = 1e4  # m² of noise in one step of odometry, past which it says nothing

_CALIBRATION = np.array([0.0] * BIAS + [BIAS_SIGMA] * 3 + [SCALE_SIGMA, OFFSET_SIGMA]) ** 2


class JointFilter:
    """Holds the members, their odometry, and the covariance of those that are placed. The others' rows are zero."""

    def __init__(self, planar: bool) -> None:
        self.planar, self.axes = planar, PLANAR if planar else FREE
        self.pose_axes = self.axes[self.axes < BIAS]
        self._at = np.full(STATE_SIZE, -1)
        self._at[self.axes] = range(len(self.axes))
        self.members = np.zeros(MAX_MEMBERS, MEMBER)
        self.logs = np.zeros((MAX_MEMBERS, MAX_POINTS), POINT)
        self.covariance = np.zeros((MAX_MEMBERS * len(self.axes),) * 2)
        self._position_variances = self.covariance.diagonal().reshape(MAX_MEMBERS, -1)[
            :, : 2 if planar else 3
        ]  # a view
        self.learnt = np.array([(1.0, 1.0, 1.0, 0.0)], LEARNT_NOISE)

    def predict(self, slots: Indices, times: Array, tracks: Records) -> None:
        """Move each of these members by the odometry in its track."""
        _predict(self.members, self.logs, self.covariance, self._at, self.learnt, slots, times, tracks)

    def update(self, t: float, dt: float, ranges: Records) -> None:
        """Fuse records of PAIR_RANGE, and work out how this robot now sees each member."""
        _update(self.members, self.logs, self.covariance, self._at, self.learnt, t, dt, ranges)

    def pose_covariance(self, slot: int) -> Array:
        """Return the 6 × 6 covariance of a member's position and attitude in the frame."""
        return pose_covariance(self.covariance, self._at, slot)

    def position_sigmas(self) -> Array:
        """Return each member's standard deviation in the frame, along its worst axis."""
        return np.asarray(abs(self._position_variances.max(axis=1)) ** 0.5)

    def place(self, slots: list[int], covariance: Array, relative: bool) -> None:
        """Take in members at their present poses, whose errors have this covariance over `pose_axes`.

        If those errors are `relative` to this robot, they also share its own, and so tell nothing of where that is.
        """
        rows, whole = np.concatenate([self._rows(slot) for slot in slots]), self.covariance
        if relative:
            carried = np.concatenate([self.carrier(ME, slot) for slot in slots])
            whole[rows] = carried @ whole[self._rows(ME)]
            whole[:, rows] = whole[:, self._rows(ME)] @ carried.T
        whole[np.ix_(rows, rows)] += covariance
        mine = np.flatnonzero(self.axes >= BIAS)
        for slot in slots:
            own, member, alike = mine + slot * len(self.axes), self.members[slot], 0.0 if slot == ME else ALIKE
            whole[own] = alike * whole[mine]
            whole[:, own] = alike * whole[:, mine]
            whole[own, own] += (1 - alike**2) * _CALIBRATION[self.axes[mine]]
            for part in ("bias", "scale", "offset"):
                member[part] = alike * self.members[part][ME]
            member["placed"], member["misfit"], member["strain"] = True, 1.0, 0.0
            member["pull"] = member["pull_variance"] = 0.0
            member["fixed_at"] = -math.inf if slot == ME else member["t"]
        relate(self.members, whole, self._at)

    def unplace(self, slot: int) -> None:
        """Marginalise a member out."""
        unplace(self.members, self.covariance, len(self.axes), slot)

    def hang_from(self, slot: int, covariance: Array) -> None:
        """Give one member this 6 × 6 covariance in the frame, and keep what is known of the others relative to it.

        e ← (I − G E) e + G n,  where E picks that member's error, and G carries an error from it to all.
        """
        size = len(self.covariance)
        carried, keep = np.zeros((size, len(self.pose_axes))), np.eye(size)
        for other in np.flatnonzero(self.members["placed"]).tolist():
            carried[self._rows(other)] = self.carrier(slot, other)
        keep[:, self._rows(slot)] -= carried
        hung = (
            keep @ self.covariance @ keep.T + carried @ covariance[np.ix_(self.pose_axes, self.pose_axes)] @ carried.T
        )
        self.covariance[:] = (hung + hung.T) / 2

    def move(self, turn: Quaternion, shift: Triple) -> None:
        """Take all the members to  R p + shift."""
        move_all(self.members, self.covariance, self._at, turn, shift)

    def carrier(self, source: int, target: int) -> Array:
        """Return the Jacobian that carries one member's pose error to another, as if they were one rigid body."""
        x, y, z = (self.members["position"][target] - self.members["position"][source]).tolist()
        return np.asarray(lever_jacobian((x, y, z))[np.ix_(self.pose_axes, self.pose_axes)])

    def _rows(self, slot: int) -> Indices:
        return np.arange(len(self.pose_axes)) + slot * len(self.axes)


@kernel
def _predict(
    members: Records,
    logs: Records,
    covariance: Array,
    at: Indices,
    learnt: Records,
    slots: Indices,
    times: Array,
    tracks: Records,
) -> None:
    """p ← p + R (1 + s) d,  q ← q ⊗ Δq ⊗ exp(−b Δt),  for the displacement d and the turn Δq between two tracks."""
    size, used = extent(members, covariance)
    for index, slot in enumerate(slots):
        member, track, dt = members[slot], tracks[index], times[index] - members[slot].t
        if member.points and dt <= 0:
            continue
        if member.points:
            before, after = member.said.odometry, track.odometry
            back, attitude = inverse(attitude_of(before)), quaternion(member.attitude)
            way = rotate(back, plus(after.position, before.position, -1.0))
            drift = from_rotation_vector(scaled(member.bias, -dt / 2))
            driven = rotate(multiply(attitude, drift), way)
            moved = scaled(driven, 1 + member.scale)
            put(member.position, plus(member.position, moved))
            turn = multiply(drift, multiply(multiply(back, attitude_of(after)), drift))
            put(member.attitude, normalised(multiply(attitude, turn)))
            put(member.velocity, scaled(rotate(inverse(quaternion(member.attitude)), moved), 1 / dt))

            turn_variance = learnt[0].gyro * abs(after.turn_variance - before.turn_variance)
            shift_variance = learnt[0].velocity * abs(after.shift_variance - before.shift_variance)
            shift_variance += dot(way, way) * turn_variance / 3
            if slot != ME and shift_variance + turn_variance + dot(way, way) > MAX_JUMP:
                unplace(members, covariance, size, slot)
            if member.placed:
                change = carried_along(moved)
                put(change[:3, SCALE], driven)
                for axis in range(3):
                    turned = rotate(attitude, scaled(UNITS[axis], -dt))
                    put(change[TURN:BIAS, BIAS + axis], turned)
                    put(change[:3, BIAS + axis], scaled(cross(turned, moved), 0.5))
                transform(covariance, used, at, slot * size, change)
                add_noise(covariance, at, slot * size, shift_variance, turn_variance)
                for part in range(BIAS, STATE_SIZE):
                    if at[part] >= 0:
                        row = slot * size + at[part]
                        covariance[row, row] += _CALIBRATION[part] * dt / CALIBRATION_TIME
        member.said, member.t = track, times[index]
        log_odometry(member, logs[slot], member.t, track)


@kernel
def _update(
    members: Records,
    logs: Records,
    covariance: Array,
    at: Indices,
    learnt: Records,
    now: float,
    dt: float,
    ranges: Records,
) -> None:
    size, used = extent(members, covariance)
    correction, explained, spread = np.zeros(used), np.zeros(used), np.empty(used)
    misfits = np.zeros((len(members) + 1, 3))  # the last row holds the newest range's
    rows, slopes = np.empty(2 * BIAS + 2, np.int64), np.empty(2 * BIAS + 2)
    for one in ranges:
        a, b = members[one.a], members[one.b]
        if not (a.placed and b.placed) or one.t < max(logs[one.a, 0].t, logs[one.b, 0].t) - dt / 2:
            continue
        arm_a, drift_a, _ = antenna_at(members, logs, one.a, one.t)
        arm_b, drift_b, _ = antenna_at(members, logs, one.b, one.t)
        arm_a, arm_b = rotate(quaternion(a.attitude), arm_a), rotate(quaternion(b.attitude), arm_b)
        line = plus(plus(a.position, arm_a), plus(b.position, arm_b), -1.0)
        reach = max(math.sqrt(dot(line, line)), 1e-3)

        count = 0
        for slot, arm, sign in ((one.a, arm_a, 1.0), (one.b, arm_b, -1.0)):
            along = scaled(line, sign / reach)
            for part, slope in enumerate((*along, *cross(arm, along))):
                if at[part] >= 0:
                    rows[count], slopes[count], count = slot * size + at[part], slope, count + 1
            rows[count], slopes[count], count = slot * size + at[OFFSET], 1.0, count + 1
        spread[:] = 0.0
        innovation = one.distance - reach - a.offset - b.offset
        for k in range(count):
            source, slope = covariance[rows[k]], slopes[k]
            for column in range(used):
                spread[column] += slope * source[column]
            innovation -= slope * correction[rows[k]]
        # The circle's curvature across what is still uncertain is noise to a linear update.
        across = sideways_variance(covariance, at, one.a * size, one.b * size, line)
        variance = learnt[0].range * one.variance + drift_a + drift_b + (across / reach) ** 2
        for k in range(count):
            variance += slopes[k] * spread[rows[k]]

        if note_range(learnt[0], a.link_errors, one.b, misfits[-1], innovation, variance):
            a.fixed_at = b.fixed_at = now
            root = 1 / math.sqrt(variance)
            for row in range(used):
                spread[row] *= root
                correction[row] += spread[row] * innovation * root
                explained[row] += spread[row] ** 2
            for row in range(used):
                target, factor = covariance[row], spread[row]
                for column in range(used):
                    target[column] -= factor * spread[column]
        for part in range(3):
            misfits[one.a, part] += misfits[-1, part]
            misfits[one.b, part] += misfits[-1, part]

    for slot in range(used // size):
        if members[slot].placed:
            _correct(members[slot], covariance, at, slot * size, dt, correction, explained)
            if must_give_way(members[slot], dt, misfits[slot]):
                add_noise(covariance, at, slot * size, GIVING_WAY**2 * dt, GIVING_WAY_TURN**2 * dt)
    if correction.any():
        learn_odometry(learnt[0], members, dt)
    relate(members, covariance, at)


@shared
def _correct(
    member: Any, covariance: Array, at: Indices, first: int, dt: float, correction: Array, explained: Array
) -> None:
    step, variances, used = np.zeros(STATE_SIZE), np.zeros(STATE_SIZE), len(correction)
    for part in range(STATE_SIZE):
        if at[part] >= 0:
            step[part], variances[part] = correction[first + at[part]], explained[first + at[part]]
    note_correction(member, dt, step, variances)
    moved = screw(member.position, member.attitude, triple(step), triple(step[TURN:]))
    transform(covariance, used, at, first, carried_along(moved))
    put(member.bias, plus(member.bias, step[BIAS:]))
    member.scale += step[SCALE]
    member.offset += step[OFFSET]
