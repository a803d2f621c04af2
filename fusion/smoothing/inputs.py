"""What goes into the smoother. All times are on one clock, and there is no place for truth."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from covey.fusion.filter.state import Prior
from covey.fusion.kernels.arrays import Array, Records

MEASUREMENT = np.dtype(
    [
        ("t", "f8"),
        ("source", "i4"),  # the site that measured it
        ("peer", "i4"),
        ("distance", "f8"),
        ("sigma", "f4"),
        ("bearing", "f4"),  # NaN if there is none, as is the elevation
        ("elevation", "f4"),
        ("angle_sigma", "f4"),
        ("is_sighting", "?"),  # made from the body's origin, and free of the radios' errors
    ]
)
"""A range, perhaps with angles, between two *sites*. Those are numbered: the tracks, the anchors, the landmarks."""


class Path(NamedTuple):
    """Poses at rising times. Between two, the position and the quaternion are interpolated linearly."""

    t: Array
    position: Array
    quaternion: Array

    def at(self, t: Array) -> tuple[Array, Rotation]:
        flips = np.cumprod(np.where(np.vecdot(self.quaternion[1:], self.quaternion[:-1]) < 0, -1, 1))
        continuous = self.quaternion * np.append(1, flips)[:, None]
        return interpolated(t, self.t, self.position), Rotation.from_quat(interpolated(t, self.t, continuous))


@dataclass(frozen=True)
class Track:
    """One life of one robot."""

    name: str
    odometry: Path
    """Its dead reckoning, in a frame of its own, from the life's start to its end."""
    blind: Array
    """At the odometry's times, the cumulative variances of distance and angle that missing samples have added."""
    has_odometry: bool
    guess: Path
    """The online poses that can be believed, all in one frame. The solver starts from them, and then forgets them."""
    prior: Prior | None
    antenna: Array
    velocity_noise: float
    gyro_noise: float

    @property
    def start(self) -> float:
        return float(self.odometry.t[0])

    @property
    def end(self) -> float:
        return float(self.odometry.t[-1])

    def guessed(self, t: Array) -> tuple[Array, Rotation]:
        """Return the poses that dead reckoning gives from the nearest pose of the guess."""
        if not self.has_odometry:
            return self.guess.at(t)
        known = self.guess.t
        nearest = np.searchsorted((known[1:] + known[:-1]) / 2, t)
        (here, facing), (there, faced) = self.odometry.at(t), self.odometry.at(known[nearest])
        turn = Rotation.from_quat(self.guess.quaternion[nearest]) * faced.inv()
        return self.guess.position[nearest] + turn.apply(here - there), turn * facing


@dataclass(frozen=True)
class Dataset:
    """All that a swarm recorded."""

    planar: bool
    tracks: list[Track]
    anchors: dict[str, Array]
    landmarks: int
    measurements: Records
    """Of MEASUREMENT, in order of time."""

    @property
    def sites(self) -> int:
        return len(self.tracks) + len(self.anchors) + self.landmarks


def interpolated(t: Array, known: Array, rows: Array) -> Array:
    return np.column_stack([np.interp(t, known, column) for column in rows.T])
