"""What a report's figures do not cover: robots that had stopped, and what could not be scored, each with its cause."""

from typing import Any

from covey.experiments.evaluation.results import Results
from covey.experiments.evaluation.scoring.poses import read_truth
from covey.files.wording import abridged
from covey.scenarios.metrics import OWN_METRICS
from covey.scenarios.schema import Scenario

SILENCE, SILENT_PERIODS = 2.0, 10  # s and steps before the end, both of which a silent robot's last pose lies
OF_DRIVING = ("arrived", "mission_time", "distance_total", "collisions", "least_gap", "stopped", "goal_unreachable")
OF_BEHAVIOURS = ("route_bytes", "formation_", OWN_METRICS)
_TAIL = 4096  # bytes, which hold a file's last row


def with_shortfalls(report: dict[str, Any], results: Results) -> dict[str, Any]:
    """Add `planned_duration`, `unscored`, `why_no_error` and each node's `stopped`."""
    for name, node in report["nodes"].items():
        if stopped := _stopped(name, results):
            node["stopped"] = dict(zip(("status", "cause"), stopped, strict=True))
    judged = [(one, _why_unscored(one, report, results)) for one in report["expectations"]]
    report["expectations"] = [one for one, why in judged if not why]
    report["unscored"] = [
        {key: one[key] for key in one if key != "passed"} | {"why": why} for one, why in judged if why
    ]
    report["planned_duration"] = results.plan.duration
    if "position_rmse" not in report["metrics"]:
        report["why_no_error"] = _why_no_error(report, results)
    return report


def _stopped(name: str, results: Results) -> tuple[str, str] | None:
    """Return how and why a node was out of action at the end, whatever its last pose said."""
    for status in ("crashed", "hung"):
        if results.ended_by.startswith(f"{name} {status}:"):
            return status, results.ended_by
    if name in results.failed:
        return "failed", results.failed[name]
    for fault in results.faults_at_the_end():
        for kind, status in (("kill", "killed"), ("pause", "paused")):
            if fault.strikes(kind, name):
                return status, f"{name} was {status} by a fault at {fault.at:g} s"
    last, period = _last_pose(name, results), 1 / results.plan.settings.filter.rate
    if last is not None and results.elapsed - last > max(SILENCE, SILENT_PERIODS * period):
        return "silent", f"{name} gave no pose after {last:.1f} s"
    return None


def _last_pose(name: str, results: Results) -> float | None:
    if not (path := results.folder / "poses" / f"{name}.csv").exists():
        return None
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL, 0))
        return float(file.read().splitlines()[-1].partition(b",")[0]) - results.plan.epoch


def _why_unscored(expectation: dict[str, Any], report: dict[str, Any], results: Results) -> str:
    if report["outcome"] == "interrupted":
        return "the run was interrupted"
    metric, was_driven = expectation["metric"], isinstance(results.plan.settings, Scenario)
    needs_driving = metric in OF_DRIVING or metric.startswith(OF_BEHAVIOURS)
    if report["command"] == "replay" and was_driven and needs_driving and expectation["value"] is None:
        return "a replay drives no robot"
    return ""


def _why_no_error(report: dict[str, Any], results: Results) -> str:
    posed = [name for name, node in report["nodes"].items() if "status" in node]
    start, epoch = results.plan.settings.score.start, results.plan.epoch
    paths = [path for name in posed if (path := results.folder / "truth" / f"{name}.csv").exists()]
    times = [truth[[0, -1], 0] - epoch for path in paths if len(truth := read_truth(path))]
    if not posed:
        return "no agent gave a pose"
    if not times:
        return "there is no truth"
    if all((_last_pose(name, results) or 0.0) < start for name in posed):
        return f"the poses end before score.from ({start:g} s)"
    first, last = min(own[0] for own in times), max(own[1] for own in times)
    if last < start or first > results.elapsed:
        scored = f"the scored poses from {start:g} to {results.elapsed:.0f} s"
        return f"the truth runs from {first:.0f} to {last:.0f} s of the run, and {scored}"
    frames = sorted({report["nodes"][name]["frame"] for name in posed})
    return f"the poses are in frames of their own ({abridged(frames)}), which nothing ties to the truth's"
