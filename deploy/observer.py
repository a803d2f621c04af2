"""Watches a fleet from outside it, with a key of its own. No node waits for it."""

import asyncio
import math
import time
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from covey.agents import navigation_message
from covey.agents.topics import Kind
from covey.bus.envelope import Refused, unseal
from covey.bus.transport import SILENCE
from covey.deploy.console import Console
from covey.deploy.fleet import FleetFile
from covey.deploy.standing import standing_of
from covey.files.errors import InputError
from covey.files.wording import abridged
from covey.fusion.kernels.arrays import Array

POLL_PERIOD, REVIEW_PERIOD, STOP_TIMEOUT = 1.0, 0.05, 5.0  # s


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
    """Listens to the nodes in reach, and polls all for their health. Another thread may read its public fields."""

    def __init__(self, file: FleetFile) -> None:
        """Raises InputError if it has no key."""
        self._console = Console(file.roster, POLL_PERIOD)
        self._names = {navigation_message.tag(name): name for name in file.fleet.agents}
        self.nodes = {name: ObservedNode(node.is_anchor) for name, node in file.fleet.nodes.items()}
        self.standings = {name: standing_of(self._console, name) for name in self.nodes}
        self._stops_asked = self._stops_begun = 0
        self.stop_outcome = ""
        self.cannot_stop = ""
        """Why this machine cannot stop the fleet, if it cannot."""
        try:
            self._commander = self._console.commander()
        except InputError as error:
            self.cannot_stop = str(error)

    def stop_fleet(self) -> None:
        """Any thread may call it."""
        self._stops_asked += 1

    async def run(self) -> None:
        """Keep the fields current until cancelled."""
        async with self._console.joined(self._take), asyncio.TaskGroup() as tasks:
            stopping = None
            while True:
                if self._stops_begun < self._stops_asked and not self.cannot_stop:
                    if stopping:
                        stopping.cancel()
                    self._stops_begun, stopping = self._stops_asked, tasks.create_task(self._stop())
                self.standings = {name: standing_of(self._console, name) for name in self.nodes}
                await asyncio.sleep(REVIEW_PERIOD)

    async def _stop(self) -> None:
        robots, self.stop_outcome = self._console.roster.robots, "stopping"
        confirmed = await self._commander.stop(robots, everyone=True, timeout=STOP_TIMEOUT)
        missing = [name for name in robots if name not in confirmed]
        outcome = f"NOT CONFIRMED by {abridged(missing, 20)}" if missing else "every robot confirmed"
        self.stop_outcome = f"the stop at {time.strftime('%H:%M:%S')}: {outcome}"

    def _take(self, name: str, data: bytes) -> None:
        if (seen := self.nodes.get(name)) is None:  # it has joined since this fleet file was written
            return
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
