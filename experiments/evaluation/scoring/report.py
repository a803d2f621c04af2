"""Makes report.json."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from covey import __version__
from covey.experiments.evaluation.results import FORMAT, Results
from covey.experiments.evaluation.scoring.diagnoses import diagnoses_of
from covey.experiments.evaluation.scoring.driving import driving_metrics, driving_notes
from covey.experiments.evaluation.scoring.mission import score_mission
from covey.experiments.evaluation.scoring.poses import (
    COVARIANCE,
    Comparison,
    compare,
    fitted,
    pose_metrics,
    read_poses,
    read_truth,
)
from covey.experiments.evaluation.scoring.relative import PoseTrack, relative_metrics, time_to_common_frame
from covey.experiments.evaluation.scoring.shortfalls import with_shortfalls
from covey.experiments.evaluation.scoring.world import world_metrics, world_summary
from covey.files.wording import abridged
from covey.fusion.filter.state import MAX_LINKS
from covey.fusion.kernels.arrays import Array
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.scenarios.faults.timetable import SLACK
from covey.scenarios.metrics import judge

REFUSED_MESSAGES = ("malformed", "oversize", "not_finite", "wrong_source", "other_version", "unknown_kind")
REFUSED_SAMPLES = ("malformed", "late", "overflow")
REFUSED_RECORDS = ("malformed", "not_finite", "not_psd", "over_limit")


def make_report(results: Results, command: str, outcome: str) -> dict[str, Any]:
    results.flush()
    plan, settings = results.plan, results.plan.settings
    nodes: dict[str, dict[str, Any]] = {}
    statuses = Counter[str]()
    by_frame: dict[str, dict[str, tuple[Array, Array]]] = defaultdict(dict)
    truths: dict[str, Array] = {}
    tracks: dict[str, PoseTrack] = {}
    for name, tally in results.tallies.items():
        node = nodes[name] = {"role": "anchor" if plan.nodes[name].is_anchor else "agent"}
        pose_file, truth_file = (results.folder / part / f"{name}.csv" for part in ("poses", "truth"))
        if pose_file.exists():
            poses, words = read_poses(pose_file)
            node |= {"status": words[-1, 0], "frame": words[-1, 1], "position": poses[-1, 1:4].tolist()}
            node["position_sigma"] = float(np.sqrt(poses[-1, COVARIANCE.diagonal()].sum()))
            counts = sorted(Counter(words[:, 0]).items())
            node["time_in_status"] = {status: round(count / settings.filter.rate, 3) for status, count in counts}
            tracks[name] = PoseTrack(poses[:, :8].copy(), words[:, 1], None)
            scored = poses[:, 0] >= plan.epoch + settings.score.start - SLACK
            poses, words = poses[scored], words[scored]
            statuses.update(words[:, 0])
            if truth_file.exists() and len(truth := read_truth(truth_file)):
                truths[name], tracks[name] = truth, tracks[name]._replace(truth=truth)
                for frame in sorted(set(words[:, 1])):
                    by_frame[frame][name] = poses[words[:, 1] == frame], truth
        node |= {"lives": tally.lives, "steps": tally.steps, "late_steps": tally.late_steps / max(tally.steps, 1)}
        node |= {"behaviour": results.behaviours[name]} if name in results.behaviours else {}
        node |= {"counters": dict(sorted(tally.counters.items())), "calibration": tally.calibration}

    if not settings.mapping:  # a lone robot's frame can be fitted to any truth, which would show it as the best
        by_frame = {frame: own for frame, own in by_frame.items() if frame == COMMON_FRAME or len(own) > 1}
    comparisons = _comparisons(by_frame, settings.motion == "planar")
    for name, own in comparisons.items():
        nodes[name] |= pose_metrics(own)
    metrics = pose_metrics([one for own in comparisons.values() for one in own])
    metrics |= _frame_metrics(results, tracks)
    metrics |= _running_metrics(results) | world_metrics(results) | driving_metrics(results, truths)
    of_mission, mission = score_mission(results)
    metrics |= of_mission
    if statuses:
        metrics["tracking"] = statuses["tracking"] / statuses.total()
    notes = [*results.notes, *results.failed.values(), *driving_notes(results), *_frame_notes(results, tracks)]
    if not statuses and results.elapsed < settings.score.start:
        notes.append(f"the run ended before score.from ({settings.score.start:g} s), so no pose was scored")
    if crowded := sum(bool(tally.counters["messages_too_many_peers"]) for tally in results.tallies.values()):
        notes.append(f"{crowded} nodes heard over {MAX_LINKS} peers, and ignored the rest; set network.reach")
    report = {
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
        "mission": mission,
        "world": world_summary(results),
        "diagnoses": diagnoses_of(results),
        "notes": notes,
    }
    return with_shortfalls(report, results)


def _comparisons(by_frame: dict[str, dict[str, tuple[Array, Array]]], planar: bool) -> dict[str, list[Comparison]]:
    """By agent. The truth is in the common frame, and any other is fitted to it."""
    comparisons = defaultdict(list)
    for frame, tracks in by_frame.items():
        placed = (
            [poses for poses, _ in tracks.values()] if frame == COMMON_FRAME else fitted(list(tracks.values()), planar)
        )
        for (name, (_, truth)), poses in zip(tracks.items(), placed, strict=True):
            comparisons[name].append(compare(poses, truth, planar))
    return comparisons


def _frame_metrics(results: Results, tracks: dict[str, PoseTrack]) -> dict[str, float]:
    plan, settings = results.plan, results.plan.settings
    period, planar = 1 / settings.filter.rate, settings.motion == "planar"
    metrics = relative_metrics(tracks, plan.epoch + settings.score.start, period, planar)
    if frames := {tracks[name].frames[-1] for name in results.living() if name in tracks}:
        metrics["frames"] = len(frames)
    if (found := time_to_common_frame(tracks, plan.epoch, period)) is not None:
        metrics["time_to_common_frame"] = round(found, 3)
    return metrics


def _frame_notes(results: Results, tracks: dict[str, PoseTrack]) -> list[str]:
    """Name the agents that ended alone in their frames, while others had one to share."""
    ended = {name: tracks[name].frames[-1] for name in results.living() if name in tracks}
    counts = Counter(ended.values())
    alone = [name for name, frame in ended.items() if counts[frame] == 1 and frame != COMMON_FRAME]
    if len(ended) < 2 or not alone or results.plan.settings.mapping:
        return []
    return [f"{abridged(alone)} found no frame to share, and so the last poses are in no figure of error"]


def _running_metrics(results: Results) -> dict[str, float]:
    tallies = results.tallies.values()
    counters = sum((tally.counters for tally in tallies), Counter[str]())
    metrics: dict[str, float] = {
        "late_steps": sum(tally.late_steps for tally in tallies) / max(sum(tally.steps for tally in tallies), 1),
        "bytes_per_node_second": counters["bytes_published"] / len(tallies) / (results.elapsed or 1),
        "air_bytes_per_node_second": counters["bytes_on_air"] / len(tallies) / (results.elapsed or 1),
        "bytes_per_second_most": max(tally.counters["bytes_published"] for tally in tallies) / (results.elapsed or 1),
        "messages_refused": sum(counters[f"messages_{why}"] for why in REFUSED_MESSAGES),
        "samples_refused": sum(counters[f"samples_{why}"] for why in REFUSED_SAMPLES) + results.plan.skipped_rows,
        "records_refused": sum(counters[f"records_{why}"] for why in REFUSED_RECORDS),
        "restarts": sum(max(tally.lives - 1, 0) for tally in tallies),
    }
    if counters["messages_offered"]:
        metrics["messages_lost"] = counters["messages_lost"] / counters["messages_offered"]
    return metrics
