"""Sets a result's poses against its truth, and makes report.json."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from covey import __version__
from covey.agents.node import COMMON_FRAME
from covey.files.tables import read_csv
from covey.files.units import NO_UNIT
from covey.fusion.compiled import Array
from covey.scenarios.metrics import judge
from covey.scenarios.results import FORMAT, POSE_COLUMNS, TRUTH_COLUMNS, Results
from covey.scenarios.timetable import SLACK

CHI_SQUARED_95 = {2: 5.991465, 3: 7.814728}
COVARIANCE = np.array([[11, 12, 13], [12, 14, 15], [13, 15, 16]])  # its places among a pose's columns
REFUSED_MESSAGES = ("malformed", "oversize", "not_finite", "wrong_source", "other_version", "unknown_kind")
REFUSED_SAMPLES = ("malformed", "late", "overflow")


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


def make_report(results: Results, command: str, outcome: str) -> dict[str, Any]:
    results.flush()
    plan, settings = results.plan, results.plan.settings
    nodes: dict[str, dict[str, Any]] = {}
    comparisons, statuses = [], Counter[str]()
    for name, tally in results.tallies.items():
        node = nodes[name] = {"role": "anchor" if plan.nodes[name].is_anchor else "agent"}
        pose_file, truth_file = (results.folder / part / f"{name}.csv" for part in ("poses", "truth"))
        if pose_file.exists():
            poses, words = read_poses(pose_file)
            node |= {"status": words[-1, 0], "position": poses[-1, 1:4].tolist()}
            node["position_sigma"] = float(np.sqrt(poses[-1, COVARIANCE.diagonal()].sum()))
            scored = poses[:, 0] >= plan.epoch + settings.score.start - SLACK
            poses, words = poses[scored], words[scored]
            statuses.update(words[:, 0])
            if truth_file.exists() and len(truth := read_truth(truth_file)):
                comparisons.append(compare(poses[words[:, 1] == COMMON_FRAME], truth, settings.motion == "planar"))
                node |= pose_metrics(comparisons[-1:])
        node |= {"lives": tally.lives, "steps": tally.steps, "late_steps": tally.late_steps / max(tally.steps, 1)}
        node |= {"counters": dict(sorted(tally.counters.items())), "calibration": tally.calibration}

    metrics = pose_metrics(comparisons) | _running_metrics(results)
    if statuses:
        metrics["tracking"] = statuses["tracking"] / statuses.total()
    notes = list(results.notes)
    if not statuses and results.elapsed < settings.score.start:
        notes.append(f"the run ended before score.from ({settings.score.start:g} s), so no pose was scored")
    return {
        "format": FORMAT,
        "covey": __version__,
        "command": command,
        "name": settings.name,
        "outcome": outcome,
        "duration": results.elapsed,
        "epoch": plan.epoch,
        "metrics": metrics,
        "expectations": judge(settings.expect, metrics),
        "nodes": nodes,
        "notes": notes,
    }


def _running_metrics(results: Results) -> dict[str, float]:
    tallies = results.tallies.values()
    counters = sum((tally.counters for tally in tallies), Counter[str]())
    metrics: dict[str, float] = {
        "late_steps": sum(tally.late_steps for tally in tallies) / max(sum(tally.steps for tally in tallies), 1),
        "bytes_per_node_second": counters["bytes_published"] / len(tallies) / (results.elapsed or 1),
        "messages_refused": sum(counters[f"messages_{why}"] for why in REFUSED_MESSAGES),
        "samples_refused": sum(counters[f"samples_{why}"] for why in REFUSED_SAMPLES) + results.plan.skipped_rows,
        "restarts": sum(max(tally.lives - 1, 0) for tally in tallies),
    }
    if counters["messages_offered"]:
        metrics["messages_lost"] = counters["messages_lost"] / counters["messages_offered"]
    return metrics
