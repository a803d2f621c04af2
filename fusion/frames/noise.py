"""What a joint filter learns of the noise as it runs, for what is stated is seldom all of it.

A consistent filter's corrections are white. If they keep to one direction, the odometry is worse than it is said to be.
"""

import math
from typing import Any

import numpy as np

from covey.fusion.frames.members import BIAS, TURN
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import shared

GATE_SIGMAS = 3.5
MEDIAN_CHI2, RANGE_PACE, MAX_SCALE = 0.455, 0.004, 50.0  # the pace is a range's step in the logarithm of the scale
LINK_PACE, LASTING_PACE = 0.1, 0.002  # a range's weight in its link's mean, and in the variance of such means
PULL_TIME = 2.0  # s over which corrections are summed
USUAL_PULL, MAX_PULL, ODOMETRY_PACE = 1.6, 12.0, 0.15  # of such a sum's square, over its variance; and per s

LONG_OUTLIER = 4.0  # what a range that is far too long adds to a misfit, for it is more likely a blocked path
MAX_MISFIT, MISFIT_TIME = 3.0, 1.0  # from which a member's odometry gives way to its ranges; s
STRAIN_TIME = 5.0  # s
JUMP_STRAIN, MANY_LINKS = 0.2, 4  # what a step adds in which hardly a range fits, and blocked paths are no excuse
SUM, COUNT, PASSED = 0, 1, 2  # of a member's misfits in one step

LEARNT_NOISE = np.dtype(
    [
        ("range", "f8"),  # this and the next two are variances over the stated ones, and never under 1
        ("velocity", "f8"),
        ("gyro", "f8"),
        ("lasting", "f8"),  # the variance of a link's lasting error, as from multipath. The covariance does not hold it
    ]
)


@shared
def note_range(learnt: Any, links: Array, link: int, misfits: Array, innovation: float, variance: float) -> bool:
    """Learn from a range, and return whether it passes the gate. `links[link]` is its link's mean innovation."""
    chi2 = innovation**2 / variance
    learnt.range = min(max(learnt.range * (1 + math.copysign(RANGE_PACE, chi2 - MEDIAN_CHI2)), 1.0), MAX_SCALE)
    passes = chi2 < GATE_SIGMAS**2
    misfits[SUM] = chi2 if passes else LONG_OUTLIER if innovation > 0 else GATE_SIGMAS**2
    misfits[COUNT], misfits[PASSED] = 1, passes
    if passes:
        learnt.lasting += LASTING_PACE * (innovation * links[link] - learnt.lasting)
        links[link] += LINK_PACE * (innovation - links[link])
    return passes


@shared
def must_give_way(member: Any, dt: float, misfits: Array) -> bool:
    """Return whether most of a member's ranges disagree with its odometry, as when its wheels slip."""
    if not misfits[COUNT]:
        return False
    mean = misfits[SUM] / misfits[COUNT]
    member.misfit += min(dt / MISFIT_TIME, 1.0) * (mean - member.misfit)
    gives_way = bool(member.misfit > MAX_MISFIT)
    has_jumped = mean > LONG_OUTLIER or (misfits[COUNT] >= MANY_LINKS and not misfits[PASSED])
    if has_jumped and misfits[PASSED] <= misfits[COUNT] / 4:
        member.strain += JUMP_STRAIN
    else:
        member.strain += min(dt / STRAIN_TIME, 1.0) * (gives_way - member.strain)
    return gives_way


@shared
def note_correction(member: Any, dt: float, step: Array, explained: Array) -> None:
    """Add a step's correction of the pose to its running sum, and its variance to that sum's."""
    kept = math.exp(-dt / PULL_TIME)
    for part in range(BIAS):
        member.pull[part] = kept * member.pull[part] + step[part]
        member.pull_variance[part] = kept**2 * member.pull_variance[part] + explained[part]


@shared
def learn_odometry(learnt: Any, members: Records, dt: float) -> None:
    sums = np.zeros((2, 2))
    for member in members:
        for part in range(BIAS if member.placed else 0):
            if member.pull_variance[part] > 1e-12:
                sums[part // TURN, 0] += min(member.pull[part] ** 2 / member.pull_variance[part], MAX_PULL)
                sums[part // TURN, 1] += 1
    if sums[0, 1] and sums[1, 1]:
        velocity = math.exp(ODOMETRY_PACE * min(dt, 1.0) * (sums[0, 0] / sums[0, 1] - USUAL_PULL))
        gyro = math.exp(ODOMETRY_PACE * min(dt, 1.0) * (sums[1, 0] / sums[1, 1] - USUAL_PULL))
        learnt.velocity = min(max(learnt.velocity * velocity, 1.0), MAX_SCALE)
        learnt.gyro = min(max(learnt.gyro * gyro, 1.0), MAX_SCALE)
