"""Sets the agents' last world models against the truth, and against each other."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from covey.agents.world.snapshot import Snapshot
from covey.experiments.evaluation.results import Results
from covey.experiments.evaluation.scoring.maps import mapping_metrics, on_truth
from covey.experiments.evaluation.scoring.poses import CHI_SQUARED_95, read_truth
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.scenarios.faults.schema import Fault
from covey.sensors.samples import Vector

HEALING = ("partition", "network", "kill", "pause")
SETTLING = 10.0  # s after the last sighting, in which the agents are not yet expected to agree


def world_metrics(results: Results) -> dict[str, float]:
    worlds, plan = results.worlds, results.plan
    metrics: dict[str, float] = {}
    if plan.settings.mapping and worlds:
        placed = [on_truth(world, plan.true_landmarks, plan.settings.motion == "planar") for world in worlds.values()]
        metrics |= mapping_metrics(results) | _landmark_errors(placed, plan.true_landmarks)
    elif any(world["landmarks"] or world["disputed"] for world in worlds.values()):
        placed = [world for world in worlds.values() if world["frame"] == COMMON_FRAME]
        metrics |= _agreement(list(worlds.values()), results) | _landmark_errors(placed, plan.true_landmarks)
    if errors := list(_target_errors(results)):
        metrics["target_rmse"] = _rms(errors)
    return metrics | _flags(worlds, plan.settings.occurrences, results.elapsed) if worlds else metrics


def world_summary(results: Results) -> dict[str, Any]:
    """Who ended in which frame, who was flagged, and how the first agent rates the targets."""
    worlds = list(results.worlds.values())
    if not worlds:
        return {}
    flagged = {}
    for source in sorted({source for world in worlds for source, _, _ in _spells(world)}):
        starts = [[start for name, start, _ in _spells(world) if name == source] for world in worlds]
        first, still = min(min(own) for own in starts if own), sum(source in world["flagged"] for world in worlds)
        flagged[source] = {"first": first, "ever_by": sum(map(bool, starts)), "by": still}
    targets = defaultdict(list)
    for name, target in worlds[0]["targets"].items():
        targets[target["standing"]].append(name)
    still_seeing = _last_sighting(worlds) > results.plan.epoch + results.elapsed - SETTLING
    frames = defaultdict(list)
    for name, world in results.worlds.items():
        frames[world["frame"]].append(name)
    return {"frames": dict(frames), "flagged": flagged, "targets": dict(targets), "still_seeing": still_seeing}


def _agreement(worlds: Sequence[Snapshot], results: Results) -> dict[str, float]:
    first = worlds[0]
    metrics: dict[str, float] = {
        "landmarks_mapped": min(len(world["landmarks"]) for world in worlds),
        "landmarks_disputed": max(len(world["disputed"]) for world in worlds),
        "worlds_agree": int(all(world[key] == first[key] for world in worlds for key in ("landmarks", "disputed"))),
        "observations_missing": sum(
            maker["observations_made"] - min(world["observations_held"].get(maker["origin"], 0) for world in worlds)
            for maker in worlds
        ),
    }
    if metrics["worlds_agree"]:
        faults = results.plan.settings.occurrences
        healed = [results.plan.epoch + f.end for f in faults if f.kind in HEALING and f.end < results.elapsed]
        calm = max([_last_sighting(worlds), *healed])
        metrics["time_to_agree"] = round(max(*(world["landmarks_changed"] - calm for world in worlds), 0.0), 3)
    return metrics


def _last_sighting(worlds: Sequence[Snapshot]) -> float:
    return float(max((world["last_sighting"] for world in worlds if world["last_sighting"] is not None), default=0.0))


def _landmark_errors(worlds: Sequence[Snapshot], truth: Mapping[str, Vector]) -> dict[str, float]:
    def misses(means: Mapping[str, Vector]) -> list[float]:
        return [math.dist(mean, truth[name]) for name, mean in means.items() if name in truth]

    fused = [(name, one) for world in worlds for name, one in world["landmarks"].items() if name in truth]
    if not fused:
        return {}
    error = np.array([np.subtract(one["mean"], truth[name]) for name, one in fused])
    distance = np.vecdot(error, np.linalg.solve([one["cov"] for _, one in fused], error[..., None])[..., 0])
    metrics = {
        "landmark_rmse": _rms(np.linalg.norm(error, axis=1).tolist()),
        "landmark_inside_95": float(np.mean(distance <= CHI_SQUARED_95[3])),
    }
    if plain := [miss for world in worlds for miss in misses(world["plain_sum"])]:
        metrics["landmark_rmse_plain_sum"] = _rms(plain)
    if alone := [own for world in worlds if (own := misses(world["alone"]))]:
        metrics["landmark_rmse_best_robot"] = min(_rms(own) for own in alone if 2 * len(own) >= max(map(len, alone)))
    return metrics


def _target_errors(results: Results) -> Iterator[float]:
    for path in sorted((results.folder / "truth" / "targets").glob("*.csv")):
        t, *axes = read_truth(path).T
        for world in results.worlds.values():
            target = world["targets"].get(path.stem)
            if target and target["standing"] == "seen" and world["frame"] == COMMON_FRAME:
                yield math.dist(target["mean"], [np.interp(target["last_seen"], t, axis) for axis in axes])


def _flags(worlds: Mapping[str, Snapshot], faults: Sequence[Fault], elapsed: float) -> dict[str, float]:
    liars = {name for fault in faults for name in fault.lie or ()}
    accused = {source for world in worlds.values() for source, _, _ in _spells(world)}
    delays = [
        min(
            (max(start - lie.at, 0) for source, start, end in _spells(world) if source == liar and end > lie.at),
            default=math.inf,
        )
        for lie in faults
        if any(lie.offset) and lie.at < elapsed
        for liar in lie.lie or ()
        for name, world in worlds.items()
        if name not in liars
    ]
    metrics: dict[str, float] = {"false_flags": len(accused - liars)}
    if delays:
        metrics["liars_flagged"] = sum(map(math.isfinite, delays)) / len(delays)
    if delays and math.isfinite(max(delays)):
        metrics["time_to_flag"] = round(max(delays), 3)
    return metrics


def _spells(world: Snapshot) -> list[tuple[str, float, float]]:
    lifted = [(spell["source"], spell["from"], spell["until"]) for spell in world["flags_lifted"]]
    return lifted + [(source, since, math.inf) for source, since in world["flagged"].items()]


def _rms(values: Sequence[float]) -> float:
    return math.sqrt(sum(value**2 for value in values) / len(values))
