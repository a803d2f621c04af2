"""What is scored under `mapping`, where a map may lie in a frame of its own."""

from collections.abc import Mapping

import numpy as np

from covey.agents.world.snapshot import Snapshot
from covey.experiments.evaluation.results import Results
from covey.fusion.mapping.alignment import MIN_POINTS, moved, rigid_fit
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.sensors.samples import Vector


def mapping_metrics(results: Results) -> dict[str, float]:
    worlds = list(results.worlds.values())
    metrics: dict[str, float] = {
        "frames": len({world["frame"] for world in worlds}),
        "landmarks_mapped": min(len(world["landmarks"]) for world in worlds),
        "submap_bytes_most": max(tally.counters["submap_bytes"] for tally in results.tallies.values()),
        "merges_failed": sum(tally.counters["merges_failed"] for tally in results.tallies.values()),
    }
    if observations := sum(world["mapping"]["observations"] for world in worlds):
        metrics["links_rejected"] = sum(world["mapping"]["rejected"] for world in worlds) / observations
    maps = [world["landmarks"] for world in worlds]
    if metrics["frames"] == 1 and maps[0] and all(one.keys() == maps[0].keys() for one in maps):
        places = np.unique([[one[name]["mean"] for name in maps[0]] for one in maps], axis=0)
        metrics["maps_differ"] = max(float(np.linalg.norm(places - one, axis=2).max()) for one in places)
    return metrics


def on_truth(world: Snapshot, truth: Mapping[str, Vector], planar: bool) -> Snapshot:
    """Its landmarks after one rigid fit, unless they are in the common frame; none if there are too few to fit."""
    if world["frame"] == COMMON_FRAME:
        return world
    known = {name: one for name, one in world["landmarks"].items() if name in truth}
    if len(known) < MIN_POINTS:
        return world | {"landmarks": {}}
    means = np.array([one["mean"] for one in known.values()])
    motion = rigid_fit(np.array([truth[name] for name in known]), means, planar=planar)
    covs = motion[:3, :3] @ np.array([one["cov"] for one in known.values()]) @ motion[:3, :3].T
    fitted = zip(known, moved(motion, means), covs, strict=True)
    return world | {"landmarks": {name: {"mean": mean, "cov": cov} for name, mean, cov in fitted}}
