"""Scores the agents' poses against each other, which needs no frame to be tied to the truth."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.rotations import inverse, quaternion, rotate, triple

MAX_POSES = 400_000  # of all agents together. A longer or a larger run is scored at fewer instants
MAX_GAP = 2.5  # periods between two poses, past which the agent was not running


class PoseTrack(NamedTuple):
    """One agent's rows of t, position and quaternion, the frame of each, and its truth if there is any."""

    poses: Array
    frames: Any
    truth: Array | None


def relative_metrics(tracks: Mapping[str, PoseTrack], since: float, period: float, planar: bool) -> dict[str, float]:
    """Return `relative_rmse` and `shape_rmse`, over the instants at which two agents or more shared a frame."""
    known = [track for track in tracks.values() if track.truth is not None]
    if len(known) < 2 or not len(times := _instants(known, since, period)):
        return {}
    frames = _frames_at(known, times, period)
    poses = np.stack([_at(track.poses, times) for track in known], axis=1)
    truths = np.stack([_at(track.truth, times) for track in known if track.truth is not None], axis=1)
    frames[np.isnan(truths[..., 0])] = -1
    sums = np.zeros((2, 2))
    for frame in np.unique(frames[frames >= 0]).tolist():
        shared = (frames == frame).sum(axis=1) > 1
        sums += squared_errors(poses[shared], truths[shared], (frames == frame)[shared], planar)
    names = "relative_rmse", "shape_rmse"
    return {name: float(np.sqrt(max(total, 0) / n)) for name, (total, n) in zip(names, sums, strict=True) if n}


def time_to_common_frame(tracks: Mapping[str, PoseTrack], start: float, period: float) -> float | None:
    """Return the first time at which all the running agents named one frame. One that is yet to start counts too."""
    if not tracks or not len(times := _instants(list(tracks.values()), start, period)):
        return None
    frames = _frames_at(list(tracks.values()), times, period)
    running = frames >= 0
    is_common = ((frames == frames.max(axis=1, keepdims=True)) | ~running).all(axis=1)
    is_common &= running.sum(axis=1) >= min(len(tracks), 2)
    firsts = np.array([track.poses[0, 0] for track in tracks.values()])
    is_common &= times >= firsts[firsts < firsts.min() + 5 * MAX_GAP * period].max()  # processes start one by one
    return float(times[is_common][0] - start) if is_common.any() else None


def squared_errors(poses: Array, truths: Array, chosen: Any, planar: bool) -> Array:
    """Return the sum and the count of the squared relative errors, and then those of the errors of shape.

    The arrays hold a position and a quaternion for each instant and agent. With p and x the estimated and the true
    places about their means, C = Σ p xᵀ and M = R_i S_iᵀ the error of agent i's attitude, the sum over all pairs is

        Σ_j |p_j − p_i − M (x_j − x_i)|² = Σ |p|² + Σ |x|² − 2 tr(Mᵀ C) + n |p_i − M x_i|²
    """
    axes, counts = np.array([1.0, 1.0, 0.0 if planar else 1.0]), chosen.sum(axis=1)
    places, true = (np.where(chosen[..., None], rows[..., :3], 0.0) * axes for rows in (poses, truths))
    places, true = (
        (p - p.sum(axis=1, keepdims=True) / counts[:, None, None]) * chosen[..., None] for p in (places, true)
    )
    spread, cross = (places**2 + true**2).sum(axis=(1, 2)), np.einsum("tni,tnj->tij", places, true)

    size = 2 if planar else 3
    singular = np.linalg.svd(cross[:, :size, :size], compute_uv=False)
    singular[:, -1] *= np.sign(np.linalg.det(cross[:, :size, :size]))  # Kabsch, with no reflection
    shape = (spread - 2 * singular.sum(axis=1)).sum()

    estimated, real = (quaternion(np.moveaxis(rows[..., 3:], -1, 0)) for rows in (poses, truths))
    if planar:  # a real robot's truth leans a little
        real = _yaw_of(real)
    columns = [np.stack(rotate(estimated, rotate(inverse(real), triple(unit))), axis=-1) for unit in np.eye(3)]
    error = np.stack(columns, axis=-1)
    own = ((places - np.einsum("tnij,tnj->tni", error, true)) ** 2).sum(axis=2)
    each = spread[:, None] - 2 * np.einsum("tnij,tij->tn", error, cross) + counts[:, None] * own
    scored = chosen & ~np.isnan(each)  # the true attitude may not be known
    return np.array([[each[scored].sum(), (scored * (counts[:, None] - 1)).sum()], [shape, counts.sum()]])


def _yaw_of(attitude: Any) -> Any:
    x, y, z, w = attitude
    half = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z) / 2
    return 0.0, 0.0, np.sin(half), np.cos(half)


def _instants(tracks: list[PoseTrack], since: float, period: float) -> Array:
    """Return the steps of the agent that took the most, or as many of them as MAX_POSES allows."""
    times = max((track.poses[:, 0] for track in tracks), key=len)
    first, last = min(track.poses[0, 0] for track in tracks), max(track.poses[-1, 0] for track in tracks)
    times = np.concatenate(
        [np.arange(first, times[0] - period / 2, period), times, np.arange(times[-1] + period, last, period)]
    )
    times = times[times >= since - 1e-6]
    return times[:: 1 + len(times) * len(tracks) // MAX_POSES]


def _frames_at(tracks: list[PoseTrack], times: Array, period: float) -> Any:
    """Return a number for each agent's frame at each time: −1 if it was not running, or was between two frames."""
    numbers: dict[str, int] = {}
    columns = []
    for poses, frames, _ in tracks:
        named, own = np.unique(frames.astype(str), return_inverse=True)
        own = np.array([numbers.setdefault(name, len(numbers)) for name in named])[own]
        before, after = np.searchsorted(poses[:, 0], times + 1e-5) - 1, np.searchsorted(poses[:, 0], times - 1e-5)
        within = (before >= 0) & (after < len(poses))
        after = after.clip(max=len(poses) - 1)
        within &= poses[after, 0] - poses[before, 0] < MAX_GAP * period
        columns.append(np.where(within, np.where(own[before] == own[after], own[before], -1), -1))
    return np.column_stack(columns)


def _at(rows: Array, times: Array) -> Array:
    """Interpolate the position and the quaternion. What is not known is NaN."""
    rows = np.column_stack([rows[:, :8], np.full((len(rows), max(8 - rows.shape[1], 0)), np.nan)])
    rows[1:, 4:] *= np.cumprod(np.where(np.vecdot(rows[1:, 4:], rows[:-1, 4:]) < 0, -1, 1))[:, None]
    poses = np.column_stack([np.interp(times, rows[:, 0], column, np.nan, np.nan) for column in rows[:, 1:].T])
    poses[:, 3:] /= np.linalg.norm(poses[:, 3:], axis=1, keepdims=True)
    return poses
