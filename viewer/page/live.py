"""An emulation on the page, with the buttons that add faults to it. This runs in the page's own process."""

import contextlib
import json
import socket
import sys
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import msgpack
import numpy as np

from covey.agents.world.snapshot import Snapshot
from covey.experiments.evaluation.telemetry import Interest, unpack_particles
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.emulation.observers import in_force, room_for_faults
from covey.fusion.kernels.arrays import Array
from covey.scenarios.faults.schema import Fault
from covey.scenarios.faults.timetable import SLACK
from covey.scenarios.schema import Scenario
from covey.viewer.page.fault_buttons import FaultButtons
from covey.viewer.page.moment import Backdrop, Moment, NodeState, acting, rates
from covey.viewer.page.page import Page
from covey.viewer.page.server import address_of, open_in_browser, serving
from covey.viewer.page.trails import PoseTrail
from covey.viewer.site import site_of
from covey.viewer.tracks import TrackStretch, place_frames

ALL_PARTICLES, MAX_PARTICLES, CHOSEN_PARTICLES = 4000, 250, 500  # of the swarm; of one agent; of the chosen one
RATE_FRAMES = 15  # over which the traffic is averaged
ENDED = "the run has ended:"
TRUTH_WAIT = 1.0  # s for which a pose is held back until the truth for it has come


def serve_live(plan: Plan, supervisor: socket.socket, port: int | None, ready: Callable[[], None]) -> None:
    with serving(port) as server:
        page = Page(server, LiveRun(plan, supervisor))
        print(f"the page is at {address_of(server)}", file=sys.stderr, flush=True)
        open_in_browser(address_of(server))
        ready()
        page.run()


