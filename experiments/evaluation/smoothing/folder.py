"""Smooths a result, and writes the tracks into its smoothed/ folder. docs/smoothing.md describes it."""

import copy
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from covey.experiments.evaluation.results import POSE_COLUMNS
from covey.experiments.evaluation.scoring.poses import COVARIANCE, Comparison, compare, fitted, pose_metrics, read_truth
from covey.experiments.evaluation.smoothing.dataset import SLACK, UNSURE, OnlinePoses, Recorded, unsettled
from covey.files.errors import InputError
from covey.fusion.filter.state import Status
from covey.fusion.kernels.arrays import Array, Indices
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.fusion.smoothing.graph import Graph
from covey.fusion.smoothing.marginals import knot_covariances
from covey.fusion.smoothing.tracks import smoothed_poses
from covey.fusion.smoothing.windows import graph_of, plan_windows

FOLDER = "smoothed"
SPLIT_SIGMA, SPLIT_RATIO = 1.0, 5.0  # m, and times the smoothed sigma; a wider online pose stands for several
SILENCE = 2.0  # s from the nearest measurement, past which a pose rests on its motion model alone

_POSE = ",".join(["{:.6f}"] * 4 + ["{:.8f}"] * 4)
_REST = ",".join(["{:.5f}"] * 3 + ["{:.8g}"] * 6 + ["{:.4g}"] * 3)
_TRIANGLE = slice(11, 17)  # the covariance's columns


@dataclass(frozen=True)
class Smoothed:
    """The poses of each track, at the times of its online ones."""

    poses: list[OnlinePoses]
    notes: list[str]


def smooth(recorded: Recorded, progress: Callable[[int, int], None] = lambda done, total: None) -> Smoothed:
    """Solve window after window. `progress` is told, again and again, how many of them are done."""
    poses = copy.deepcopy(recorded.online)
    windows, notes = plan_windows(recorded.data), []
    for done, window in enumerate(windows):
        span = f"from {max(window.kept_from, window.start):.0f} to {min(window.kept_until, window.end):.0f} s"
        if (made := graph_of(recorded.data, window)) is None:
            notes.append(f"nothing was measured {span}, so the online poses stand there")
            continue
        graph, numbers = made
        try:
            graph.solve(partial(progress, done, len(windows)))
            covariances = knot_covariances(graph)
        except RuntimeError:
            notes.append(f"the graph {span} could not be solved, so the online poses stand there")
            continue
        for site, number in enumerate(numbers):
            t = poses[number].numbers[:, 0]
            if len(rows := np.flatnonzero((t >= window.kept_from) & (t < window.kept_until))):
                _replace_rows(
                    poses[number], rows, smoothed_poses(graph, covariances, site, t[rows]), _heard(graph, site)
                )
        del graph, made  # before the next is built
    for track, own, online in zip(recorded.data.tracks, poses, recorded.online, strict=True):
        _keep_doubts(own, online, track.has_odometry)
    return Smoothed(poses, notes)


def write_smoothed(result: Path, recorded: Recorded, smoothed: Smoothed) -> None:
    """Write each robot's files. Each takes the place of an earlier one only once all are whole."""
    folder = result / FOLDER
    if folder.is_symlink() or folder.is_file():
        raise InputError(folder, "is a link or a file, and not a folder of the result's own", "move it away")
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        for track, poses in zip(recorded.data.tracks, smoothed.poses, strict=True):
            with Path(scratch, f"{track.name}.csv").open("a", encoding="utf-8") as csv:
                csv.write("" if csv.tell() else f"{POSE_COLUMNS}\n")
                csv.writelines(_lines(poses, recorded.epoch))
            with Path(scratch, f"{track.name}.tum").open("a", encoding="utf-8") as tum:
                tum.writelines(" ".join(line.split(",")[:8]) + "\n" for line in _lines(poses, recorded.epoch))
        for path in Path(scratch).iterdir():
            path.replace(folder / path.name)


def scores(
    result: Path, recorded: Recorded, poses: list[OnlinePoses], since: float
) -> dict[str | None, dict[str, float]]:
    """Return the pose metrics of each robot that has truth, and under None those of all together."""
    by_frame = defaultdict[str, list[tuple[str, Array, Array]]](list)
    for track, own in zip(recorded.data.tracks, poses, strict=True):
        path = result / "truth" / f"{track.name}.csv"
        if path.exists() and len(truth := read_truth(path)):
            truth[:, 0] -= recorded.epoch
            for frame in set(own.frames):
                scored = (own.frames == frame) & (own.numbers[:, 0] >= since - SLACK)
                by_frame[frame].append((track.name, own.numbers[scored], truth))
    comparisons, planar = defaultdict[str | None, list[Comparison]](list), recorded.data.planar
    for frame, tracks in sorted(by_frame.items()):
        pairs = [(numbers, truth) for _, numbers, truth in tracks]
        placed = [numbers for numbers, _ in pairs] if frame == COMMON_FRAME else fitted(pairs, planar)
        for (name, _, truth), numbers in zip(tracks, placed, strict=True):
            comparison = compare(numbers, truth, planar)
            for key in (name, None):
                comparisons[key].append(comparison)
    return {name: metrics for name, own in comparisons.items() if (metrics := pose_metrics(own))}


def _heard(graph: Graph, site: int) -> Array:
    """Return the times of the measurements to and from a site that were believed, between two infinities."""
    rows = graph.ranging.measurements[graph.weights[graph.ranges] > 0.5]
    return np.sort(np.append(rows["t"][(rows["source"] == site) | (rows["peer"] == site)], (-np.inf, np.inf)))


def _replace_rows(poses: OnlinePoses, rows: Indices, values: Array, heard: Array) -> None:
    t = poses.numbers[rows, 0]
    after = np.searchsorted(heard, t)
    is_heard = np.minimum(heard[after] - t, t - heard[after - 1]) < SILENCE
    poses.numbers[rows, 1:], poses.frames[rows] = values, poses.frames[-1]
    poses.statuses[rows] = np.where(is_heard, Status.TRACKING.value, Status.DEAD_RECKONING.value)


def _keep_doubts(poses: OnlinePoses, online: OnlinePoses, has_odometry: bool) -> None:
    """One solution cannot show that there are others. So where the filter never settled, its covariance holds too."""
    was, now = (np.sqrt(abs(one.numbers[:, COVARIANCE.diagonal()].sum(axis=1))) for one in (online, poses))
    # The first release had no status for a filter that covers a mirror image with its covariance.
    is_split = (online.statuses == Status.TRACKING) & (was > np.maximum(SPLIT_SIGMA, SPLIT_RATIO * now))
    is_unsure = is_split | np.isin(online.statuses, UNSURE)
    poses.unresolved[:] = kept = unsettled(online.numbers[:, 0], is_unsure, has_odometry)
    poses.statuses[kept] = np.where(is_split, Status.AMBIGUOUS.value, online.statuses)[kept]

    kept = kept & (online.frames == poses.frames) & (poses.numbers != online.numbers).any(axis=1)
    apart, (first, second) = (poses.numbers - online.numbers)[kept, 1:4], np.triu_indices(3)
    poses.numbers[kept, _TRIANGLE] += online.numbers[kept, _TRIANGLE] + apart[:, first] * apart[:, second]


def _lines(poses: OnlinePoses, epoch: float) -> Iterator[str]:
    for row, status, frame in zip(poses.numbers, poses.statuses, poses.frames, strict=True):
        t, *values = row.tolist()
        yield f"{_POSE.format(epoch + t, *values[:7])},{_REST.format(*values[7:])},{status},{frame}\n"
