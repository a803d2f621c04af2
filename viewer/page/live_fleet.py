"""A live fleet on the page. It shows what the nodes publish anyway, so none has to do anything for it."""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from covey.deploy.fleet import FleetFile
from covey.deploy.observer import ObservedNode, Observer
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
        self._began = time.monotonic()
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
        """Nothing on this page can touch a real robot."""

    def moment(self, node: str, layers: frozenset[str]) -> Moment:
        if self._listening.done():
            self._listening.result()
        t = time.monotonic() - self._began
        if self._moment is None or t - self._moment.t >= PERIOD:
            nodes = {name: self._node(name, replace(seen), t) for name, seen in self._seen.items()}
            heard = sum(one.is_up for one in nodes.values())
            self._moment = Moment(t, f"live fleet · {heard} of {counted(len(nodes), 'node')} heard", nodes)
        return self._moment

    def _node(self, name: str, seen: ObservedNode, t: float) -> NodeState:
        counters, counts = seen.counters, self._traffic[name]
        counts.append((t, counters["bytes"], counters["messages"] + counters["missed"], counters["missed"]))
        if name in self._trails:
            self._follow(name, seen)
        silence = time.monotonic() - seen.heard
        remarks = [
            "" if seen.is_heard else f"last heard {silence:.0f} s ago" if math.isfinite(silence) else "not heard yet",
            "" if seen.frame in ("", COMMON_FRAME) else f"in the frame {seen.frame}",
            counted(counters["lives"] - 1, "restart") if counters["lives"] > 1 else "",
            f"{counted(counters['refused'], 'message')} refused" if counters["refused"] else "",
        ]
        byte_rate, loss = rates(counts[0], counts[-1])
        return NodeState(
            ("anchor" if seen.is_anchor else "heard") if seen.is_heard else "silent",
            self._trails[name].track() if name in self._trails else None,
            byte_rate=byte_rate,
            loss=loss,
            ranged=seen.ranging,
            remark="; ".join(filter(None, remarks)),
        )

    def _follow(self, name: str, seen: ObservedNode) -> None:
        """The bus carries no attitude, so a pose points the way that the robot moves."""
        if seen.position is None or seen.velocity is None or seen.covariance is None:
            return
        if math.hypot(*seen.velocity[:2]) > MIN_SPEED:
            self._courses[name] = math.atan2(seen.velocity[1], seen.velocity[0])
        attitude = 0.0, 0.0, math.sin(self._courses[name] / 2), math.cos(self._courses[name] / 2)
        values = [*seen.position, *attitude, *seen.velocity, *seen.covariance[_UPPER]]
        self._trails[name].add_pose(seen.heard - self._began, values, "heard", seen.frame)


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
