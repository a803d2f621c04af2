"""A live fleet on the page. It shows what the nodes publish, and what each says of its own health."""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from covey.bus.transport import SILENCE
from covey.deploy.fleet import FleetFile
from covey.deploy.observer import ObservedNode, Observer
from covey.deploy.standing import HEARD, RADIO_ONLY, REFUSED, Standing
from covey.files.wording import counted
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.viewer.page.moment import Backdrop, Moment, NodeState, rates
from covey.viewer.page.page import Page
from covey.viewer.page.trails import PoseTrail
from covey.viewer.site import Site, mapped_site

PERIOD = 0.2  # s between moments
RATE_MOMENTS = 25  # over which the traffic is averaged
MIN_SPEED = 0.1  # m/s; a slower robot keeps the course that it last had
STOP_PERIOD = 0.1  # s

_UPPER = np.triu_indices(3)


class LiveFleet:
    """Supplies the page with moments made from what an `Observer` hears."""

    def __init__(self, file: FleetFile, observer: Observer, listening: Future[None]) -> None:
        fleet, self._seen, self._listening = file.fleet, observer.nodes, listening
        self._observer, self._began = observer, time.monotonic()
        self._trails, self._courses = {name: PoseTrail() for name in fleet.agents}, dict.fromkeys(fleet.agents, 0.0)
        self._traffic = {name: deque[Sequence[float]](maxlen=RATE_MOMENTS) for name in fleet.nodes}
        self._moment: Moment | None = None

        mission, site = fleet.mission, Site(fleet.anchors)
        if mission and mission.map:
            site = mapped_site(fleet.anchors, file.folder / mission.map, mission.cell)
        places = [place for node in fleet.nodes.values() for place in (node.start, *node.waypoints) if place]
        floor = min((fleet.nodes[name].height for name in fleet.agents), default=0.0)
        places += [(x, y, floor) for x, y, _ in fleet.anchors.values()]
        extent = np.reshape(places, (-1, 3))
        self.setting = Backdrop(
            fleet.name, fleet.motion == "planar", fleet.agents, site, extent, mission, overheard=True
        )

    def add_controls(self, page: Page) -> None:
        """The page can only stop robots. To set them moving takes a command."""
        cannot = self._observer.cannot_stop
        hint = cannot or "They stand until covey resume. It is no substitute for a hardware stop"
        button = page.gui.add_button("Stop all robots", color="red", hint=hint, disabled=bool(cannot))
        button.on_click(lambda _: self._observer.stop_fleet())  # not by the page's loop, which may be busy drawing

    def moment(self, node: str, layers: frozenset[str]) -> Moment:
        if self._listening.done():
            self._listening.result()
        t = time.monotonic() - self._began
        if self._moment is None or t - self._moment.t >= PERIOD:
            standings = self._observer.standings
            nodes = {name: self._node(name, replace(seen), standings[name], t) for name, seen in self._seen.items()}
            running = [nodes[name] for name, one in standings.items() if one.status != RADIO_ONLY]
            caption = f"live fleet · {sum(one.is_up for one in running)} of {counted(len(running), 'node')} heard"
            self._moment = Moment(t, caption, nodes, diagnoses=list(self._alerts(standings)))
        return self._moment

    def _alerts(self, standings: Mapping[str, Standing]) -> Iterator[dict[str, Any]]:
        """Yield what belongs at the top of the page, in the form of diagnoses."""
        if outcome := self._observer.stop_outcome:
            yield {"kind": "stop", "subjects": [outcome.rpartition(": ")[2]], "text": outcome}
        if refusing := [name for name, one in standings.items() if one.status == REFUSED]:
            yield {
                "kind": "keys refused",
                "subjects": refusing,
                "text": f"{refusing[0]}: {standings[refusing[0]].notes[0]}",
            }
        diagnoses = {}
        for name, standing in standings.items():
            health, headline = standing.health, standing.headline
            kind = "device fault" if headline in (standing.status, "stopped") else headline.replace("_", " ")
            for text in health.faults() if health else ():
                yield {"kind": kind, "subjects": [name], "text": f"{name}: {text}"}
            for one in health.diagnoses if health else ():
                diagnoses[one.kind, *one.subjects] = one.model_dump() | {"text": f"{name}: {one.text}"}
        yield from diagnoses.values()  # each once, however many robots have found it

    def _node(self, name: str, seen: ObservedNode, standing: Standing, t: float) -> NodeState:
        if standing.status == RADIO_ONLY:
            return NodeState(RADIO_ONLY)
        counters, counts, health = seen.counters, self._traffic[name], standing.health
        counts.append((t, counters["bytes"], counters["messages"] + counters["missed"], counters["missed"]))
        if health and health.position and not seen.is_heard:  # it is out of reach, and its answers are relayed
            spread = np.diag([1.0, 1.0, 0.0 if self.setting.planar else 1.0])
            seen.position, seen.velocity, seen.frame = np.array(health.position), np.zeros(3), health.frame or ""
            seen.covariance, shown_at = spread * (health.sigma or 0.0) ** 2 / spread.trace(), t
        else:
            shown_at = seen.heard - self._began
        if name in self._trails:
            self._follow(name, seen, shown_at)
        silence = time.monotonic() - seen.heard
        absence = f"last heard {silence:.0f} s ago" if math.isfinite(silence) else "not heard yet"
        remarks = [
            "" if seen.is_heard else "heard through other nodes" if health else absence,
            standing.notes[0] if standing.status == HEARD and t > SILENCE else "",
            f"told to stand: {health.stop_reason}" if health and health.stop_reason else "",
            "" if seen.frame in ("", COMMON_FRAME) else f"in the frame {seen.frame}",
            counted(counters["lives"] - 1, "restart") if counters["lives"] > 1 else "",
            f"{counted(counters['refused'], 'message')} refused" if counters["refused"] else "",
        ]
        byte_rate, loss = rates(counts[0], counts[-1]) if seen.is_heard else (None, None)
        return NodeState(
            standing.headline,
            self._trails[name].track() if name in self._trails else None,
            behaviour={"devices": {one.role: one.summary for one in health.devices}, "peers": health.peers}
            if health
            else {},
            byte_rate=byte_rate,
            loss=loss,
            ranged=seen.ranging,
            remark="; ".join(filter(None, remarks)),
        )

    def _follow(self, name: str, seen: ObservedNode, t: float) -> None:
        """The bus carries no attitude, so a pose points the way that the robot moves."""
        if seen.position is None or seen.velocity is None or seen.covariance is None:
            return
        if math.hypot(*seen.velocity[:2]) > MIN_SPEED:
            self._courses[name] = math.atan2(seen.velocity[1], seen.velocity[0])
        attitude = 0.0, 0.0, math.sin(self._courses[name] / 2), math.cos(self._courses[name] / 2)
        values = [*seen.position, *attitude, *seen.velocity, *seen.covariance[_UPPER]]
        self._trails[name].add_pose(t, values, "heard", seen.frame)


@contextlib.contextmanager
def following(file: FleetFile) -> Iterator[LiveFleet]:
    """Follow a fleet for the length of the block, with the observer in a thread of its own."""
    observer, stopped = Observer(file), False

    async def listen() -> None:
        task = asyncio.create_task(observer.run())
        while not stopped:
            if (await asyncio.wait([task], timeout=STOP_PERIOD))[0]:
                return task.result()
        return None

    with ThreadPoolExecutor(1) as thread:
        try:
            yield LiveFleet(file, observer, thread.submit(asyncio.run, listen()))
        finally:
            stopped = True