class LiveRun:
    """Turns the supervisor's frames into moments for the page."""

    def __init__(self, plan: Plan, supervisor: socket.socket) -> None:
        assert isinstance(plan.settings, Scenario)
        self._scenario = scenario = plan.settings
        self._written = scenario.occurrences
        self._supervisor, self._reader = supervisor, msgpack.Unpacker()
        self._interests: dict[str, Interest] = {}
        self._trails = {name: PoseTrail() for name in scenario.agents.names}
        self._traffic: dict[str, deque[Sequence[float]]] = defaultdict(lambda: deque(maxlen=RATE_FRAMES))
        self._worlds: dict[str, Snapshot | None] = {}
        self._placings: dict[str, Array] = {}
        self._unshown: dict[str, Any] | None = None
        self._ending: dict[str, Any] = {"verdict": "cut off", "folder": "", "warnings": [], "stopped": {}}

        site = site_of(scenario.anchors, scenario)
        places = [place for one in scenario.agents.each.values() for place in (one.start, *one.waypoints) if place]
        if scenario.mission and scenario.mission.start:  # the map gives the extent, and the area only its floor
            places.append((*scenario.mission.start, scenario.agents.area[0][2]))
        else:
            places += scenario.agents.area
        planar, agents = scenario.motion == "planar", scenario.agents.names
        self.setting = Backdrop(
            scenario.name, planar, agents, site, np.array(places), scenario.mission, plan.true_landmarks
        )
        self._moment = Moment(
            0.0,
            "starting; a first run compiles for a minute or so",
            dict.fromkeys(self.setting.nodes, NodeState("starting")),
        )

    def add_controls(self, page: Page) -> None:
        self._buttons = FaultButtons(
            page, self._scenario.network.loss, room_for_faults(len(self._scenario.faults)), self._send
        )

    def moment(self, node: str, layers: frozenset[str]) -> Moment | None:
        self._ask(node, layers)
        try:
            for frame in self._frames():
                self._note(frame)
        except (EOFError, ConnectionError):
            if self._moment.caption == ENDED:
                return None
            last = self._moment_of(self._unshown, node) if self._unshown else self._moment
            self._moment, self._unshown = self._ended(last), None
            self._buttons.close()
        if layers and self._unshown:
            self._moment, self._unshown = self._moment_of(self._unshown, node), None
        return self._moment

    def _ended(self, last: Moment) -> Moment:
        ending, nodes = self._ending, dict(last.nodes)
        for name, (status, cause) in ending["stopped"].items():
            nodes[name] = replace(nodes[name], status=status, remark=cause)
        where = [f"its result is in {ending['folder']}, which covey view shows"] if ending["folder"] else []
        return replace(
            last, caption=ENDED, nodes=nodes, verdict=ending["verdict"], notices=ending["warnings"], hints=where
        )

    def _ask(self, chosen: str, layers: frozenset[str]) -> None:
        """For no more than is being looked at."""
        each = min(ALL_PARTICLES // len(self._trails), MAX_PARTICLES)
        holder = self._holder(chosen)
        interests = {
            name: Interest(
                (CHOSEN_PARTICLES if name == chosen else each) * ("Particles" in layers),
                name == holder and "World model" in layers,
            )
            for name in (self.setting.nodes if layers else ())
        }
        if interests != self._interests:
            self._interests = interests
            self._send("watch", interests)

    def _holder(self, chosen: str) -> str:
        """Whose world model is shown."""
        running = [name for name in self.setting.agents if self._moment.nodes[name].is_up] or self.setting.agents
        return chosen if chosen in running else running[0]

    def _send(self, kind: str, content: object) -> None:
        with contextlib.suppress(OSError):  # the supervisor's end shows when the socket is read
            self._supervisor.sendall(msgpack.packb((kind, content)))

    def _frames(self) -> Iterator[dict[str, Any]]:
        with contextlib.suppress(BlockingIOError):
            while data := self._supervisor.recv(2**20, socket.MSG_DONTWAIT):
                self._reader.feed(data)
                yield from self._reader
            raise EOFError

    def _note(self, frame: dict[str, Any]) -> None:
        if "ending" in frame:
            self._ending = frame["ending"]
            return
        self._unshown = frame
        if frame["truth"]:
            for trail, pose in zip(self._trails.values(), frame["truth"][1], strict=True):
                trail.add_truth(frame["truth"][0], pose)
        for name, node in frame["nodes"].items():
            if node.get("pose"):
                self._trails[name].add_pose(*node["pose"])
            if "traffic" in node:
                self._traffic[name].append(node["traffic"])
            else:
                self._traffic.pop(name, None)
            if "world" in node:
                self._worlds[name] = node["world"]
        self._buttons.follow([Fault.model_validate(fault) for fault in frame["added"]])

    def _moment_of(self, frame: dict[str, Any], chosen: str) -> Moment:
        t, scenario = frame["t"], self._scenario
        tracks = {name: _with_truth(trail.track()) for name, trail in self._trails.items()}
        self._placings = place_frames(tracks.values(), self.setting.planar)
        nodes = {name: self._node(name, node, tracks.get(name)) for name, node in frame["nodes"].items()}
        faults = acting(in_force(self._written, self._buttons.added), t)
        killed = scenario.mission and any(one.kill and one.lasts is None for one in self._buttons.added)
        holder = self._holder(chosen)
        return Moment(
            t,
            f"{t:.1f} s of {scenario.duration:g} s · live",
            nodes,
            self._placings,
            faults,
            self._worlds.get(holder),
            f"The world model is {holder}'s.",
            frame["truth"][2] if frame["truth"] else (),
            frame.get("diagnoses", ()),
            hints=["the mission does not end until you undo the kill, or close this page"] if killed else (),
        )

    def _node(self, name: str, node: dict[str, Any], track: TrackStretch | None) -> NodeState:
        counts = self._traffic.get(name)
        return NodeState(
            node["status"],
            track and track.placed(self._placings),
            node.get("heard"),
            unpack_particles(node.get("particles", b"")),
            json.loads(node.get("behaviour", "{}")),
            *(rates(counts[0], counts[-1]) if counts else (None, None)),
            remark=node.get("remark", ""),
        )


def _with_truth(track: TrackStretch) -> TrackStretch:
    """A pose may come a moment before the truth for its time, and its error would flicker."""
    if not (len(track.t) and len(track.truth)):
        return track
    known = track.until(max(track.truth[-1, 0], track.t[-1] - TRUTH_WAIT) + SLACK)
    return known if len(known.t) else track
