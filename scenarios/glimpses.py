"""What a node shows of itself beside its pose: whom it hears, its particles and its world model.

Looking changes nothing in the node, so a run gives the same poses whether it is watched or not.
"""

from typing import NamedTuple

import numpy as np

from covey.agents.agent import Agent
from covey.agents.life import Birth
from covey.agents.node import Node
from covey.agents.world.snapshot import Snapshot
from covey.fusion.compiled import Array

HEARD_WITHIN = 2.0  # s
DRAWN = ("frame", "landmarks", "disputed", "flagged", "targets", "cells")

_CENTRE = 3 * 8  # bytes
_FARTHEST = float(np.finfo(np.float16).max)


class Interest(NamedTuple):
    """What is wanted besides the peers that it hears."""

    particles: int = 0
    world: bool = False


class Glimpse(NamedTuple):
    heard: list[str]
    particles: bytes
    world: Snapshot | None


def glimpse(node: Node, birth: Birth, t: float, interest: Interest) -> Glimpse:
    """`t` is the scenario time of the step that it has just taken."""
    heard = node.neighbours.heard_since(t + birth.clock_offset - HEARD_WITHIN)
    particles = pack_particles(node.particles(interest.particles)) if isinstance(node, Agent) else b""
    world = node.snapshot(birth.clock_offset - birth.epoch) if interest.world else None
    return Glimpse(heard, particles, world and {key: world[key] for key in DRAWN})


def pack_particles(rows: Array) -> bytes:
    """Their centre in doubles; then for each its place from there and its weight, in halves."""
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
