"""How a swarm shares a few cores.

All nodes step at the same moment. The system gives each process an equal share, so among a hundred the world, which
serves them all, would get its turn last, and every sample would seem late. It goes first instead.
"""

import contextlib
import os
import sys
from typing import NamedTuple

from covey.scenarios.nearby import FEW


class Feeding(NamedTuple):
    """How the world paces its samples, in seconds of wall time."""

    period: float
    """Samples carry their times, so sending them in bunches only saves wake-ups."""
    lead: float
    """By which the world runs ahead of the nodes: about what it takes to serve them. Without it, ranges that fall on
    the steps all come late, which a node cannot tell from its device's clock being behind, and its pose lags."""
    truth_period: float | None = None
    """Between two rows of truth, in scenario time. None means one at each of the nodes' steps."""


NICENESS = 5  # the world then weighs as much as three nodes; with much more, any other program would starve them


def feeding(nodes: int) -> Feeding:
    return Feeding(0.1 if nodes <= FEW else 0.2, 0.0003 * nodes)


def give_way(nodes: int) -> None:
    """For a node's process, before it has threads."""
    if nodes > FEW:
        with contextlib.suppress(OSError):
            os.nice(NICENESS)
            if sys.platform == "linux":  # so that a node which the world wakes does not push it off its core
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
