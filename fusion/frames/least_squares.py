"""Fits the poses of rigid bodies to the ranges of the last seconds, from one starting guess. `search.py` uses it.

Body 0 is held. A range's ends are known by odometry in their bodies' frames. Odometry drifts, so a link's error is a
random walk back in time, and a scalar Kalman filter along each link whitens its residuals and their Jacobians.
"""

import math
from typing import Any

import numpy as np

from covey.fusion.frames.joint_filter import BIAS_SIGMA
from covey.fusion.frames.members import antenna_at, screw
from covey.fusion.frames.range_log import BIN_TIME, BINS, DISTANCE, TIME, WEIGHT
from covey.fusion.kernels.arrays import Array, Indices, Mask, Records
from covey.fusion.kernels.compiled import kernel, shared
from covey.fusion.kernels.matrices import square_root
from covey.fusion.kernels.rotations import cross, dot, inverse, multiply, plus, put, quaternion, rotate, scaled, triple

HUBER = 2.5  # sigmas, past which a residual counts by its size, and not by its square
USUAL_SCALE = 0.025  # of the way that it has come, by which a track may be off
LINK_SIGMA = 0.1  # m of error that a link may have throughout
MAX_ITERATIONS, SETTLED = 40, 0.05  # it stops when the cost falls by less
ANYWHERE, ANY_WAY = 300.0, 3.0  # m and rad: the sigmas of what nothing tells

BINNED_RANGE = np.dtype(
    [
        ("bodies", "i8", 2),
        ("ends", "f8", (2, 3)),  # the antennas, each in its body's frame
        ("distance", "f8"),
        ("sigma", "f8"),  # of its innovation along the link
        ("gain", "f8"),  # the share of that which goes into the link's error
        ("is_first", "?"),  # of its link. The newest is first
    ],
    align=True,
)

BODY_PRIOR = np.dtype(
    [("position", "f8", 3), ("attitude", "f8", 4), ("position_sigma", "f8"), ("tilt_sigma", "f8"), ("yaw_sigma", "f8")]
)


