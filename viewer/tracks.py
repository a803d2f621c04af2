"""A stretch of one agent's poses with its truth, and how frames of the agents' own are laid over the truth."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covey.experiments.evaluation.scoring.poses import CHI_SQUARED_95, COVARIANCE
from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.rotations import quaternion, rotate
from covey.fusion.mapping.alignment import moved, rigid_fit
from covey.fusion.mapping.submaps import COMMON_FRAME

POSE_NUMBERS = 17  # of a row of poses/NAME.csv: up to the end of the covariance
YAW_SIGMA = 19  # the last of its numbers, which a finished result's tracks have too
TRUTH_NUMBERS = 8

Placings = Mapping[str, Array]
"""By frame, the rigid motion that takes it to the truth's."""


@dataclass(frozen=True)
class TrackStretch:
    """Consecutive poses of one agent, with the truth around them."""

    poses: Array
    """Rows as in poses/NAME.csv, in scenario time."""
    statuses: Any
    frames: Any
    truth: Array
    """Rows of t, position and perhaps a quaternion."""

    @property
    def t(self) -> Array:
        return self.poses[:, 0]

    @property
    def places(self) -> Array:
        return self.poses[:, 1:4]

    def until(self, t: float) -> "TrackStretch":
        return self._rows(slice(np.searchsorted(self.t, t, side="right")))

    def last(self) -> "TrackStretch":
        return self._rows(slice(-1, None))

    def true_places(self) -> Array:
        """Interpolate the true positions to the times of the poses, with NaN where they are not known."""
        if not len(self.truth):
            return np.full_like(self.places, np.nan)
        axes = self.truth[:, 1:4].T
        return np.column_stack([np.interp(self.t, self.truth[:, 0], axis, np.nan, np.nan) for axis in axes])

    def errors(self, planar: bool) -> Array:
        return np.asarray(np.linalg.norm((self.places - self.true_places())[:, : 2 if planar else 3], axis=1))

    def bounds(self, planar: bool) -> Array:
        return claimed_bound(self.poses[:, COVARIANCE], planar)

    def placed(self, placings: Placings) -> "TrackStretch":
        """Return a copy with positions and covariances in the truth's frame. The attitudes stay as they are."""
        poses = self.poses.copy()
        for frame in placings.keys() & set(self.frames):
            rows, turn = np.flatnonzero(self.frames == frame), placings[frame][:3, :3]
            poses[rows, 1:4] = moved(placings[frame], poses[rows, 1:4])
            poses[rows[:, None, None], COVARIANCE] = turn @ poses[rows][:, COVARIANCE] @ turn.T
        return replace(self, poses=poses)

    def _rows(self, chosen: slice) -> "TrackStretch":
        return TrackStretch(self.poses[chosen], self.statuses[chosen], self.frames[chosen], self.truth)


def claimed_bound(covariances: Array, planar: bool) -> Array:
    """Return the longest half axis of each 95 % ellipsoid, or ellipse if `planar`."""
    axes = 2 if planar else 3
    variances = np.linalg.eigvalsh(np.nan_to_num(covariances[..., :axes, :axes]))[..., -1]
    return np.asarray(np.sqrt(CHI_SQUARED_95[axes] * variances.clip(0)))


def place_frames(tracks: Iterable[TrackStretch], planar: bool) -> dict[str, Array]:
    """Fit each frame but the common one to the truth, where there is truth for it."""
    pairs: dict[str, list[Array]] = {}
    for track in tracks:
        for frame in set(track.frames) - {COMMON_FRAME}:
            pairs.setdefault(frame, []).append(_pairs(track, track.frames == frame))
    known = {frame: np.concatenate(parts) for frame, parts in pairs.items()}
    return {frame: rigid_fit(rows[:, 3:], rows[:, :3], planar=planar) for frame, rows in known.items() if len(rows)}


def headings(attitudes: Array, frames: Any = None, placings: Placings | None = None) -> Array:
    """Return the yaw of each quaternion: in the truth's frame, if its own frame is among the `placings`."""
    noses = _nose(attitudes)
    for frame, placing in (placings or {}).items():
        noses[frames == frame] = noses[frames == frame] @ placing[:3, :3].T
    return np.asarray(np.arctan2(noses[:, 1], noses[:, 0]))


def _nose(attitudes: Array) -> Array:
    """Return the body's x axis, for one quaternion or rows of them."""
    return np.transpose(rotate(quaternion(attitudes.T), (1.0, 0.0, 0.0)))


def _pairs(track: TrackStretch, chosen: Any) -> Array:
    """Pair points in the track's frame with the truth's. Points ahead of the body fix a still robot's heading."""
    pairs = np.hstack([track.places, track.true_places()])
    if len(track.truth) and track.truth.shape[1] == TRUTH_NUMBERS:
        near = track.truth[np.searchsorted(track.truth[:, 0], track.t).clip(max=len(track.truth) - 1)]
        pairs = np.vstack([pairs, pairs + np.hstack([_nose(track.poses[:, 4:8]), _nose(near[:, 4:])])])
        chosen = np.tile(chosen, 2)
    return np.asarray(pairs[chosen & np.isfinite(pairs).all(axis=1)])
