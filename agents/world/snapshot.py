"""The world model as plain data, for world/NAME.json. docs/world.md defines it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from covey.agents.world.reporter import Reporter
from covey.agents.world.shared_world import SharedWorld
from covey.fusion.world import cells
from covey.fusion.world.consensus import fuse
from covey.fusion.world.update import Update

FORMAT = 1

Snapshot = dict[str, Any]


def snapshot(name: str, life: int, model: SharedWorld, reporter: Reporter, now: float, offset: float) -> Snapshot:
    """Return the world model as plain data, with `offset` subtracted from every time."""

    def time(t: float) -> float | None:
        return round(t - offset, 3) if math.isfinite(t) else None

    beliefs = model.beliefs()
    described = {
        entity: {
            "mean": belief.mean.tolist(),
            "cov": belief.cov.tolist(),
            "sources": belief.sources,
            "quarantined": belief.quarantined,
        }
        for entity, belief in beliefs.items()
    }
    targets = {
        target: {
            "mean": found.mean.tolist(),
            "cov": found.cov.tolist(),
            "velocity": found.velocity.tolist(),
            "last_seen": time(found.last_seen),
        }
        | {key: getattr(found, key) for key in ("standing", "sources", "quarantined", "denied_by")}
        for target, found in model.targets.read(model.flagged).items()
    }
    robots = {
        robot: {
            "position": seen.position.tolist(),
            "orientation": seen.attitude,
            "sigma": seen.sigma,
            "status": seen.status,
            "frame": frame,
            "age": round(max(now - t, 0.0), 2),
        }
        for robot, (t, frame, seen) in sorted(model.robots.items())
    }
    held = [update for entity in model.landmarks.entities() for update in model.landmarks.updates(entity)]
    return {
        "format": FORMAT,
        "origin": _origin(name, life),
        "t": time(now),
        "frame": model.frame,
        "landmarks": {entity: described[entity] for entity in beliefs if not beliefs[entity].disputed},
        "disputed": {entity: described[entity] for entity in beliefs if beliefs[entity].disputed},
        "flagged": {source: time(since) for source, since in model.flagged.items()},
        "flags_lifted": [
            {"source": source, "from": time(start), "until": time(end)} for source, start, end in model.lifted
        ],
        "targets": targets,
        "robots": robots,
        "cells": {
            "size": model.settings.cell,
            "searched": cells.rows(model.cells.searched),
            "blocked": cells.rows(model.cells.blocked(model.flagged)),
        },
        "landmarks_changed": time(model.landmarks_changed),
        "last_sighting": time(reporter.last_sighting),
        "observations_made": reporter.observations(),
        "observations_held": _observations(held),
        "plain_sum": _sums(model, lambda update: True),
        "alone": _sums(model, lambda update: update.source == name),
    }


def _origin(source: str, life: int) -> str:
    return f"{source}/{life:x}"


def _observations(updates: Sequence[Update]) -> dict[str, int]:
    """Count the observations by source and life."""
    counts: dict[str, int] = {}
    for update in updates:
        origin = _origin(update.source, update.life)
        counts[origin] = counts.get(origin, 0) + update.observations
    return dict(sorted(counts.items()))


def _sums(model: SharedWorld, chosen: Callable[[Update], bool]) -> dict[str, list[float]]:
    """Return each landmark's mean from the chosen updates with no outlier rejection, as a baseline."""
    updates = {entity: list(filter(chosen, model.landmarks.updates(entity))) for entity in model.landmarks.entities()}
    return {entity: fused[0].tolist() for entity, some in updates.items() if some and (fused := fuse(some))}
