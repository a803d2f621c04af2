"""Starts the processes, tells them each other's addresses, carries out the faults, and gathers the results.

It passes on none of the swarm's messages. Every socket binds a port that the system chooses, so runs never clash.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from covey.experiments.evaluation.history import History
from covey.experiments.evaluation.results import Results
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.crashes import RunBroke
from covey.experiments.runners.emulation.child import Child, Main
from covey.experiments.runners.emulation.children import Children
from covey.experiments.runners.emulation.control import (
    Advanced,
    Attach,
    Faults,
    Go,
    LastWorld,
    NodeReady,
    ScaledClock,
    Stepped,
    Watched,
    WorldReady,
)
from covey.experiments.runners.emulation.node_handle import NodeHandle
from covey.experiments.runners.emulation.node_process import NodeProcess
from covey.experiments.runners.emulation.observers import AddedFaults, Request, RunObserver, Watch, Watcher, in_force
from covey.experiments.runners.emulation.switchboard import Switchboard
from covey.experiments.runners.emulation.world_process import WorldProcess
from covey.files.errors import InputError
from covey.recording import mcap_file
from covey.runtime.shell import Wiring
from covey.scenarios.faults.timetable import SLACK
from covey.scenarios.schema import Scenario
from covey.simulator.world import Truth, World

MAX_NODES = 250  # a LinkTrack id is one byte
WORLD = "the world"
START_TIMEOUT = 60.0  # s of wall time, as are the next four
HEAD_START, HEAD_START_PER_NODE = 0.5, 0.015  # for connections to form before time zero; the longer holds
CONNECTING = 0.5  # for a node to connect to a peer that nears
NOTICE = 0.3  # for every process to learn of an added fault before it starts
OVERRUN_TIMEOUT = 30.0


def check_size(scenario: Scenario) -> None:
    if (nodes := scenario.agents.count + len(scenario.anchors)) > MAX_NODES:
        raise InputError(scenario.name, f"has {nodes} nodes, and covey run takes {MAX_NODES}", "use covey sim")


class Launcher:
    def __init__(
        self,
        plan: Plan,
        results: Results,
        speed: float,
        watcher: Watcher,
        checkpoint: Callable[[], None],
        audience: RunObserver | None = None,
    ) -> None:
        """`checkpoint` is called between pieces of work, and raises to stop the run."""
        assert isinstance(plan.settings, Scenario)
        self._plan, self._scenario, self._results = plan, plan.settings, results
        self._watcher, self._checkpoint, self._audience = watcher, checkpoint, audience
        self._clock, self._timetable = ScaledClock(speed), plan.timetable()
        self._added, self._history = AddedFaults(len(plan.settings.faults)), History(results.folder)
        self._seats = {name: NodeHandle() for name in plan.nodes}
        self._children = Children(self._hear, self._part_with)
        self._world: WorldReady | None = None
        self._truth: Truth | None = None
        self._started = False
        self._worst_lag = 0.0
        self._cut_short: list[str] = []

    def run(self) -> None:
        try:
            self._start()
            self._follow_timetable()
        finally:
            self._stop()

    def _start(self) -> None:
        (self._results.folder / "logs").mkdir()
        world, agents = World(self._scenario), self._scenario.agents
        notice = CONNECTING * self._clock.speed + 1 / self._scenario.filter.rate
        self._switchboard = Switchboard(
            self._timetable, world.places(), max(map(agents.speed_of, agents.names)), notice
        )
        world.advance(1.0)  # loads the world's kernels
        self._fork(WORLD, WorldProcess(self._scenario, self._clock).main)
        self._listen_until(lambda: self._world is not None, START_TIMEOUT, "the world did not start")
        self._apply_faults(0.0)
        seats = self._seats.values()
        self._listen_until(lambda: all(s.ready or s.killed for s in seats), START_TIMEOUT, "a node did not start")

        self._connect_peers()
        head_start = max(HEAD_START, HEAD_START_PER_NODE * len(self._seats))
        self._clock.start, self._started = time.monotonic() + head_start, True
        self._children.tell_all(Go(self._clock.start))
        self._watcher.event(0.0, f"started {len(self._children) - 1} node processes and the world")

    def _follow_timetable(self) -> None:
        duration, applied = self._plan.duration, -math.inf
        changes = self._changes_after(applied)
        while (now := self._clock.now()) < duration:
            while changes and not self._clock.wall_seconds_until(changes[0]):
                applied = changes.popleft()
                self._announce(applied)
                self._apply_faults(applied)
            self._listen(min(0.1, self._clock.wall_seconds_until(changes[0] if changes else duration)))
            self._results.elapsed = min(now, duration)
            self._watcher.update(now, self._seats)
            if self._audience:
                if self._take_requests(self._audience.requests()):
                    changes = self._changes_after(applied)
                self._audience.show(now, self._seats, self._truth, self._added.faults)
            if self._results.mission_is_over():
                return
        self._results.elapsed = duration

        def ended() -> bool:
            running = any(name in self._children and not seat.paused for name, seat in self._seats.items())
            return not running and self._truth is not None and self._truth.t >= duration - SLACK

        self._listen_until(ended, OVERRUN_TIMEOUT + self._worst_lag / self._clock.speed, "a process hangs")
        self._watcher.update(duration, self._seats)

    def _changes_after(self, applied: float) -> deque[float]:
        return deque(t for t in sorted({0.0, *self._timetable.changes}) if applied < t < self._plan.duration)

    def _take_requests(self, requests: Sequence[Request]) -> bool:
        """Returns whether the faults have changed."""
        before, earliest = list(self._added.faults), self._clock.now() + NOTICE * self._clock.speed
        for request in requests:
            if isinstance(request, Watch):
                self._watch(request)
            elif earliest < self._plan.duration:
                self._added.take(request, earliest)
        if self._added.faults == before:
            return False
        settings = self._scenario.model_copy(update={"faults": in_force(self._scenario.faults, self._added.faults)})
        self._results.revise(replace(self._plan, settings=settings))
        self._timetable.revise(settings.faults)
        self._children.tell_all(Faults(list(self._added.faults)))
        return True

    def _watch(self, request: Watch) -> None:
        for name, seat in self._seats.items():
            if (interest := request.interests.get(name)) != seat.interest:
                seat.interest, seat.telemetry, seat.world = interest, None, None
                if seat.ready:
                    self._children[name].send(Watched(interest))

    def _announce(self, t: float) -> None:
        for fault in self._timetable.faults:
            if t in (fault.at, fault.end):
                self._watcher.event(t, str(fault) if t == fault.at else f"end of {fault}")

    def _apply_faults(self, t: float) -> None:
        for name, seat in self._seats.items():
            seat.killed = bool(self._timetable.striking(t, "kill", name))
            if seat.killed and name in self._children:
                self._children.kill(name)
            elif not seat.killed and name not in self._children:
                self._start_node(name, t)
            self._apply_pause(name, t)
        self._connect_peers()

    def _apply_pause(self, name: str, t: float) -> None:
        seat = self._seats[name]
        paused = bool(self._timetable.striking(t, "pause", name))
        if self._started and seat.ready and paused != seat.paused:
            (Child.pause if paused else Child.resume)(self._children[name])
            seat.resumed = math.inf if paused else t

    def _start_node(self, name: str, t: float) -> None:
        assert self._world is not None
        seat = self._seats[name]
        seat.lives += 1
        birth = self._plan.birth(name, seat.lives, t)
        wiring = Wiring(self._world.devices.get(name, ()), self._world.radio_names)
        child = self._fork(name, NodeProcess(self._plan, birth, wiring, self._clock, self._results.recordings).main)
        seat.pid, seat.file_name = child.pid, birth.file_name

    def _fork(self, name: str, main: Main) -> Child:
        log_file = self._results.folder / "logs" / ("_world.log" if name == WORLD else f"{name}.log")
        return self._children.fork(name, main, log_file)

    def _listen_until(self, done: Callable[[], bool], timeout: float, failure: str) -> None:
        deadline = time.monotonic() + timeout
        while not done():
            if time.monotonic() > deadline:
                raise RunBroke(f"{failure}; see the logs of {', '.join(self._children)}")
            self._listen(0.1)

    def _listen(self, timeout: float) -> None:
        self._checkpoint()
        self._children.listen(timeout)

    def _hear(self, name: str, message: object) -> None:
        match message:
            case Stepped():
                self._take_step(name, message)
            case Advanced(truth, lag):
                self._take_truth(truth, lag)
            case LastWorld(world):
                self._results.add_world(name, world)
            case WorldReady():
                self._world = message
            case NodeReady():
                self._introduce(self._children[name], message)

    def _introduce(self, child: Child, ready: NodeReady) -> None:
        self._tell_address(child.name, ready)
        if self._started:
            self._connect_peers()
            child.send(Faults(list(self._added.faults)))
            child.send(Watched(self._seats[child.name].interest))
            child.send(Go(self._clock.start))
            self._apply_pause(child.name, self._clock.now())

    def _tell_address(self, name: str, ready: NodeReady | None) -> None:
        self._seats[name].ready = ready
        self._switchboard.set_address(name, ready and ready.bus)
        if WORLD in self._children and not self._plan.nodes[name].is_anchor:
            self._children[WORLD].send(Attach(name, ready and ready.local))

    def _connect_peers(self) -> None:
        listening = (name for name, seat in self._seats.items() if seat.ready and not seat.paused)
        for name, peers in self._switchboard.news(listening):
            self._children[name].send(peers)

    def _part_with(self, name: str, cut_short: bool) -> None:
        if seat := self._seats.get(name):
            self._tell_address(name, None)
            last, seat.resumed, seat.pid = seat.last, -1.0, None
            self._results.end_life(name, last.counters if last else Counter(), last.calibration if last else {})
            seat.last, seat.telemetry, seat.world = None if seat.killed else last, None, None
            self._cut_short += [seat.file_name] if cut_short else []

    def _take_step(self, name: str, step: Stepped) -> None:
        seat, period = self._seats[name], 1 / self._scenario.filter.rate
        # Steps that were due during a pause are the fault's doing.
        missed = sum(step.due - back * period > seat.resumed for back in range(1, step.skipped + 1))
        late = step.due > seat.resumed and step.ended - step.due > period
        self._results.count_steps(name, taken=1 + missed, late=late + missed)
        seat.last = step
        if step.telemetry:
            seat.telemetry, seat.world = step.telemetry, step.telemetry.world or seat.world
        self._history.add(step.history)
        self._results.add_behaviour(name, step.due, step.behaviour)
        if step.pose:
            self._results.add_pose(name, step.pose)

    def _take_truth(self, truth: Truth, lag: float) -> None:
        names, before = self._scenario.agents.names, self._truth
        self._truth, self._worst_lag = truth, max(self._worst_lag, lag)
        self._results.add_truth(names, truth)
        for index, name in enumerate(names):
            last = self._seats[name].last
            for known in (before, truth):
                if known and last and last.pose and abs(known.t - last.due) < 0.02:
                    self._seats[name].error = math.dist(last.pose.values[:3], known.poses[index, :3])
        if self._timetable.limits_reach:
            places = dict(zip(names, truth.poses[:, :3].tolist(), strict=True)) | self._scenario.anchors
            self._switchboard.move(truth.t, places)
            self._connect_peers()

    def _stop(self) -> None:
        self._children.stop(list(self._seats))
        self._children.stop([WORLD])  # last, for its ptys are in use
        self._history.flush()
        for file_name in self._cut_short if self._results.recordings else ():
            _finish_recording(self._results.folder / "recording" / file_name)
        if self._worst_lag > 1.0:
            self._results.notes.append(
                f"the world fell {self._worst_lag:.1f} s behind the clock; lower --speed, or use covey sim"
            )


def _finish_recording(path: Path) -> None:
    try:
        mcap_file.finish(path)
    except InputError:  # it was killed before it wrote its header
        path.unlink(missing_ok=True)
