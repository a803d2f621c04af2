"""What is scored of a mission."""

from typing import Any

import numpy as np

from covey.experiments.evaluation.results import Results
from covey.experiments.evaluation.scoring.poses import read_truth
from covey.fusion.kernels.arrays import Array
from covey.scenarios.schema import Scenario


def true_paths(results: Results) -> dict[str, Array]:
    paths = {name: results.folder / "truth" / f"{name}.csv" for name in results.tallies}
    return {name: read_truth(path)[:, 1:3] for name, path in paths.items() if path.exists()}


def score_mission(results: Results) -> tuple[dict[str, float], dict[str, Any]]:
    """Its metrics, and its part of report.json. Both are empty if there was none."""
    scenario, progress = results.plan.settings, results.progress
    if not (isinstance(scenario, Scenario) and scenario.mission and progress):
        return {}, {}
    distances = {
        name: float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum()) for name, path in true_paths(results).items()
    }
    metrics = {
        "collisions": sum(progress.collisions.values()),
        "least_gap": progress.least_gap,
        "distance_total": sum(distances.values()),
    }
    robots = {
        name: {"distance": distance, "arrived": progress.arrived.get(name), "collisions": progress.collisions[name]}
        for name, distance in distances.items()
    }
    if scenario.mission.goal is None:
        return metrics, {"robots": robots}

    living = results.living()
    metrics["arrived"] = sum(name in progress.arrived for name in living) / max(len(living), 1)
    findings = [results.behaviours.get(name, {}).get("finding") for name in living if name not in progress.arrived]
    finding = "out_of_time" if results.elapsed > results.plan.duration - 1 / scenario.filter.rate else "cut_short"
    if metrics["arrived"] == 1:
        finding, metrics["mission_time"] = "arrived", max(progress.arrived[name] for name in living)
    elif findings and all(findings):
        proved = scenario.mission.strategy != "published" and set(findings) == {"no_way"} and not progress.arrived
        finding = "unreachable" if proved else "gave_up"
    metrics["goal_unreachable"] = finding == "unreachable"
    if routes := [report["route_bytes"] for report in results.behaviours.values() if "route_bytes" in report]:
        metrics["route_bytes"] = max(routes)
    metrics = {name: float(value) for name, value in metrics.items()}
    return metrics, {"strategy": scenario.mission.strategy, "finding": finding, "robots": robots}
