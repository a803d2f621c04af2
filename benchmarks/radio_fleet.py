"""Robots as `covey node` processes with keys, each on a host of its own, and what their recordings show of the bus."""

import contextlib
import json
import math
import subprocess
import time

import msgpack
import zmq

from benchmarks.harness import COVEY
from benchmarks.namespaces import Hosts
from covey.agents.events import Received, Tick
from covey.agents.topics import Kind
from covey.bus.envelope import unseal
from covey.deploy.keys import renew_keys
from covey.files.yaml_file import dump_yaml
from covey.runtime.life import Life, RecordedLife
from tests.support import wait_until

ANCHORS = {"a1": [0, 0, 2], "a2": [20, 0, 2], "a3": [20, 16, 2], "a4": [0, 16, 2]}
STRANGER = "stranger"
OLD, PERIOD = 1.0, 0.2  # s


class RadioFleet(contextlib.ExitStack):
    """The anchors are radios alone. All times are this machine's monotonic ones."""

    def __init__(self, folder, robots, listed=True, **keys):
        super().__init__()
        self.folder, self.names = folder, [f"r{number}" for number in range(1, robots + 1)]
        self.hosts, self.file = Hosts([*self.names, STRANGER]), folder / "fleet.yaml"
        nodes = {name: {"position": place, "radio": {"id": 100 + n}} for n, (name, place) in enumerate(ANCHORS.items())}
        for number, name in enumerate(self.names):
            nodes[name] = {
                "imu": {"protocol": "xsens", "port": f"{folder}/{name}-imu"},
                "radio": {"protocol": "linktrack", "port": f"{folder}/{name}-radio", "id": number},
                "local": {side: f"ipc://{folder}/{name}-{side}" for side in ("in", "out")},
            } | ({"address": f"{self.hosts.addresses[name]}:7400"} if listed else {})
        folder.mkdir(parents=True, exist_ok=True)
        self.file.write_text(dump_yaml({"motion": "planar", "noise": {"range": 0.1}, "nodes": nodes} | keys))
        renew_keys(folder / "keys", self.names, [])

    def start(self, loss=0.0):
        self.enter_context(self.hosts)
        self.hosts.lose(loss)
        playing = [*COVEY, "rehearse", self.file, "--devices-only", "--out", self.folder / "played"]
        devices = self.enter_context(subprocess.Popen(playing, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        self.callback(devices.kill)
        wait_until((self.folder / f"{self.names[-1]}-radio").exists, 900)
        # The first compiles the kernels for all, and a few at a time leave the machine room for those that run.
        for group in ([self.names[0]], *(self.names[at : at + 3] for at in range(1, len(self.names), 3))):
            for name in group:
                self.hosts.start(name, [*COVEY, "node", self.file, "--id", name], self.folder / f"{name}.log")
            wait_until(lambda group=group: all(self.events(name, "started") for name in group), 900)

    def events(self, name, event):
        lines = (self.folder / f"{name}.log").read_text().splitlines(keepends=True)
        return [found for line in lines if line.endswith("}\n") and (found := json.loads(line))["event"] == event]

    def watch(self, seconds):
        """Return the span that passes, and the most packets and bytes a second that a robot sends in it."""
        before, first = [self.hosts.sent(name) for name in self.names], time.monotonic()
        time.sleep(seconds)
        after, last = [self.hosts.sent(name) for name in self.names], time.monotonic()
        rates = [max(new[i] - old[i] for old, new in zip(before, after, strict=True)) / (last - first) for i in (0, 1)]
        return (first, last), *rates

    def show_landmarks(self, seconds):
        """Each robot sees ten of its own."""
        with zmq.Context() as context, contextlib.ExitStack() as closing:
            sockets = {name: closing.enter_context(context.socket(zmq.PUB)) for name in self.names}
            for name, socket in sockets.items():
                socket.linger = 0
                socket.connect(f"ipc://{self.folder}/{name}-in")
            for _ in range(5 * seconds):
                time.sleep(0.2)
                for name, socket in sockets.items():
                    seen = {f"{name}-{number}": [1 + number, 1, 0] for number in range(10)}
                    socket.send(msgpack.packb({"type": "view", "landmarks": seen}))

    def recorded(self):
        return Recorded(self.folder / "recordings", self.hosts.clock_offsets)


class Recorded:
    """The recordings of robots that each lived once. `offsets` has each one's clock less the common one."""

    def __init__(self, folder, offsets=None):
        self._parts = {}
        for life in map(RecordedLife, sorted(folder.glob("r*.mcap"), key=lambda path: path.stat().st_mtime)):
            self._parts.setdefault(life.birth.node.name, []).append(life)
        births = {name: parts[0].birth for name, parts in self._parts.items()}
        self._offsets = offsets or {name: birth.clock_offset for name, birth in births.items()}
        self._started = {name: birth.started - self._offsets[name] for name, birth in births.items()}
        self._ages, self._lateness, self._arrivals = [], [], {}
        for name in births:
            self._read(name)

    def old_news(self, span):
        """The share of steps and neighbours for which the newest navigation message was sent over 1 s before."""
        ages = [age for t, age in self._ages if span[0] <= t < span[1]]
        return sum(age > OLD for age in ages) / len(ages)

    def late_steps(self, span, late=PERIOD / 2):
        """The share of steps that began `late` or were skipped."""
        due = len(self._parts) * math.floor((span[1] - span[0]) / PERIOD)
        return max(1 - sum(span[0] <= t < span[1] and delay < late for t, delay in self._lateness) / due, 0.0)

    def longest_wait(self, since=-math.inf):
        """The longest that one robot took to hear another, from `since` or from when both had started."""
        waits = []
        for pair, arrivals in self._arrivals.items():
            first = max(since, *(self._started[name] for name in pair))
            waits.append(next((t for t in arrivals if t >= first), math.inf) - first)
        return max(waits)

    def time_to_agree(self, since):
        """Replay every robot. Return when the last one's landmarks last changed, if all are the same, and how many."""
        worlds = []
        for name, parts in self._parts.items():
            life = Life(parts[0].birth, None)
            for now, events in (step for part in parts for step in part.steps()):
                life.take(now, events)
            worlds.append(life.node.snapshot(self._offsets[name]))
        held = [(world["landmarks"], world["disputed"]) for world in worlds]
        changed = max(world["landmarks_changed"] for world in worlds) - since
        return changed if all(one == held[0] for one in held) else math.inf, sum(map(len, held[0]))

    def _read(self, name):
        newest = {peer: -math.inf for peer in self._parts if peer != name}
        self._arrivals |= {(name, peer): [] for peer in newest}
        for now, events in (step for part in self._parts[name] for step in part.steps()):
            for event in events:
                t = event.t - self._offsets[name]
                if type(event) is Received and (envelope := unseal(event.data)).kind == Kind.NAVIGATION:
                    newest[event.link] = max(newest[event.link], envelope.time - self._offsets[event.link])
                    self._arrivals[name, event.link].append(t)
                elif type(event) is Tick:
                    self._ages += [(t, t - sent - 1e-6) for sent in newest.values()]
                    self._lateness.append((t, now - event.t))
