"""history.msgpack: telemetry samples of each node, for the report and the page. docs/results.md defines it."""

import contextlib
import json
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import msgpack

from covey.agents.node import Node
from covey.experiments.evaluation.results import Results
from covey.experiments.evaluation.telemetry import Interest, telemetry
from covey.experiments.planning.plan import Plan
from covey.runtime.life import Birth, Life
from covey.scenarios.faults.timetable import SLACK

FORMAT = 1
FILE = "history.msgpack"

# Entries come a second apart at first, and ever more rarely, so that the file grows with the logarithm of the duration.
DENSE_FOR = 300.0  # s
DENSE_NODES = 40  # a larger swarm is noted more rarely in proportion
MIN_ENTRIES = 20  # of each node
ALL_PARTICLES, MAX_PARTICLES, MIN_PARTICLES = 1500, 150, 30  # of the swarm; of one agent
WORLD_PERIODS = 5  # between two world models, at the least
WORLD_BYTES = 4000  # per period, from the first agent; and as much again from all the others together
MAX_REPORT = 50_000  # characters of a behaviour's report
MAX_BUFFERED = 200_000  # bytes


class HistorySampler:
    """Makes the entries of one life, in the process that runs it."""

    def __init__(self, plan: Plan, birth: Birth) -> None:
        self._birth = birth
        agents = max(len(plan.nodes) - len(birth.node.anchors), 1)
        first = next((name for name in plan.nodes if name not in birth.node.anchors), None)
        self._sparseness = max(len(plan.nodes) / DENSE_NODES, 1.0)
        self._longest_period = max(plan.duration / MIN_ENTRIES, 1.0)
        particles = min(ALL_PARTICLES // agents, MAX_PARTICLES)
        self._particles = particles if particles >= MIN_PARTICLES else 0
        self._world_rarity = 1 if birth.node.name == first else agents
        self._next = 0.0
        self._periods_to_world = self._world_rarity
        self._report = "{}"

    def entry(self, t: float, node: Node, link_counters: Counter[str]) -> bytes:
        """Return the node's next entry as msgpack, or no bytes if none is due."""
        if t < self._next - SLACK:
            return b""
        period = min(max(t / DENSE_FOR, 1.0) * self._sparseness, self._longest_period)
        self._next = math.floor(t + period + SLACK)  # on whole seconds, so that all nodes' entries fall together
        self._periods_to_world -= 1
        heard, particles, world = telemetry(
            node, self._birth, t, Interest(self._particles, self._periods_to_world <= 0)
        )
        before, self._report = self._report, json.dumps(node.behaviour_report())
        extras = {
            "particles": particles,
            "world": world,
            "behaviour": self._report != before and len(self._report) <= MAX_REPORT and self._report,
        }
        entry = {
            "t": round(t, 6),
            "node": node.name,
            "life": self._birth.number,
            "heard": heard,
            "published": node.counters["bytes_published"],
            "offered": link_counters["messages_offered"],
            "lost": link_counters["messages_lost"],
        }
        packed: bytes = msgpack.packb(entry | {key: value for key, value in extras.items() if value})
        if self._periods_to_world <= 0:
            self._periods_to_world = self._world_rarity * max(WORLD_PERIODS, len(packed) // WORLD_BYTES)
        return packed


class History:
    """Appends entries to the file, through a bounded buffer."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE
        self._path.write_bytes(msgpack.packb({"format": FORMAT}))
        self._buffer = bytearray()

    def add(self, entry: bytes) -> None:
        self._buffer += entry
        if len(self._buffer) > MAX_BUFFERED:
            self.flush()

    def flush(self) -> None:
        with self._path.open("ab") as file:
            file.write(self._buffer)
        self._buffer.clear()


@contextlib.contextmanager
def keeping_history(results: Results) -> Iterator[None]:
    """Write the history of the nodes that run in this process while the block lasts."""
    history, samplers = History(results.folder), dict[tuple[str, int], HistorySampler]()

    def note(t: float, life: Life, link_counters: Counter[str]) -> None:
        if (key := (life.node.name, life.birth.number)) not in samplers:
            samplers[key] = HistorySampler(results.plan, life.birth)
        history.add(samplers[key].entry(t, life.node, link_counters))

    results.after_step = note
    try:
        yield
    finally:
        history.flush()
