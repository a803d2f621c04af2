"""What sensors measure, in SI units and the body frame: x forward, y left, z up.

`t` is the time that a sample belongs to, which is not the time it arrived. A codec gives it on the device's clock, or
NaN if the device gives none, and the driver moves it to the node's clock. Samples are recorded field by field, so
fields are only ever added, at the end and with a default.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

MILLIMETRE = 1e-3
NOTHING_IN_REACH, INVALID_BEAM = 2**16 - 1, 2**16 - 2
"""What a scan holds in place of a range, from a lidar that tells these two apart."""

Vector = Sequence[float]


class Gyro(NamedTuple):
    t: float
    w: Vector


class Command(NamedTuple):
    """The velocity and turn rate that the robot was told to hold."""

    t: float
    v: Vector
    w: Vector


class Ranges(NamedTuple):
    """What a radio or a camera measured at one time. The last four are NaN where they are not given."""

    t: float
    peers: Sequence[str]
    ranges: Sequence[float]
    sigmas: Sequence[float] | None = None
    bearings: Sequence[float] | None = None
    powers: Sequence[float] | None = None
    """The total received power, dBm."""
    first_path_powers: Sequence[float] | None = None
    """The power of the first path alone, dBm. Far below the total, it hints at NLOS."""


def powers_if_any(decibels: Sequence[float]) -> list[float] | None:
    """Return a column of powers for Ranges, or None if the radio gave none. Radios write zero for that."""
    powers = [power if power < 0 else math.nan for power in decibels]
    return powers if any(map(math.isfinite, powers)) else None


class Exchange(NamedTuple):
    """One poll and its reply, as the two radios' 40-bit counters saw them."""

    t: float
    peer: str
    poll_sent: int
    poll_received: int
    reply_sent: int
    reply_received: int


class View(NamedTuple):
    """What the robot's own software made out at one time: the places of things, by their names."""

    t: float
    landmarks: Mapping[str, Vector]
    targets: Mapping[str, Vector]
    reach: float = 0.0
    """Any target this near would have been seen."""
    obstacles: Sequence[Vector] = ()
    polar: bool = False
    """Whether the places come from a range and a bearing, and so have the noise of those."""
    robots: Mapping[str, Vector] | None = None
    """Other robots. Only the mapping uses them."""


class Scan(NamedTuple):
    """A turn of a 2-D lidar, or a piece of one."""

    t: float
    first: float
    """The first beam's angle, counter-clockwise from straight ahead."""
    step: float
    millimetres: bytes
    """Each beam's range in 16 bits, little-endian. Zero means that nothing came back, for whatever reason."""
    places: bytes = b""
    """If the beams are unevenly spaced: how many steps each lies from the first, as little-endian float32."""

    def angles(self) -> NDArray[np.float64]:
        beams = len(self.millimetres) // 2
        if self.places and len(self.places) == 4 * beams:
            places = np.frombuffer(self.places, "<f4")
            if np.isfinite(places).all():
                return self.first + self.step * places.astype(np.float64)
        return self.first + self.step * np.arange(beams, dtype=np.float64)

    def ranges(self) -> NDArray[np.float64]:
        """Return each beam's range in metres: infinite where nothing came back, and NaN where it is invalid."""
        millimetres = np.frombuffer(self.millimetres, "<u2")
        ranges = np.where((millimetres > 0) & (millimetres < INVALID_BEAM), MILLIMETRE * millimetres, np.inf)
        return np.where(millimetres == INVALID_BEAM, np.nan, ranges)

    def has_sight(self) -> bool:
        """Return whether any beam is known to have worked. A covered or broken lidar gives zeros alone."""
        millimetres = np.frombuffer(self.millimetres, "<u2")
        return bool(((millimetres > 0) & (millimetres != INVALID_BEAM)).any())


def pack_beams(ranges: NDArray[np.float64], nearest: float, farthest: float) -> bytes:
    """Return a scan's `millimetres`, for ranges in metres that are to be read as ROS's REP 117 says.

    −Inf is something too close to measure, and so a hit at the lidar's nearest range. +Inf, or beyond its farthest, is
    nothing in reach. NaN, zero and all else under its nearest are invalid, and say nothing of the way.
    """
    measured = np.round(np.where(ranges == -np.inf, nearest, ranges) / MILLIMETRE).clip(1, None)
    beyond = (ranges > farthest) | (measured >= INVALID_BEAM)
    valid = (ranges == -np.inf) | ((ranges >= nearest) & (ranges > 0))
    return np.where(valid, np.where(beyond, NOTHING_IN_REACH, measured), INVALID_BEAM).astype("<u2").tobytes()


Sample = Gyro | Command | Ranges | Exchange | View | Scan
AnySample = TypeVar("AnySample", bound=Sample)


def at_time(sample: AnySample, t: float) -> AnySample:
    return tuple.__new__(type(sample), (t, *sample[1:]))  # a third of the cost of _replace


def with_peers_named(sample: Sample, names: dict[str, str]) -> Sample:
    """Swap radios' ids for nodes' names. An unknown id is marked, so that it cannot pass for a name."""
    if isinstance(sample, Ranges):
        return sample._replace(peers=[names.get(peer) or _padded(peer, names) for peer in sample.peers])
    if isinstance(sample, Exchange):
        return sample._replace(peer=names.get(sample.peer) or _padded(sample.peer, names))
    return sample


def _padded(peer: str, names: dict[str, str]) -> str:
    """Some radios print leading zeros, which are no part of an id."""
    return names.get(peer.lstrip("0") or "0") or f"?{peer}"
