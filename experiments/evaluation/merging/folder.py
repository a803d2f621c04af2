"""The files of a merge."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from covey.experiments.evaluation.merging.outcome import MergeOutcome
from covey.files.folders import Contents, check_replaceable, making, read_json, remove_written
from covey.fusion.graph.poses import AXES, SPATIAL, to_rows
from covey.fusion.kernels.arrays import Array, Mask
from covey.recording.g2o import format_g2o, format_landmarks

FILES = ("report.json", "report.html", "merged.g2o", "rejected.g2o", "untied.g2o", "covariances.csv", "merge.png")
AXIS_NAMES = ("x", "y", "z", "rx", "ry", "rz")


def check_destination(folder: Path, overwrite: bool, inputs: Sequence[Path], robots: Iterable[str] = ()) -> None:
    """Check the folder before the work, and leave it unchanged, so that an earlier result outlives a failed merge."""
    check_replaceable(folder, "result of a merge", _earlier_merge(folder), _contents(robots), inputs, overwrite)


def _contents(robots: Iterable[str]) -> Contents:
    return Contents(FILES, {"poses": rf"({'|'.join(map(re.escape, robots))})\.tum"})


def _earlier_merge(folder: Path) -> Contents | None:
    report = read_json(folder / "report.json")
    is_ours = report.get("command") == "merge" and isinstance(report.get("robots"), dict)
    return _contents(report["robots"]) if is_ours else None


def write_folder(
    folder: Path,
    outcome: MergeOutcome,
    report: dict[str, Any],
    covariances: Array | None,
    draw: Callable[[Path, MergeOutcome], None],
) -> None:
    """Write the merge into a folder that has been checked. The report comes last, so a folder with one is whole."""
    with making(folder):
        remove_written(folder, _earlier_merge(folder))
        (folder / "poses").mkdir(parents=True, exist_ok=True)

    read, poses, tied = outcome.read, outcome.after(), outcome.tied
    rejected = [read.edges[edge] for edge in np.flatnonzero(~outcome.merged.used)]
    _write(folder / "rejected.g2o", format_g2o(read.graph.size, [], rejected))
    _write(folder / "merged.g2o", _graph(outcome, poses, tied) + _landmarks(outcome))
    if not tied.all():
        _write(folder / "untied.g2o", _graph(outcome, poses, ~tied))
    for robot, name in enumerate(outcome.names):
        if tied[read.robots == robot].any():
            _write(folder / "poses" / f"{name}.tum", _track(poses[read.robots == robot], tied[read.robots == robot]))
    if covariances is not None:
        _write(folder / "covariances.csv", _table([read.ids[pose] for pose in np.flatnonzero(tied)], covariances))
    draw(folder / "merge.png", outcome)
    _write(folder / "report.json", json.dumps(report, indent=2, allow_nan=False) + "\n")


def _graph(outcome: MergeOutcome, poses: Array, chosen: Mask) -> str:
    read = outcome.read
    ids, rows = [read.ids[pose] for pose in np.flatnonzero(chosen)], to_rows(poses[chosen], read.graph.size)
    vertices = zip(ids, (rows.round(12) + 0.0).tolist(), strict=True)  # adding 0 turns -0 into 0
    return format_g2o(read.graph.size, vertices, [read.edges[edge] for edge in outcome.edges_among(chosen)])


def _landmarks(outcome: MergeOutcome) -> str:
    (_, ids, records), places = outcome.read.seen_from(outcome.tied), (outcome.landmarks().round(12) + 0.0).tolist()
    return format_landmarks(outcome.read.graph.size, zip(ids, places, strict=True), records) if places else ""


def _track(poses: Array, tied: Mask) -> str:
    """Format poses as TUM. g2o has no times, and a 64-bit id does not survive as one, so each pose's rank stands in."""
    line = " ".join(["{}"] + ["{:.6f}"] * 3 + ["{:.8f}"] * 4) + "\n"
    rows = to_rows(poses, SPATIAL).tolist()
    return "".join(line.format(rank, *rows[rank]) for rank in np.flatnonzero(tied))


def _table(ids: list[int], covariances: Array) -> str:
    size = covariances.shape[-1]
    axes, (rows, columns) = [AXIS_NAMES[axis] for axis in AXES[size]], np.triu_indices(size)
    lines = [["id", *(f"{axes[row]}_{axes[column]}" for row, column in zip(rows, columns, strict=True))]]
    for name, entries in zip(ids, covariances[:, rows, columns].tolist(), strict=True):
        lines.append([str(name), *(f"{entry:.10g}" for entry in entries)])
    return "".join(f"{','.join(line)}\n" for line in lines)


def _write(path: Path, text: str) -> None:
    path.write_text(text, encoding="utf-8", newline="")
