"""Runs a behaviour inside a node. Whatever its step does wrong stops the robot, and leaves the node running."""

import json
import math
import random
from collections.abc import Callable
from typing import Any, NamedTuple

from covey.agents.behaviours.frames import FrameChange
from covey.agents.behaviours.interface import Behaviour, Lidar, Neighbour, Relative, Robot
from covey.agents.behaviours.lives import Lives
from covey.agents.behaviours.post import Post
from covey.agents.behaviours.probe import Probe
from covey.agents.behaviours.reports import one_line, own_traceback, read_report
from covey.agents.behaviours.world_view import WorldView
from covey.agents.events import STOP, Drive, Ordered
from covey.agents.settings import NodeSettings
from covey.agents.world.shared_world import SharedWorld
from covey.fusion.filter.state import Estimate


class Surroundings(NamedTuple):
    """What a node knows of its neighbours. The first three are as in `Robot`."""

    neighbours: dict[str, Neighbour]
    tracked: dict[str, Relative]
    unplaced: dict[str, float]
    nearest: Callable[[], float]
    """Gives the least of the last ranges."""


class Host:
    """Makes the `Robot` of each step, calls the behaviour with it, and checks what comes back."""

    def __init__(self, kind: type[Behaviour], settings: NodeSettings, life: int, now: float, post: Post) -> None:
        self._kind, self._settings, self._began, self._post = kind, settings, now, post
        self._random = random.Random(f"{settings.seed}/{settings.name}/{life}/behaviour")
        self._behaviour: Behaviour | None = None
        self._lives = Lives(settings, life, now)
        self._frame_change: FrameChange | None = None
        self._held, self._sent_options = False, ""
        chance = random.Random(f"{settings.seed}/{settings.name}/{life}/probe")
        self._probe = Probe(settings.speed, settings.width, 1 / settings.filter.rate, chance)
        self._probed: Drive | None = None
        self.is_probing = False
        """Whether the last command was the probe's own."""
        self.error: str | None = None
        self._traceback, self._is_reporting = "", False

    def step(self, t: float, estimate: Estimate, around: Surroundings, scan: Lidar | None, model: SharedWorld) -> Drive:
        settings, lives, neighbours = self._settings, self._lives, around.neighbours
        self.is_probing, self._probed = False, None
        messages = self._post.collect(t, lives, neighbours)
        if self.error:
            return STOP
        robot = Robot(
            name=settings.name,
            team=settings.team,
            t=t - self._began,
            period=1 / settings.filter.rate,
            speed=settings.speed,
            options=settings.options,
            random=self._random,
            position=estimate.position.copy(),
            orientation=estimate.attitude,
            covariance=estimate.covariance.copy(),
            attitude_sigma=estimate.attitude_sigma.copy(),
            status=str(estimate.status),
            frame=model.frame,
            neighbours=neighbours,
            scan=scan,
            world=WorldView(model),
            messages=messages,
            send=self._send,
            held=self._held,
            restarted=lives.restarted,
            remember=self._remember,
            remembered=lives.remembered,
            frame_change=self._frame_change,
            from_stated=lives.from_stated.get(model.frame),
            tracked=around.tracked,
            unplaced=around.unplaced,
            probe=lambda: self._next_probe(t, around.nearest(), scan),
        )
        self._frame_change, drive = None, self._run(robot)
        self.is_probing = self._probed is not None and list(map(tuple, drive)) == list(self._probed)
        if body := lives.due(t):
            self._post.send_life(body)
        return drive

    def obey(self, orders: Ordered) -> None:
        self._held = orders.held
        if orders.options and orders.options != self._sent_options:
            self._sent_options = orders.options
            self._settings = self._settings.model_copy(update={"options": json.loads(orders.options)})
            self._lives.brief(self._settings)

    def change_frame(self, change: FrameChange) -> None:
        """Note a change of frame, for the next step. Several between two steps are told as one."""
        self._lives.change_frame(change)
        if before := self._frame_change:
            change = FrameChange(before.old, change.new, before.transform.then(change.transform))
        self._frame_change = change

    def report(self) -> dict[str, Any]:
        """Return what the behaviour says of itself. Shells ask at different times, so asking must change nothing."""
        chance, self._is_reporting = self._random.getstate(), True
        report = read_report(self._behaviour)
        self._random.setstate(chance)
        self._is_reporting = False
        failure = {"error": self.error, "traceback": self._traceback, "finding": "error"}
        return report | failure if self.error else report

    def _run(self, robot: Robot) -> Drive:
        try:
            if self._behaviour is None:
                self._behaviour = self._kind()
            return _checked(self._behaviour.step(robot))
        except (Exception, SystemExit) as error:
            self.error, self._traceback = one_line(error, self._kind.step), own_traceback(error, __file__)
            return STOP

    def _next_probe(self, t: float, nearest_radio: float, scan: Lidar | None) -> Drive:
        self._refuse_while_reporting()
        self._probed = self._probe.step(
            t, nearest_radio, float(scan.ranges.min(initial=math.inf)) if scan else math.inf
        )
        return self._probed

    def _send(self, topic: str, value: Any) -> None:
        self._refuse_while_reporting()
        self._post.send(topic, value)

    def _remember(self, value: Any) -> None:
        self._refuse_while_reporting()
        self._lives.remember(value)

    def _refuse_while_reporting(self) -> None:
        if self._is_reporting:
            raise RuntimeError("only step may send or remember")


def _checked(drive: Any) -> Drive:
    if drive is None:
        return STOP
    try:
        v, w = ([float(part) for part in vector] for vector in drive)
    except (TypeError, ValueError):
        v = w = []
    if not (len(v) == len(w) == 3 and math.isfinite(math.hypot(*v, *w))):
        raise ValueError(f"step should return None or Drive(v, w), each of three finite numbers, not {drive!r:.80}")
    return Drive(v, w)
