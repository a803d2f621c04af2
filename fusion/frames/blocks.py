"""Operations on the joint filter's covariance, which has a block of rows for each slot.

`at` gives the place in such a block of each part of the error state, or −1 for one that is not kept.
"""

import math

import numpy as np

from covey.fusion.frames.members import (
    BIAS,
    ME,
    STATE_SIZE,
    TURN,
)
from covey.fusion.kernels.arrays import Array, Indices, Records
from covey.fusion.kernels.compiled import kernel, shared
from covey.fusion.kernels.rotations import (
    Quaternion,
    Triple,
    cross,
    dot,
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

UNITS = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@shared
def extent(members: Records, covariance: Array) -> tuple[int, int]:
    """Return the size of a member's state, and how many rows of the covariance are in use."""
    size, last = len(covariance) // len(members), len(members) - 1
    while last and not members[last].placed:
        last -= 1
    return size, size * (last + 1)


@kernel
def unplace(members: Records, covariance: Array, size: int, slot: int) -> None:
    for row in range(slot * size, (slot + 1) * size):
        for column in range(len(covariance)):
            covariance[row, column] = covariance[column, row] = 0.0
    member = members[slot]
    member.placed, member.scale, member.offset = False, 0.0, 0.0
    put(member.bias, (0.0, 0.0, 0.0))


@kernel
def transform(covariance: Array, used: int, at: Indices, first: int, change: Array) -> None:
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
def carried_along(moved: Triple) -> Array:
    change = np.zeros((STATE_SIZE, STATE_SIZE))
    for axis in range(3):
        put(change[:3, TURN + axis], cross(UNITS[axis], moved))
    return change


@shared
def add_noise(covariance: Array, at: Indices, first: int, shift_variance: float, turn_variance: float) -> None:
    for part in range(BIAS):
        if at[part] >= 0:
            covariance[first + at[part], first + at[part]] += shift_variance if part < TURN else turn_variance


@shared
def sideways_variance(covariance: Array, at: Indices, a: int, b: int, line: Triple) -> float:
    """Return the summed variance of δp_a − δp_b − δθ_a × line, in which a rigid motion of both has no part."""
    total = 0.0
    for axis in range(3):
        if at[axis] >= 0:
            i, j, slopes = a + at[axis], b + at[axis], cross(UNITS[axis], line)
            total += covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]
            for k in range(3):
                if slopes[k] and at[TURN + k] >= 0:
                    turn = a + at[TURN + k]
                    total += 2 * slopes[k] * (covariance[i, turn] - covariance[j, turn])
                    for m in range(3):
                        if at[TURN + m] >= 0:
                            total += slopes[k] * slopes[m] * covariance[turn, a + at[TURN + m]]
    return total


@kernel
def relate(members: Records, covariance: Array, at: Indices) -> None:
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
                put(jacobian[count], rotate(back, UNITS[axis]))
                put(jacobian[count + 1], scaled(jacobian[count], -1.0))
                count += 2
            own = at[TURN + axis]
            if own >= 0:
                rows[count], other = own, slot * size + own
                put(jacobian[count], rotate(back, cross(line, UNITS[axis])))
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
def pose_covariance(covariance: Array, at: Indices, slot: int) -> Array:
    first, block = slot * (at.max() + 1), np.zeros((BIAS, BIAS))
    for i in range(BIAS):
        for j in range(BIAS):
            if at[i] >= 0 and at[j] >= 0:
                block[i, j] = covariance[first + at[i], first + at[j]]
    return block


@kernel
def move_all(members: Records, covariance: Array, at: Indices, turn: Quaternion, shift: Triple) -> None:
    size, used = extent(members, covariance)
    change = np.zeros((STATE_SIZE, STATE_SIZE))
    for axis in range(3):
        column = plus(rotate(turn, UNITS[axis]), UNITS[axis], -1.0)
        put(change[:3, axis], column)
        put(change[TURN:BIAS, TURN + axis], column)
    for slot, member in enumerate(members):
        if member.points:
            put(member.position, plus(rotate(turn, triple(member.position)), shift))
            put(member.attitude, normalised(multiply(turn, quaternion(member.attitude))))
        if member.placed:
            transform(covariance, used, at, slot * size, change)
