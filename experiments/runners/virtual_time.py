"""Runs all the nodes in one process, on virtual time, through the same link model as an emulation."""

import contextlib
import gc
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Protocol

from covey.agents.events import Drive, Event, Finish, Merge, Merged, Pose, Publish, Received, Tick
from covey.agents.mapping.job import run_job
from covey.bus.decode_once import decoding_once
from covey.bus.link_model import Inbox
from covey.experiments.evaluation.results import Results, pose_row
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.crashes import Hung, blaming
from covey.runtime.life import Life
from covey.scenarios.faults.cables import Cables
from covey.scenarios.faults.schema import Network
from covey.scenarios.faults.timetable import SLACK, Timetable
from covey.sensors.samples import Sample, Vector, at_time

MAX_HELD = 20_000  # samples that wait for a paused node
REPORT_PERIOD = 1.0  # s between two looks at a behaviour's report
JOB_TIME = 1.0  # s that a merge is taken to last
PASSING_OBJECTS = 200  # per node; about as many as a step makes and frees again


class SampleSource(Protocol):
    """Gives samples in scenario time, from the simulated world or from something recorded."""

    def advance(self, until: float) -> Mapping[str, Sequence[Sample]] | None:
        """Return the samples up to `until`, or None once there are no more."""

    def drive(self, name: str, drive: Drive) -> None: ...

    def places(self) -> Mapping[str, Vector]: ...


class _VirtualNode:
    """One node's place in the run, through all its lives."""

    def __init__(self, name: str, plan: Plan, timetable: Timetable, results: Results) -> None:
        self.name, self._plan, self._timetable, self._results = name, plan, timetable, results
        self.life: Life | None = None
        self._lives, self._next_report = 0, 0.0
        self._held: deque[Sample] = deque(maxlen=MAX_HELD)
        self._job: tuple[float, Merge] | None = None
        self._has_hung = False
        self._cables = Cables(plan.settings, name)

    def follow_faults(self, t: float) -> None:
        killed = self._timetable.striking(t, "kill", self.name)
        if killed:
            self.end()
        elif self.life is None:
            self._lives += 1
            with blaming(self.name):
                self.life = Life(self._plan.birth(self.name, self._lives, t), self._results.recordings)
            settings = self._plan.settings
            self.inbox = Inbox(f"{settings.seed}/{self.name}/{self._lives}", self._conditions, settings.bus.datagrams)
            self._held.clear()
            self._job = None

    def step(self, t: float, samples: Sequence[Sample], source: SampleSource) -> list[bytes]:
        """Take one step, and return the messages that the node publishes."""
        self._held += self._cables.carried(samples)
        if self.life is None or self._timetable.striking(t, "pause", self.name):
            return []
        offset = self.life.birth.clock_offset
        if t + offset < self.life.birth.started + SLACK:
            return []
        events: list[Event] = [at_time(sample, sample.t + offset) for sample in self._held]
        events += [Received(arrival + offset, link, data) for arrival, link, data in self.inbox.arrived(t)]
        self._held.clear()

        with self._running():
            actions = self.life.take(t + offset, [*events, *self._job_done(t, offset, JOB_TIME), Tick(t + offset)])
            self._results.after_step(t, self.life, self.inbox.counters)
        self._results.count_steps(self.name, taken=1, late=0)
        if findings := self.life.node.health.findings:
            self._results.add_findings(self.name, t, findings)
        if self.life.birth.node.behaviour and t >= self._next_report:
            self._report(t)
        for action in actions:
            if isinstance(action, Pose):
                self._results.add_pose(self.name, pose_row(action, offset))
            elif isinstance(action, Drive):
                source.drive(self.name, action)
            elif isinstance(action, Merge):
                self._job = (t, action)
        return [action.data for action in actions if isinstance(action, Publish)]

    def hear(self, t: float, sent: Mapping[str, list[bytes]], senders: Iterable[str]) -> None:
        if self.life is not None:
            for sender in senders:
                if sender != self.name:
                    for data in sent[sender]:
                        self.inbox.offer(t, sender, data)

    def finish(self, t: float) -> None:
        """Let a node that maps have its last merge."""
        if self.life and self.life.birth.node.mapping and not self.life.birth.node.is_anchor:
            offset = self.life.birth.clock_offset
            with self._running():
                for action in self.life.take(t + offset, [*self._job_done(t, offset, 0.0), Finish(t + offset)]):
                    if isinstance(action, Merge):
                        self.life.take(t + offset, [Merged(t + offset, run_job(action.job))])

    def end(self) -> None:
        if (life := self.life) is None:
            return
        try:
            if not self._has_hung:
                self._report(self._results.elapsed)
        finally:
            self.life = None
            life.close()
            self._results.end_life(self.name, life.node.counters + self.inbox.counters, life.node.calibration())

    def leave(self) -> None:
        """End the last life, and keep its world model unless it was left in the middle of a step."""
        try:
            self._results.add_world(self.name, self.life.snapshot() if self.life and not self._has_hung else None)
        finally:
            self.end()

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with blaming(self.name):
                yield
        except Hung:
            self._has_hung = True
            raise

    def _report(self, t: float) -> None:
        assert self.life
        with self._running():
            self._results.add_behaviour(self.name, t, self.life.node.behaviour_report())
        self._next_report = t + REPORT_PERIOD

    def _job_done(self, t: float, offset: float, lasting: float) -> list[Merged]:
        if self._job is None or t < self._job[0] + lasting - SLACK:
            return []
        (_, merge), self._job = self._job, None
        return [Merged(t + offset, run_job(merge.job))]

    def _conditions(self, t: float, sender: str) -> Network | None:
        return self._timetable.conditions(t, sender, self.name)


def run_virtual(plan: Plan, source: SampleSource, results: Results, progress: Callable[[float], None]) -> None:
    timetable, rate = plan.timetable(), plan.settings.filter.rate
    nodes = [_VirtualNode(name, plan, timetable, results) for name in plan.nodes]
    changes = deque(sorted({0.0, *timetable.changes}))
    # Otherwise every step of a large swarm would set off the collector, which would find nothing.
    thresholds = gc.get_threshold()
    gc.set_threshold(max(thresholds[0], PASSING_OBJECTS * len(nodes)))
    try:
        for step in range(1, math.floor(plan.duration * rate + SLACK) + 1):
            t = step / rate
            with blaming("the source of samples"):
                samples = source.advance(t)
            if samples is None:
                break
            while changes and changes[0] <= t + SLACK:
                moment = changes.popleft()
                for node in nodes:
                    node.follow_faults(moment)

            # All step before any is heard, so that the nodes' order does not matter.
            with decoding_once():
                sent = {node.name: node.step(t, samples.get(node.name, ()), source) for node in nodes}
            in_reach = None
            if timetable.limits_reach:
                places = source.places()
                in_reach = timetable.in_reach(t, {name: places[name] for name in plan.nodes})
            for node in nodes:
                node.hear(t, sent, in_reach[node.name] if in_reach else sent)
            results.elapsed = t
            progress(t)
            if results.mission_is_over():
                break
        for node in nodes:
            node.finish(results.elapsed)
    finally:
        gc.set_threshold(*thresholds)
        with contextlib.ExitStack() as stack:  # so that each recording is closed, whatever the others do
            for node in reversed(nodes):
                stack.callback(node.leave)
