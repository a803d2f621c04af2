"""The graph's unknowns in one vector, and the rows in which its factors are linearised."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from covey.fusion.kernels.arrays import Array, Indices, Mask, Records


class Group(IntEnum):
    """Rows whose stated sigmas are all off by one factor, which the solver learns."""

    FIXED = 0  # its factor stays 1
    RANGE = 1
    BEARING = 2
    SIGHTING = 3
    VELOCITY = 4
    CLIMB = 5
    GYRO = 6
    ACCELERATION = 7
    VERTICAL_ACCELERATION = 8
    # The rest are the priors of errors that last.
    RANGE_SCALE = 9
    RADIO_SCALE = 10
    RANGE_OFFSET = 11
    RADIO_OFFSET = 12
    SPEED_SCALE = 13
    SLOPE_SLIP = 14
    TURN_GAIN = 15
    GYRO_BIAS = 16
    DELAY = 17


class Rows(NamedTuple):
    """Scalar factors, linearised: after a step δ of the unknowns, each error is `error + slopes · δ[columns]`."""

    error: Array
    """Predicted less measured."""
    columns: Indices
    slopes: Array
    sigma: Array
    """As stated, before the group's factor."""
    extra: Array
    """A variance that adds to that of `sigma`, and is not learnt."""
    group: Indices
    """A Group, or a `member` of one."""


def member(group: ArrayLike, numbers: Indices) -> Indices:
    """Label the rows of links or robots whose noise may differ from the rest of their group's."""
    return np.asarray(np.asarray(group) + len(Group) * (1 + numbers))


def rows_of(
    error: Array, parts: list[tuple[Indices, Array]], sigma: ArrayLike, group: ArrayLike, extra: ArrayLike = 0.0
) -> Rows:
    """Make rows from the columns and slopes of each kind of unknown that they depend on."""
    columns, slopes = (np.column_stack(side) for side in zip(*parts, strict=True))
    each = np.ones(len(error), int)
    return Rows(error, columns, slopes, each * np.asarray(sigma), each * np.asarray(extra), each * np.asarray(group))


class Unknowns:
    """Hands out columns. Each has a value, a Gaussian prior, and the time that it belongs to."""

    def __init__(self) -> None:
        self.values, self.means, self.sigmas, self.times = (np.empty(0) for _ in range(4))
        self.groups: Indices = np.empty(0, int)

    def add(
        self, values: Array, sigma: ArrayLike, group: ArrayLike = Group.FIXED, time: ArrayLike = math.inf
    ) -> Indices:
        """Add unknowns whose priors are centred on their first values. One with a `sigma` of zero is a constant."""

        def extended(old: Records, new: ArrayLike) -> Records:
            return np.append(old, np.broadcast_to(new, values.shape))

        columns = len(self.values) + np.arange(values.size).reshape(values.shape)
        self.values, self.means = extended(self.values, values), extended(self.means, values)
        self.sigmas, self.times = extended(self.sigmas, sigma), extended(self.times, time)
        self.groups = extended(self.groups, group)
        return columns

    @property
    def free(self) -> Mask:
        return self.sigmas > 0

    def priors(self) -> Rows:
        at = np.flatnonzero(self.free)
        return rows_of((self.values - self.means)[at], [(at, np.ones(len(at)))], self.sigmas[at], self.groups[at])
