"""Sets a result's poses against the true ones."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from covey.experiments.evaluation.results import POSE_COLUMNS, TRUTH_COLUMNS
from covey.files.tables import read_csv
from covey.files.units import NO_UNIT
from covey.fusion.graph.poses import SPATIAL, to_rows
from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.rotations import multiply, quaternion
from covey.fusion.mapping.alignment import moved, rigid_fit
from covey.recording.log_folder import read_places
from covey.scenarios.faults.timetable import SLACK
from covey.sensors.samples import Vector

CHI_SQUARED_95 = {2: 5.991465, 3: 7.814728}
COVARIANCE = np.array([[11, 12, 13], [12, 14, 15], [13, 15, 16]])  # its places among a pose's columns


@dataclass(frozen=True)
class Comparison:
    """One agent's poses, at the times for which there is truth."""

    t: Array
    error: Array
    """In x and y alone under `planar`."""
    covariance: Array
    angle: Array
    """Empty if the true attitude is not known."""

    def inside(self) -> Array:
        distance = np.vecdot(self.error, np.linalg.solve(self.covariance, self.error[..., None])[..., 0])
        return np.asarray(distance <= CHI_SQUARED_95[self.error.shape[1]], dtype=float)


def read_truth(path: Path) -> Array:
    """Rows of t, position, and the quaternion if it is known."""
    columns = TRUTH_COLUMNS.split(",")
    table = read_csv(path, dict.fromkeys(columns[:4], NO_UNIT), dict.fromkeys(columns[4:], NO_UNIT))
    return table.stack(*(columns if "qw" in table.numbers else columns[:4]))


def read_true_landmarks(result: Path, agents: Collection[str]) -> Mapping[str, Vector]:
    """An agent of that name has the file for its own track."""
    return {} if "landmarks" in agents else read_places(result / "truth" / "landmarks.csv")


def read_poses(path: Path, since: float = -np.inf) -> tuple[Array, Any]:
    """The numbers of each row from the time `since` on, and its status and frame."""
    numbers = len(POSE_COLUMNS.split(",")) - 2
    poses = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(numbers), ndmin=2)
    words = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(numbers, numbers + 1), ndmin=2, dtype=object)
    scored = poses[:, 0] >= since - SLACK
    return poses[scored], words[scored]


def compare(poses: Array, truth: Array, planar: bool) -> Comparison:
    poses = poses[(poses[:, 0] >= truth[0, 0]) & (poses[:, 0] <= truth[-1, 0])]
    if truth.shape[1] > 4:  # a quaternion and its negative are one attitude, and must not be averaged
        flips = np.cumprod(np.where(np.vecdot(truth[1:, 4:], truth[:-1, 4:]) < 0, -1, 1))
        truth = truth.copy()
        truth[1:, 4:] *= flips[:, None]
    true = np.column_stack([np.interp(poses[:, 0], truth[:, 0], column) for column in truth.T])

    axes = 2 if planar else 3
    covariance = poses[:, COVARIANCE][:, :axes, :axes]
    angle = np.empty(0)
    if truth.shape[1] > 4:
        cosine = abs(np.vecdot(poses[:, 4:8], true[:, 4:])) / np.linalg.norm(true[:, 4:], axis=1)
        angle = 2 * np.arccos(np.minimum(cosine, 1))
    return Comparison(poses[:, 0], (poses[:, 1:4] - true[:, 1:4])[:, :axes], covariance, angle)


def fitted(tracks: list[tuple[Array, Array]], planar: bool) -> list[Array]:
    """Poses of one frame, each with its truth: all moved by the one rigid motion that brings them nearest to it."""
    tracks = [(poses[(poses[:, 0] >= truth[0, 0]) & (poses[:, 0] <= truth[-1, 0])], truth) for poses, truth in tracks]
    places = np.concatenate([poses[:, 1:4] for poses, _ in tracks])
    true = [
        np.column_stack([np.interp(poses[:, 0], truth[:, 0], truth[:, axis]) for axis in (1, 2, 3)])
        for poses, truth in tracks
    ]
    motion = rigid_fit(np.concatenate(true), places, planar=planar) if len(places) else np.eye(4)
    rotation, turn = motion[:3, :3], quaternion(to_rows(motion[None], SPATIAL)[0, 3:])
    for poses, _ in tracks:
        poses[:, 1:4], poses[:, 4:8] = (
            moved(motion, poses[:, 1:4]),
            np.transpose(multiply(turn, quaternion(poses[:, 4:8].T))),
        )
        poses[:, COVARIANCE] = rotation @ poses[:, COVARIANCE] @ rotation.T
    return [poses for poses, _ in tracks]


def pose_metrics(comparisons: list[Comparison]) -> dict[str, float]:
    """Pools the rows of all the comparisons."""
    comparisons = [comparison for comparison in comparisons if len(comparison.t)]
    if not comparisons:
        return {}
    error = np.concatenate([comparison.error for comparison in comparisons])
    angle = np.concatenate([comparison.angle for comparison in comparisons])
    squared = np.vecdot(error, error)
    metrics = {
        "position_rmse": np.sqrt(squared.mean()),
        "position_max": np.sqrt(squared.max()),
        "horizontal_rmse": np.sqrt(np.vecdot(error[:, :2], error[:, :2]).mean()),
        "inside_95": np.concatenate([comparison.inside() for comparison in comparisons]).mean(),
    }
    if len(angle):
        metrics["attitude_rmse"] = np.sqrt(np.mean(angle**2))
    return {name: float(value) for name, value in metrics.items()}
