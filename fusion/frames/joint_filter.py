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
_UNITS = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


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
        return _pose_covariance(self.covariance, self._at, slot)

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
        _relate(self.members, whole, self._at)

    def unplace(self, slot: int) -> None:
        """Marginalise a member out."""
        _unplace(self.members, self.covariance, len(self.axes), slot)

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
        _move(self.members, self.covariance, self._at, turn, shift)

    def carrier(self, source: int, target: int) -> Array:
        """Return the Jacobian that carries one member's pose error to another, as if they were one rigid body."""
        x, y, z = (self.members["position"][target] - self.members["position"][source]).tolist()
        return np.asarray(lever_jacobian((x, y, z))[np.ix_(self.pose_axes, self.pose_axes)])

    def _rows(self, slot: int) -> Indices:
        return np.arange(len(self.pose_axes)) + slot * len(self.axes)


@shared
def _extent(members: Records, covariance: Array) -> tuple[int, int]:
    """Return the size of a member's state, and how many rows of the covariance are in use."""
    size, last = len(covariance) // len(members), len(members) - 1
    while last and not members[last].placed:
        last -= 1
    return size, size * (last + 1)


@kernel
def _unplace(members: Records, covariance: Array, size: int, slot: int) -> None:
    for row in range(slot * size, (slot + 1) * size):
        for column in range(len(covariance)):
            covariance[row, column] = covariance[column, row] = 0.0
    member = members[slot]
    member.placed, member.scale, member.offset = False, 0.0, 0.0
    put(member.bias, (0.0, 0.0, 0.0))


@kernel
def _transform(covariance: Array, used: int, at: Indices, first: int, change: Array) -> None:
    """P ← F P Fᵀ, where F is the identity plus `change` in the state of the member whose rows begin at `first`."""
    size = at.max() + 1
    added = np.zeros((size, used))
    for i in range(STATE_SIZE):
        for j in range(STATE_SIZE):
            factor = change[i, j]
            if factor and at[i] >= 0 and at[j] >= 0:
                source, target = covariance[first + at[j]], added[at[i]]
                for column in range(used):
                    target[column] += factor * source[column]
    corner = np.zeros((size, size))
    for i in range(STATE_SIZE):
        for j in range(STATE_SIZE):
            factor = change[i, j]
            if factor and at[i] >= 0 and at[j] >= 0:
                for row in range(size):
                    corner[row, at[i]] += factor * added[row, first + at[j]]
    for row in range(size):
        for column in range(used):
            covariance[first + row, column] += added[row, column]
            covariance[column, first + row] += added[row, column]
        for column in range(size):
            covariance[first + row, first + column] += (corner[row, column] + corner[column, row]) / 2


@shared
def _carried_along(moved: Triple) -> Array:
    change = np.zeros((STATE_SIZE, STATE_SIZE))
    for axis in range(3):
        put(change[:3, TURN + axis], cross(_UNITS[axis], moved))
    return change


@shared
def _add_noise(covariance: Array, at: Indices, first: int, shift_variance: float, turn_variance: float) -> None:
    for part in range(BIAS):
        if at[part] >= 0:
            covariance[first + at[part], first + at[part]] += shift_variance if part < TURN else turn_variance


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
    size, used = _extent(members, covariance)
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
                _unplace(members, covariance, size, slot)
            if member.placed:
                change = _carried_along(moved)
                put(change[:3, SCALE], driven)
                for axis in range(3):
                    turned = rotate(attitude, scaled(_UNITS[axis], -dt))
                    put(change[TURN:BIAS, BIAS + axis], turned)
                    put(change[:3, BIAS + axis], scaled(cross(turned, moved), 0.5))
                _transform(covariance, used, at, slot * size, change)
                _add_noise(covariance, at, slot * size, shift_variance, turn_variance)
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
    size, used = _extent(members, covariance)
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
        across = _sideways_variance(covariance, at, one.a * size, one.b * size, line)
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
                _add_noise(covariance, at, slot * size, GIVING_WAY**2 * dt, GIVING_WAY_TURN**2 * dt)
    if correction.any():
        learn_odometry(learnt[0], members, dt)
    _relate(members, covariance, at)


