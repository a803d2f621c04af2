"""Makes report.json."""

from collections import Counter
from typing import Any

import numpy as np

from covey import __version__
from covey.agents.node import COMMON_FRAME
from covey.scenarios.metrics import judge
from covey.scenarios.results import FORMAT, Results
from covey.scenarios.scoring.poses import COVARIANCE, compare, pose_metrics, read_poses, read_truth
from covey.scenarios.scoring.world import world_metrics, world_summary
from covey.scenarios.timetable import SLACK

REFUSED_MESSAGES = ("malformed", "oversize", "not_finite", "wrong_source", "other_version", "unknown_kind")
REFUSED_SAMPLES = ("malformed", "late", "overflow")
REFUSED_RECORDS = ("malformed", "not_finite", "not_psd", "over_limit")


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

    metrics = pose_metrics(comparisons) | _running_metrics(results) | world_metrics(results)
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
        "world": world_summary(results),
        "notes": notes,
    }


def _running_metrics(results: Results) -> dict[str, float]:
    tallies = results.tallies.values()
    counters = sum((tally.counters for tally in tallies), Counter[str]())
    metrics: dict[str, float] = {
        "late_steps": sum(tally.late_steps for tally in tallies) / max(sum(tally.steps for tally in tallies), 1),
        "bytes_per_node_second": counters["bytes_published"] / len(tallies) / (results.elapsed or 1),
        "bytes_per_second_most": max(tally.counters["bytes_published"] for tally in tallies) / (results.elapsed or 1),
        "messages_refused": sum(counters[f"messages_{why}"] for why in REFUSED_MESSAGES),
        "samples_refused": sum(counters[f"samples_{why}"] for why in REFUSED_SAMPLES) + results.plan.skipped_rows,
        "records_refused": sum(counters[f"records_{why}"] for why in REFUSED_RECORDS),
        "restarts": sum(max(tally.lives - 1, 0) for tally in tallies),
    }
    if counters["messages_offered"]:
        metrics["messages_lost"] = counters["messages_lost"] / counters["messages_offered"]
    return metrics
