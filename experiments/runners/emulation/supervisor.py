"""Starts the processes of an emulation or a rehearsal, connects them, and carries out the faults.

It passes on none of the swarm's messages. It forks, so it has no threads and no ZeroMQ context.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

from covey.experiments.evaluation.results import Results
from covey.experiments.runners.crashes import RunBroke
from covey.experiments.runners.emulation.child import Child
from covey.experiments.runners.emulation.children import Children, Exit
from covey.experiments.runners.emulation.collector import Collector
from covey.experiments.runners.emulation.control import (
    Advanced,
    Attach,
    Faults,
    Go,
    LastWorld,
    NodeReady,
    RelayedPose,
    Stepped,
    Watched,
    WorldReady,
)
from covey.experiments.runners.emulation.node_handle import NodeHandle
from covey.experiments.runners.emulation.observers import AddedFaults, Request, RunObserver, Watch, Watcher, in_force
from covey.experiments.runners.emulation.restarts import SILENCE, WATCHDOG, RestartPolicy
from covey.experiments.runners.emulation.swarm import Swarm
from covey.experiments.runners.emulation.switchboard import Switchboard
from covey.scenarios.faults.timetable import SLACK
from covey.scenarios.schema import Scenario
from covey.simulator.world import Truth, World

WORLD = "the world"
START_TIMEOUT = 60.0  # s of wall time, as are the next four
HEAD_START, HEAD_START_PER_NODE = 0.5, 0.015  # for connections to form before time zero; the longer holds
CONNECTING = 0.5  # for a node to connect to a peer that nears
NOTICE = 0.3  # for every process to learn of an added fault before it starts
OVERRUN_TIMEOUT = 30.0


class Supervisor:
    """Runs a swarm in real time, from the first fork until every child has ended."""

    def __init__(
        self,
        swarm: Swarm,
        results: Results,
        watcher: Watcher,
        checkpoint: Callable[[], None],
        observer: RunObserver | None = None,
    ) -> None:
        """`checkpoint` is called between pieces of work, and raises to stop the run."""
        plan = swarm.plan
        assert isinstance(plan.settings, Scenario)
        self._swarm, self._plan, self._scenario, self._results = swarm, plan, plan.settings, results
        self._watcher, self._checkpoint, self._observer = watcher, checkpoint, observer
        self._clock, self._timetable = swarm.clock, plan.timetable()
        self._added = AddedFaults(len(plan.settings.faults))
        self.handles = {name: NodeHandle() for name in plan.nodes}
        self._own = {name: handle for name, handle in self.handles.items() if name not in swarm.external}
        self._collector = Collector(plan.settings, results, self.handles)
        self._restarts = RestartPolicy(results, self.handles, watcher) if swarm.as_service else None
        self._children = Children(self._hear, self._part_with)
        self._world: WorldReady | None = None
        self._started = False
        self._cut_short: list[tuple[str, int]] = []

    def run(self) -> None:
        """Raises RunBroke if the world fails, or a node that is not restarted does."""
        try:
            self._start()
            self._follow_timetable()
        finally:
            self._stop()

    def _start(self) -> None:
        (self._results.folder / "logs").mkdir(exist_ok=True)
        world, agents = World(self._scenario), self._scenario.agents
        notice = CONNECTING * self._clock.speed + 1 / self._scenario.filter.rate
        self._switchboard = Switchboard(
            self._timetable, world.places(), max(map(agents.speed_of, agents.names)), notice
        )
        world.advance(1.0)  # loads the world's kernels
        self._children.fork(WORLD, self._swarm.world_process(), self._results.folder / self._swarm.world_log)
        self._listen_until(lambda: self._world is not None, START_TIMEOUT, "the world did not start")
        for name, endpoints in self._swarm.external.items():
            self._children[WORLD].send(Attach(name, endpoints, relay_poses=True))
        self._apply_faults(0.0)
        own = self._own.values()
        self._listen_until(lambda: all(one.ready or one.killed for one in own), START_TIMEOUT, "a node did not start")

        self._connect_peers()
        head_start = max(HEAD_START, HEAD_START_PER_NODE * len(own))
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
            self._watcher.update(now, self.handles)
            if self._observer:
                if self._take_requests(self._observer.requests()):
                    changes = self._changes_after(applied)
                self._observer.show(now, self.handles, self._collector.truth, self._added.faults)
            if self._restarts:
                self._keep_running(self._restarts, now)
            else:  # a service goes on after its robot has arrived
                self._mark_silent()
                if self._results.mission_is_over() and not self._awaits_undo():
                    return
        self._results.elapsed = duration
        timeout = OVERRUN_TIMEOUT + self._collector.worst_lag / self._clock.speed
        self._listen_until(self._all_have_ended, timeout, "a process hangs")
        self._watcher.update(duration, self.handles)

    def _all_have_ended(self) -> bool:
        # A service has no last step to wait for: it is stopped.
        stepping = not self._restarts and any(name in self._children and not h.paused for name, h in self._own.items())
        truth = self._collector.truth
        return not stepping and truth is not None and truth.t >= self._plan.duration - SLACK

    def _mark_silent(self) -> None:
        t = truth.t if (truth := self._collector.truth) else 0.0
        for name, handle in self._own.items():
            stepped = max(handle.last.ended, handle.resumed) if handle.last else math.inf
            silent = t - stepped > 1 / self._scenario.filter.rate + SILENCE * max(self._clock.speed, 1)
            if silent != handle.silent and name in self._children and not handle.paused:
                (Child.hold if silent else Child.resume)(self._children[name])
            handle.silent = silent

    def _awaits_undo(self) -> bool:
        """Tell whether a robot was killed from the page, and a browser in which to undo that is still open."""
        is_open = any(handle.interest for handle in self._own.values())
        killed = {name for fault in self._added.faults if fault.lasts is None for name in fault.kill or ()}
        return is_open and not killed.isdisjoint(self._scenario.agents.names)

    def _keep_running(self, restarts: RestartPolicy, t: float) -> None:
        # Steps are judged by the last truth that was read, so a backlog in the pipes is not taken for a hang.
        for name in restarts.hung(truth.t if (truth := self._collector.truth) else 0.0, self._children):
            self._children.kill(name)
            self.handles[name].last = None
            restarts.note(name, t, f"was killed after {WATCHDOG:g} s without a step")
        for name in restarts.due(t):
            self._start_node(name, t)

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
        for name, handle in self._own.items():
            if (interest := request.interests.get(name)) != handle.interest:
                handle.interest, handle.telemetry, handle.world = interest, None, None
                if handle.ready:
                    self._children[name].send(Watched(interest))

    def _announce(self, t: float) -> None:
        for fault in self._timetable.faults:
            if t in (fault.at, fault.end):
                self._watcher.event(t, str(fault) if t == fault.at else f"end of {fault}")

    def _apply_faults(self, t: float) -> None:
        for name, handle in self._own.items():
            was_killed, handle.killed = handle.killed, bool(self._timetable.striking(t, "kill", name))
            if handle.killed and name in self._children:
                self._children.kill(name)
            elif not handle.killed and (was_killed or not handle.lives):
                self._start_node(name, t)
            self._apply_pause(name, t)
        self._connect_peers()

    def _apply_pause(self, name: str, t: float) -> None:
        handle = self.handles[name]
        paused = bool(self._timetable.striking(t, "pause", name))
        if self._started and handle.ready and paused != handle.paused:
            (Child.pause if paused else Child.resume)(self._children[name])
            handle.resumed = math.inf if paused else t

    def _start_node(self, name: str, t: float) -> None:
        assert self._world is not None
        handle = self.handles[name]
        handle.lives += 1
        main = self._swarm.node_process(name, handle.lives, t, self._world)
        handle.pid = self._children.fork(name, main, self._results.folder / "logs" / f"{name}.log").pid
        if self._restarts:
            self._restarts.started(name, t)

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
                self._collector.take_step(name, message)
            case RelayedPose():
                self._collector.take_relayed(message)
            case Advanced():
                self._collector.take_truth(message)
                self._follow_places(message.truth)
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
            child.send(Watched(self.handles[child.name].interest))
            child.send(Go(self._clock.start))
            self._apply_pause(child.name, self._clock.now())

    def _tell_address(self, name: str, ready: NodeReady | None) -> None:
        self.handles[name].ready = ready
        self._switchboard.set_address(name, ready and ready.bus)
        if WORLD in self._children and not self._plan.nodes[name].is_anchor:
            self._children[WORLD].send(Attach(name, ready and ready.local))

    def _follow_places(self, truth: Truth) -> None:
        if self._timetable.limits_reach:
            places = dict(zip(self._scenario.agents.names, truth.poses[:, :3].tolist(), strict=True))
            self._switchboard.move(truth.t, places | self._scenario.anchors)
            self._connect_peers()

    def _connect_peers(self) -> None:
        listening = (name for name, handle in self._own.items() if handle.ready and not handle.paused)
        for name, peers in self._switchboard.news(listening):
            self._children[name].send(peers)

    def _part_with(self, name: str, how: Exit) -> None:
        if handle := self.handles.get(name):
            self._tell_address(name, None)
            self._collector.end_life(name)
            handle.pid, handle.telemetry, handle.world = None, None, None
            if handle.killed:
                handle.last, handle.resumed = None, -1.0
            self._cut_short += [(name, handle.lives)] if how.cut_short else []
        if how.asked:
            return
        if handle and self._restarts and self._started:
            handle.last, handle.resumed = None, -1.0
            self._restarts.exited(name, how, self._clock.now())
        elif how.cause:
            raise RunBroke(f"{name} crashed: {how.cause}")

    def _stop(self) -> None:
        self._children.stop(list(self._own))
        self._children.stop([WORLD])  # last, for its ptys are in use
        for name in self._swarm.external:
            if self.handles[name].last:
                self._collector.end_life(name)
        self._collector.close("the machine is too busy" if self._restarts else "lower --speed, or use covey sim")
        self._swarm.finish(self._cut_short)