@kernel
def gather(
    members: Records, logs: Records, bins: Array, numbers: Indices, body_of: Indices, within: Array, learnt: Records
) -> Records:
    """Return the binned ranges between different bodies. `within` is each member's pose in its body's frame."""
    newest, links = numbers.max(), np.zeros(len(members))
    for a in range(len(members)):
        for b in range(a + 1, len(members)):
            if min(body_of[a], body_of[b]) >= 0 and body_of[a] != body_of[b] and bins[:, a, b, WEIGHT].any():
                links[a] += 1
                links[b] += 1
    rows, count = np.zeros(int(links.sum()) * BINS // 2, BINNED_RANGE), 0
    for a in range(len(members)):
        for b in range(a + 1, len(members)):
            if not (links[a] and links[b]) or body_of[a] == body_of[b]:
                continue
            first, unknown, drifted = count, LINK_SIGMA**2, 0.0
            for number in range(newest, newest - BINS, -1):
                sums = bins[number % BINS, a, b]
                t = number * BIN_TIME + sums[TIME] / sums[WEIGHT]
                if numbers[number % BINS] != number or not t >= max(logs[a, 0].t, logs[b, 0].t):
                    continue
                row, drift = rows[count], 0.0
                row.distance, row.is_first = sums[DISTANCE] / sums[WEIGHT], count == first
                for end, slot in enumerate((a, b)):
                    arm, shift_variance, turn_variance = antenna_at(members, logs, slot, t)
                    row.bodies[end] = body_of[slot]
                    put(row.ends[end], plus(within[slot], rotate(quaternion(within[slot, 3:]), arm)))
                    bent = learnt[0].gyro * turn_variance / 3 + USUAL_SCALE**2
                    bent += (BIAS_SIGMA * (members[slot].t - t) / 2) ** 2
                    # All of a member's links share its drift, so each may count it only in part.
                    drift += (learnt[0].velocity * shift_variance + dot(arm, arm) * bent) * max(links[slot] / 3, 1.0)
                unknown, drifted = unknown + max(drift - drifted, 0.0), max(drift, drifted)
                variance = unknown + learnt[0].range / sums[WEIGHT]
                row.sigma, row.gain = math.sqrt(variance), unknown / variance
                unknown, count = unknown * (1 - row.gain), count + 1
    return rows[:count]


@kernel
def linearise(
    rows: Records, priors: Records, poses: Array, free: Mask, axes: Indices
) -> tuple[float, Array, Array, Array]:
    """Return the cost of all that touches a free body, Jᵀ J and Jᵀ r, and each body's sum and count of squares."""
    size, first, total = len(axes), np.full(len(poses), -1), 0
    for body in range(len(poses)):
        if free[body]:
            first[body], total = total, total + size
    information, pull, fits = np.zeros((total, total)), np.zeros(total), np.zeros((len(poses), 2))
    slopes, lasting, columns = np.zeros(12), np.zeros(13), np.empty(12, np.int64)
    cost = 0.0
    for row in rows:
        a, b = row.bodies[0], row.bodies[1]
        if not (free[a] or free[b]):
            continue
        if row.is_first:
            lasting[:] = 0.0
        arms = (
            rotate(quaternion(poses[a, 3:]), triple(row.ends[0])),
            rotate(quaternion(poses[b, 3:]), triple(row.ends[1])),
        )
        line = plus(plus(poses[a], arms[0]), plus(poses[b], arms[1]), -1.0)
        reach, count = max(math.sqrt(dot(line, line)), 1e-3), 0
        for end in range(2):
            if free[row.bodies[end]]:
                along = scaled(line, (1 - 2 * end) / reach)
                slope = (*along, *cross(arms[end], along))
                for index in range(size):
                    columns[count], slopes[count] = first[row.bodies[end]] + index, slope[axes[index]] - lasting[count]
                    lasting[count] += row.gain * slopes[count]
                    count += 1
        residual = row.distance - reach - lasting[12]
        lasting[12] += row.gain * residual
        sigmas = abs(residual) / row.sigma
        square, weight = (sigmas**2, 1.0) if sigmas < HUBER else (HUBER * (2 * sigmas - HUBER), HUBER / sigmas)
        _add_row(information, pull, columns, slopes, count, residual, weight / row.sigma**2)
        cost += square
        for body in (a, b):
            fits[body, 0] += square
            fits[body, 1] += 1

    for body in range(len(poses)):
        if free[body]:
            cost += _add_prior(information, pull, first[body], axes, priors[body], poses[body])
    return cost, information, pull, fits


@shared
def _add_row(
    information: Array, pull: Array, columns: Indices, slopes: Array, count: int, residual: float, weight: float
) -> None:
    for i in range(count):
        pull[columns[i]] += weight * slopes[i] * residual
        for j in range(count):
            information[columns[i], columns[j]] += weight * slopes[i] * slopes[j]


@shared
def _add_prior(information: Array, pull: Array, first: int, axes: Indices, prior: Any, pose: Array) -> float:
    """The tilt and the yaw are measured by where the turn away from the prior takes the z and the x axis."""
    turn, cost = multiply(quaternion(pose[3:]), inverse(quaternion(prior.attitude))), 0.0
    columns, slopes = np.arange(first, first + len(axes)), np.empty(len(axes))
    for kind in range(3):
        was = (0.0, 0.0, 1.0) if kind == 1 else (1.0, 0.0, 0.0)
        now, sigma = rotate(turn, was), (prior.position_sigma, prior.tilt_sigma, prior.yaw_sigma)[kind]
        residuals = plus(was, now, -1.0) if kind else plus(prior.position, pose, -1.0)
        for axis in range(3):
            unit = (1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2))
            slope = (0.0, 0.0, 0.0, *cross(now, unit)) if kind else (*unit, 0.0, 0.0, 0.0)
            for index in range(len(axes)):
                slopes[index] = slope[axes[index]]
            _add_row(information, pull, columns, slopes, len(axes), residuals[axis], sigma**-2)
            cost += (residuals[axis] / sigma) ** 2
    return cost


@kernel
def refine(rows: Records, priors: Records, start: Array, free: Mask, axes: Indices) -> tuple[float, Array]:
    """Return the cost and the poses at the minimum that Levenberg-Marquardt reaches from `start`."""
    poses, damping = start.copy(), 1.0
    cost, information, pull, _ = linearise(rows, priors, poses, free, axes)
    for _ in range(MAX_ITERATIONS):
        damped = information.copy()
        for index in range(len(pull)):
            damped[index, index] += damping
        step, tried, index = _solve(square_root(damped), pull), poses.copy(), 0
        for body in range(len(poses)):
            if free[body]:
                change = np.zeros(6)
                for axis in axes:
                    change[axis], index = step[index], index + 1
                screw(tried[body, :3], tried[body, 3:], triple(change), triple(change[3:]))
        new_cost, new_information, new_pull, _ = linearise(rows, priors, tried, free, axes)
        if new_cost < cost:
            is_settled = cost - new_cost < SETTLED + 1e-3 * cost and damping < 1
            poses, cost, information, pull, damping = tried, new_cost, new_information, new_pull, damping / 5
            if is_settled:
                break
        elif new_cost < cost + SETTLED:
            break
        else:
            damping = max(10 * damping, 0.1)
    return cost, poses


@shared
def _solve(root: Array, right: Array) -> Array:
    result = right.copy()
    for i in range(len(root)):
        for k in range(i):
            result[i] -= root[i, k] * result[k]
        result[i] = result[i] / root[i, i] if root[i, i] else 0.0
    for i in range(len(root) - 1, -1, -1):
        result[i] = result[i] / root[i, i] if root[i, i] else 0.0
        for k in range(i):
            result[k] -= root[i, k] * result[i]
    return result
