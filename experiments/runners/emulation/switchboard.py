"""Decides who subscribes to whom: each node to the peers that are in reach, or could be before it had connected.

So a connection stands by the time that its link carries anything, and a node's work follows its neighbours alone.
"""

import math
from collections.abc import Iterable, Iterator, Mapping

from covey.experiments.runners.emulation.control import Peers
from covey.scenarios.faults.timetable import Timetable
from covey.sensors.samples import Vector
from covey.simulator.world import RATE


class Switchboard:
    def __init__(self, timetable: Timetable, places: Mapping[str, Vector], speed: float, notice: float) -> None:
        """`speed` is the most that a robot is meant to have. A node is told `notice` seconds ahead."""
        self._timetable, self._fastest, self._notice = timetable, speed, notice
        self._addresses: dict[str, str] = {}
        self._told: dict[str, Peers] = {}
        self._in_reach: dict[str, list[str]] | None = None
        self._wanted: dict[str, set[str]] | None = None
        self._t, self._places = 0.0, places
        self.move(0.0, places)

    def set_address(self, name: str, address: str | None) -> None:
        """None once the node has gone."""
        self._told.pop(name, None)
        self._addresses.pop(name, None)
        if address is not None:
            self._addresses[name] = address

    def move(self, t: float, places: Mapping[str, Vector]) -> None:
        if not self._timetable.limits_reach:
            return
        if t > self._t:
            driven = places.keys() - self._carried(self._t, t)
            stride = max((math.dist(places[name], self._places[name]) for name in driven), default=0.0)
            self._fastest = max(self._fastest, stride / (t - self._t))
        self._t, self._places = t, places
        self._in_reach = self._timetable.in_reach(t, places)

        # In an instant, a fault may lengthen a link's reach, or carry a robot to wherever the world lets it come down.
        carried = self._carried(t, t + self._notice)
        self._wanted = {name: set(places if name in carried else carried) - {name} for name in places}
        for moment in (t, *(change for change in self._timetable.changes if t < change <= t + self._notice)):
            for name, senders in self._timetable.in_reach(moment, places, 2 * self._fastest * self._notice).items():
                self._wanted[name].update(senders)

    def news(self, listeners: Iterable[str]) -> Iterator[tuple[str, Peers]]:
        """What has changed for these nodes since they were last told."""
        for name in listeners:
            wanted = self._addresses.keys() - {name} if self._wanted is None else self._wanted[name]
            peers = Peers(
                {peer: self._addresses[peer] for peer in wanted if peer in self._addresses},
                None if self._in_reach is None else frozenset(self._in_reach[name]),
            )
            if peers != self._told.get(name):
                self._told[name] = peers
                yield name, peers

    def _carried(self, first: float, last: float) -> set[str]:
        """The world carries a robot as its next step of physics begins, and so it shows a little later."""
        faults = (fault for fault in self._timetable.faults if first - 1 / RATE <= fault.at <= last)
        return {name for fault in faults for name in fault.carry or ()}
