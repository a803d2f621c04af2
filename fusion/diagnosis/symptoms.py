"""What the checks can find."""

from collections.abc import Mapping
from enum import StrEnum, auto
from types import MappingProxyType
from typing import NamedTuple


class Cause(StrEnum):
    """One way in which an input can be wrong. Each has its own words, and belongs to one kind of diagnosis."""

    ANCHOR_MOVED = auto()
    ANCHORS_SWAPPED = auto()
    ANCHORS_MAYBE_SWAPPED = auto()
    ANCHORS_DO_NOT_FIT = auto()
    ZERO_RANGES = auto()
    FROZEN_RANGES = auto()
    NLOS = auto()
    SLIP = auto()
    TURN_SIGN = auto()
    TURN_GAIN = auto()
    TURN_UNIT = auto()
    GYRO_AGAINST_WHEELS = auto()
    TWIST_FRAME = auto()
    SPEED_GAIN = auto()
    NOISE_TOO_LOW = auto()
    NOISE_TOO_HIGH = auto()
    AMBIGUOUS = auto()
    RANGE_UNIT = auto()
    LENGTH_UNIT = auto()
    FAR_RANGES = auto()
    NO_COMMANDS = auto()


class Symptom(NamedTuple):
    """A cause that the data show, with the links that it concerns and the figures that describe it."""

    cause: Cause
    links: tuple[int, ...] = ()
    """Empty if it concerns the node itself."""
    values: Mapping[str, float] = MappingProxyType({})
