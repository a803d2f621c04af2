"""Watches a fleet from outside it. It only listens, with a key of its own, so no node waits for it or hears it."""

import asyncio
import contextlib
import math
import time
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import zmq

from covey.agents import navigation_message
from covey.agents.topics import Kind
from covey.bus.envelope import Refused, unseal
from covey.bus.transport import SILENCE, Context, Subscriptions
from covey.deploy.fleet import FleetFile
from covey.deploy.keys import OBSERVER
from covey.fusion.kernels.arrays import Array
from covey.runtime.peers import keep_following


@dataclass
class ObservedNode:
    """One node, as its own messages show it."""

    is_anchor: bool
    heard: float = -math.inf
    """When its last message came, on this machine's monotonic clock."""
    position: Array | None = None
    """The position of its antenna."""
    velocity: Array | None = None
    covariance: Array | None = None
    frame: str = ""
    ranging: list[str] = field(default_factory=list)
    """The agents to which it last measured a range."""
    counters: Counter[str] = field(default_factory=Counter)
    """`messages`, `bytes`, `missed`, `refused` and `lives`."""
    last: tuple[int, int] = (-1, 0)
    """The life and sequence of its last message."""

    @property
    def is_heard(self) -> bool:
        return time.monotonic() - self.heard < SILENCE


class Observer:
    """Subscribes to every node of a fleet, and keeps the latest state of each in `nodes`."""

    def __init__(self, file: FleetFile) -> None:
        """Raises InputError if it has no key."""
        self._fleet, self._keys = file.fleet, file.keys(OBSERVER)
        self._names = {navigation_message.tag(name): name for name in file.fleet.agents}
        self.nodes = {name: ObservedNode(node.is_anchor) for name, node in file.fleet.nodes.items()}

    async def run(self) -> None:
        """Keep `nodes` current until cancelled."""
        context: Context = zmq.Context()
        with context, contextlib.closing(Subscriptions(context, self._take, keys=self._keys)) as subscriptions:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(subscriptions.watch())
                for name, address in self._fleet.addresses.items():
                    heard = partial(getattr, self.nodes[name], "is_heard")
                    tasks.create_task(keep_following(subscriptions, name, address, heard))

    def _take(self, name: str, data: bytes) -> None:
        seen = self.nodes[name]
        try:
            kind, source, life, sequence, _, payload = unseal(data)
            if source != name:
                raise Refused
            message = navigation_message.unpack(payload) if kind == Kind.NAVIGATION else None
        except Refused:
            seen.counters["refused"] += 1
            return
        same_life = life == seen.last[0]
        missed = max(sequence - seen.last[1] - 1, 0) if same_life else 0
        seen.counters.update(messages=1, bytes=len(data), missed=missed, lives=int(not same_life))
        seen.heard, seen.last = time.monotonic(), (life, sequence)
        if message:
            (belief,) = np.frombuffer(
                navigation_message.unpack_belief(message.belief), navigation_message.POSITION_BELIEF
            )
            root = np.zeros((3, 3))
            root[np.tril_indices(3)] = belief["root"]
            seen.position, seen.velocity = belief["position"], belief["velocity"].astype(float)
            seen.covariance, seen.frame = root @ root.T, message.frame
            tags = np.frombuffer(message.reports, navigation_message.REPORT)["tag"].tolist()
            seen.ranging = [self._names[tag] for tag in tags if tag in self._names]