@shared
def _sideways_variance(covariance: Array, at: Indices, a: int, b: int, line: Triple) -> float:
    """Return the summed variance of δp_a − δp_b − δθ_a × line, in which a rigid motion of both has no part."""
    total = 0.0
    for axis in range(3):
        if at[axis] >= 0:
            i, j, slopes = a + at[axis], b + at[axis], cross(_UNITS[axis], line)
            total += covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]
            for k in range(3):
                if slopes[k] and at[TURN + k] >= 0:
                    turn = a + at[TURN + k]
                    total += 2 * slopes[k] * (covariance[i, turn] - covariance[j, turn])
                    for m in range(3):
                        if at[TURN + m] >= 0:
                            total += slopes[k] * slopes[m] * covariance[turn, a + at[TURN + m]]
    return total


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
    _transform(covariance, used, at, first, _carried_along(moved))
    put(member.bias, plus(member.bias, step[BIAS:]))
    member.scale += step[SCALE]
    member.offset += step[OFFSET]


@kernel
def _relate(members: Records, covariance: Array, at: Indices) -> None:
    """Put each member in this robot's body frame:  r = Rᵀ d,  δr = Rᵀ (δp_j − δp − δθ × d),  with d = p_j − p."""
    size, me = len(covariance) // len(members), members[ME]
    back, jacobian, rows = inverse(quaternion(me.attitude)), np.zeros((9, 3)), np.empty(9, np.int64)
    for slot in range(ME + 1, len(members)):
        member = members[slot]
        if not member.placed:
            continue
        line, count = plus(member.position, me.position, -1.0), 0
        put(member.place, rotate(back, line))
        member.distance, member.turn_variance = math.sqrt(dot(line, line)), 0.0
        for axis in range(3):
            if at[axis] >= 0:
                rows[count], rows[count + 1] = slot * size + at[axis], at[axis]
                put(jacobian[count], rotate(back, _UNITS[axis]))
                put(jacobian[count + 1], scaled(jacobian[count], -1.0))
                count += 2
            own = at[TURN + axis]
            if own >= 0:
                rows[count], other = own, slot * size + own
                put(jacobian[count], rotate(back, cross(line, _UNITS[axis])))
                count += 1
                between = covariance[own, own] + covariance[other, other] - 2 * covariance[own, other]
                member.turn_variance = max(member.turn_variance, between)
        for i in range(3):
            for j in range(3):
                total = 0.0
                for k in range(count):
                    for m in range(count if jacobian[k, i] else 0):
                        total += jacobian[k, i] * covariance[rows[k], rows[m]] * jacobian[m, j]
                member.covariance[i, j] = total


@kernel
def _pose_covariance(covariance: Array, at: Indices, slot: int) -> Array:
    first, block = slot * (at.max() + 1), np.zeros((BIAS, BIAS))
    for i in range(BIAS):
        for j in range(BIAS):
            if at[i] >= 0 and at[j] >= 0:
                block[i, j] = covariance[first + at[i], first + at[j]]
    return block


@kernel
def _move(members: Records, covariance: Array, at: Indices, turn: Quaternion, shift: Triple) -> None:
    size, used = _extent(members, covariance)
    change = np.zeros((STATE_SIZE, STATE_SIZE))
    for axis in range(3):
        column = plus(rotate(turn, _UNITS[axis]), _UNITS[axis], -1.0)
        put(change[:3, axis], column)
        put(change[TURN:BIAS, TURN + axis], column)
    for slot, member in enumerate(members):
        if member.points:
            put(member.position, plus(rotate(turn, triple(member.position)), shift))
            put(member.attitude, normalised(multiply(turn, quaternion(member.attitude))))
        if member.placed:
            _transform(covariance, used, at, slot * size, change)
