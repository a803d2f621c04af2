"""What a node shows of itself beside its pose: whom it hears, its particles and its world model.

Looking changes nothing in the node, so a run gives the same poses whether it is watched or not.
"""

from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from covey.agents.agent import Agent
from covey.agents.node import Node
from covey.agents.world.snapshot import Snapshot
from covey.fusion.kernels.arrays import Array
from covey.fusion.world import cells
from covey.runtime.life import Birth

HEARD_WITHIN = 2.0  # s
MAX_LANDMARKS, MAX_TILES = 300, 100

_CENTRE = 3 * 8  # bytes
_FARTHEST = float(np.finfo(np.float16).max)


class Interest(NamedTuple):
    """Says what a sample should hold besides the peers that the node hears."""

    particles: int = 0
    world: bool = False


class TelemetrySample(NamedTuple):
    """What one node shows of itself at one time."""

    heard: list[str]
    particles: bytes
    world: Snapshot | None


def telemetry(node: Node, birth: Birth, t: float, interest: Interest) -> TelemetrySample:
    """Sample a node that has just taken its step for the scenario time `t`."""
    heard = node.neighbours.heard_since(t + birth.clock_offset - HEARD_WITHIN)
    particles = pack_particles(node.particles(interest.particles)) if isinstance(node, Agent) else b""
    return TelemetrySample(heard, particles, _sketch(node, birth) if interest.world and node.settings.world else None)


def _sketch(node: Node, birth: Birth) -> Snapshot | None:
    """Return the part of its world model that is drawn. A whole snapshot could make the next step late."""
    if node.settings.is_anchor:
        return None
    model = node.world
    beliefs = {name: model.landmarks.belief(name) for name in model.landmarks.entities()[:MAX_LANDMARKS]}
    tiles = {"searched": model.cells.searched, "blocked": model.cells.blocked(model.flagged)}
    sketch = {
        "frame": model.frame,
        "landmarks": {name: _placed(one) for name, one in beliefs.items() if one and not one.disputed},
        "disputed": {name: _placed(one) for name, one in beliefs.items() if one and one.disputed},
        "targets": {name: _placed(one) for name, one in model.targets.read(model.flagged).items()},
        "flagged": list(model.flagged),
        "cells": {"size": model.settings.cell}
        | {kind: cells.rows(dict(islice(some.items(), MAX_TILES))) for kind, some in tiles.items()},
    }
    if node.settings.mapping and (whole := node.snapshot(birth.clock_offset)):  # its landmarks are the graph's
        sketch["landmarks"] = {
            name: {key: one[key] for key in ("mean", "cov")} for name, one in whole["landmarks"].items()
        }
    return sketch


def _placed(thing: Any) -> dict[str, Any]:
    return {"mean": thing.mean.tolist(), "cov": thing.cov.tolist()}


def pack_particles(rows: Array) -> bytes:
    """Pack the particles' centre as float64, then each one's offset from it and its weight as float16."""
    if not len(rows):
        return b""
    centre = np.append(rows[:, :3].mean(axis=0), 0.0)
    halves = (rows - centre).clip(-_FARTHEST, _FARTHEST).astype("<f2")
    return bytes(centre[:3].astype("<f8").tobytes() + halves.tobytes())


def unpack_particles(data: bytes) -> Array:
    if not data:
        return np.empty((0, 4))
    centre = np.append(np.frombuffer(data[:_CENTRE], "<f8"), 0.0)
    return np.asarray(np.frombuffer(data[_CENTRE:], "<f2").reshape(-1, 4) + centre)
