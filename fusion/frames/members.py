"""What a robot keeps of itself and of each neighbour, its *members*. Each has a slot, and the robot's own is 0.

A member's error state is its position, a small rotation in the frame, its gyro's bias, its speed's scale and its
radio's offset. On a plane only those in PLANAR are kept.
"""

import math
from typing import Any

import numpy as np

from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel, shared
from covey.fusion.kernels.rotations import (
    Quaternion,
    Triple,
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

MAX_MEMBERS = 16
ME = 0

TURN, BIAS, SCALE, OFFSET, STATE_SIZE = 3, 6, 9, 10, 11  # places in the error state, after the position
FREE, PLANAR = np.arange(STATE_SIZE), np.array([0, 1, TURN + 2, BIAS + 2, SCALE, OFFSET])

MAX_POINTS = 256  # of a member's odometry
MIN_SPACING = 0.15  # s between two of them

ODOMETRY = np.dtype(
    [("position", "<f8", 3), ("attitude", "<f4", 4), ("shift_variance", "<f8"), ("turn_variance", "<f8")]
)
"""A pose by dead reckoning, and all the noise that it has gathered. A lost message loses none of either."""

TRACK = np.dtype(
    [
        ("odometry", ODOMETRY),
        ("position", "<f8", 3),  # this and the next three are in the sender's frame
        ("attitude", "<f4", 4),
        ("position_sigma", "<f4"),  # along the worst axis
        ("attitude_sigma", "<f4"),
        ("antenna", "<f4", 3),
        ("rank", "u1"),  # of its frame
        ("flags", "u1"),
        ("ties", "<u2", MAX_MEMBERS - 1),  # the tags of the members that are where they say, by its own filter; or 0
    ]
)
"""What a robot tells its neighbours at each step. docs/wire.md defines it."""

RANK_AT, FLAGS_AT = 116, 117  # their places in its bytes
INDEPENDENT, NEEDED = 1, 2  # flags: no other robot's error is yet in its pose; it asks its neighbours for their tracks

POINT = np.dtype([("t", "f8"), ("odometry", ODOMETRY)])

MEMBER = np.dtype(
    [
        ("tag", "i8"),
        ("placed", "?"),  # whether it is in the joint filter. If not, its pose is only the search's last guess
        ("in_frame", "?"),  # whether it names the same frame as this robot
        ("said", TRACK),  # its newest, which is of the same time as its pose
        ("position", "f8", 3),
        ("attitude", "f8", 4),
        ("bias", "f8", 3),
        ("scale", "f8"),
        ("offset", "f8"),
        ("velocity", "f8", 3),  # in its body frame
        ("t", "f8"),
        ("points", "i8"),  # how much of its row of the odometry log is filled
        ("distance", "f8"),  # from this robot: by the filter, or else by the last range
        ("ranged_at", "f8"),  # the time of that range
        ("fixed_at", "f8"),  # when a range of its last passed the gate
        ("misfit", "f8"),  # a running mean of its ranges' normalised squared innovations
        ("strain", "f8"),  # the share of recent time in which that was too large
        ("link_errors", "f8", MAX_MEMBERS),  # a running mean of the innovations of its link to each later slot
        ("pull", "f8", 6),  # a running sum of its pose's corrections
        ("pull_variance", "f8", 6),
        # As this robot sees it, in the body frame.
        ("place", "f8", 3),
        ("covariance", "f8", (3, 3)),
        ("turn_variance", "f8"),
    ],
    align=True,
)


@shared
def log_odometry(member: Any, log: Records, t: float, track: Any) -> None:
    """Add a point. The newest is replaced until it is MIN_SPACING from the one before."""
    if member.points > 1 and log[member.points - 1].t - log[member.points - 2].t < MIN_SPACING:
        member.points -= 1
    elif member.points == MAX_POINTS:
        member.points -= MAX_POINTS // 8
        for index in range(member.points):
            log[index] = log[index + MAX_POINTS // 8]
    log[member.points].t, log[member.points].odometry = t, track.odometry
    member.points += 1


@shared
def attitude_of(record: Any) -> Quaternion:
    q = record.attitude
    return normalised((np.float64(q[0]), np.float64(q[1]), np.float64(q[2]), np.float64(q[3])))


@kernel
def antenna_at(members: Records, logs: Records, slot: int, t: float) -> tuple[Triple, float, float]:
    """Return where a member's antenna was at `t`, in its body frame at its own time, by its odometry.

    The other results are the variances of the shift and of the turn since then.
    """
    member, log = members[slot], logs[slot]
    low, high = 0, member.points - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if log[middle].t <= t else (low, middle)
    before, after, now = log[low].odometry, log[high].odometry, log[member.points - 1].odometry
    share = (t - log[low].t) / max(log[high].t - log[low].t, 1e-3)
    lever = plus((0.0, 0.0, 0.0), member.said.antenna)
    start = plus(before.position, rotate(attitude_of(before), lever))
    chord = plus(plus(after.position, rotate(attitude_of(after), lever)), start, -1.0)
    arm = rotate(inverse(attitude_of(now)), plus(plus(start, chord, share), now.position, -1.0))

    turn = multiply(inverse(attitude_of(before)), attitude_of(after))
    off_chord = dot(chord, chord) * dot(turn, turn) * (share * (1 - share)) ** 2  # an arc's, where messages were lost
    shift_variance = now.shift_variance - before.shift_variance - share * (after.shift_variance - before.shift_variance)
    turn_variance = now.turn_variance - before.turn_variance - share * (after.turn_variance - before.turn_variance)
    return arm, abs(shift_variance) + off_chord, abs(turn_variance)


@shared
def screw(position: Array, attitude: Array, shift: Triple, turn: Triple) -> Triple:
    """Correct a pose along the exponential map, under which a turn of many poses about one point stays rigid.

    Return how far the position has moved.
    """
    angle = math.sqrt(dot(turn, turn))
    moved = rotate(from_rotation_vector(scaled(turn, 0.5)), shift)
    moved = scaled(moved, math.sin(angle / 2) / (angle / 2) if angle > 1e-6 else 1.0)
    put(position, plus(triple(position), moved))
    put(attitude, normalised(multiply(from_rotation_vector(turn), quaternion(attitude))))
    return moved


@shared
def rotation_between(a: Quaternion, b: Quaternion) -> Triple:
    """Return the rotation vector, in the frame, that turns `a` into `b` by the shorter way."""
    q = multiply(b, inverse(a))
    sine = math.sqrt(dot(q, q))
    return scaled(q, math.copysign(2 * math.atan2(sine, abs(q[3])) / max(sine, 1e-12), q[3]))


@kernel
def lever_jacobian(arm: Triple) -> Array:
    """Return what carries a pose's error along a rigid arm:  δp ← δp + δθ × arm."""
    jacobian = np.eye(6)
    jacobian[0, 4], jacobian[0, 5], jacobian[1, 5] = arm[2], -arm[1], arm[0]
    jacobian[1, 3], jacobian[2, 3], jacobian[2, 4] = -arm[2], arm[1], -arm[0]
    return jacobian
