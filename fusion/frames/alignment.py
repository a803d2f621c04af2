"""Keeps a group in one frame, with no leader.

Each robot's joint filter knows the group's shape, and drifts as a whole in a way of its own. So at each step every
robot moves its whole picture a part of the way to where its neighbours say that they are. That is average consensus on
the frame. It changes no relative pose, and no covariance.
"""

import math

import numpy as np

from covey.fusion.frames.members import ME, attitude_of, lever_jacobian, rotation_between, screw
from covey.fusion.kernels.arrays import Mask, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import inner, product, solve_lower, square_root, transposed
from covey.fusion.kernels.rotations import (
    IDENTITY,
    Quaternion,
    Triple,
    dot,
    plus,
    put,
    quaternion,
    rotate,
    scaled,
    triple,
)

POSITION_FLOOR, TURN_FLOOR = 0.3, 0.1  # m and rad; members that are known better than this all count alike
TIED, TIED_TURN = 0.3, 0.1  # m and rad by which a member may be off where it says, and still be tied


@kernel
def alignment(members: Records, chosen: Mask, gain: float, planar: bool) -> tuple[Quaternion, Triple]:
    """Return a rigid motion: `gain` times one Gauss-Newton step that takes the chosen members to where they say.

    Pictures also differ in ways that no rigid motion mends, and to chase that would make the frame drift. So the
    step is cut to the share of the misses that it explains.
    """
    information, pull, centre = np.zeros((6, 6)), np.zeros((6, 1)), triple(members[ME].position)
    missed = 1e-12
    for slot, member in enumerate(members):
        if not chosen[slot]:
            continue
        miss = np.zeros(6)
        if slot != ME:
            put(miss, plus(member.said.position, member.position, -1.0))
            put(miss[3:], rotation_between(quaternion(member.attitude), attitude_of(member.said)))
        jacobian, variance = lever_jacobian(plus(member.position, centre, -1.0)), member.covariance
        of_position = 1 / (POSITION_FLOOR**2 + variance[0, 0] + variance[1, 1] + variance[2, 2])
        for row in range(6):
            weight = of_position if row < 3 else 1 / (TURN_FLOOR**2 + member.turn_variance)
            missed += 0.0 if planar and 2 <= row <= 4 else weight * miss[row] ** 2
            for i in range(6):
                if jacobian[row, i] and not (planar and 2 <= row <= 4):
                    pull[i, 0] += weight * jacobian[row, i] * miss[row]
                    for j in range(6):
                        information[i, j] += weight * jacobian[row, i] * jacobian[row, j]
    for axis in range(2, 5 if planar else 0):
        pull[axis] = information[axis] = information[:, axis] = 0.0
    whitening = solve_lower(square_root(information), np.eye(6))
    step = product(transposed(whitening), product(whitening, pull))[:, 0]
    gain *= math.sqrt(abs(inner(step, pull[:, 0])) / missed)
    position, turn = np.array(centre), np.array(IDENTITY)
    screw(position, turn, scaled(step, gain), scaled(step[3:], gain))
    return quaternion(turn), plus(position, rotate(quaternion(turn), centre), -1.0)


@kernel
def list_ties(members: Records, ties: Records) -> None:
    """Fill in the tags of the members that are placed, and are where they say."""
    for slot in range(ME + 1, len(members)):
        member = members[slot]
        miss = plus(member.said.position, member.position, -1.0)
        turn = rotation_between(quaternion(member.attitude), attitude_of(member.said))
        is_near = dot(miss, miss) < TIED**2 + (TIED_TURN / 4) ** 2 * dot(member.place, member.place)
        ties[slot - 1] = (
            member.tag if member.placed and member.in_frame and is_near and dot(turn, turn) < TIED_TURN**2 else 0
        )
