"""Holds views until the step whose pose can place them."""

import math
from collections import Counter
from collections.abc import Iterable

from covey.bus.envelope import Refused
from covey.bus.records_message import MAX_NAME
from covey.fusion.filter.state import WINDOW
from covey.sensors.samples import View

MAX_WAITING = 256
MAX_THINGS = 1024  # in one view
MAX_DISTANCE = 1e4  # m


class Views:
    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._waiting: list[View] = []

    def add(self, view: View) -> None:
        named = [*view.landmarks.items(), *view.targets.items(), *(view.robots or {}).items()]
        points = [*(point for _, point in named), *view.obstacles]
        if len(self._waiting) >= MAX_WAITING or len(points) > MAX_THINGS:
            raise Refused("samples_overflow")
        placed = all(len(point) == 3 and math.hypot(*point) < MAX_DISTANCE for point in points)
        if not (placed and 0 <= view.reach <= MAX_DISTANCE and _are_names(name for name, _ in named)):
            raise Refused("samples_malformed")
        self._waiting.append(view)

    def until(self, t: float) -> list[View]:
        due = [view for view in self._waiting if view.t <= t]
        self._waiting = [view for view in self._waiting if view.t > t]
        timely = [view for view in due if view.t >= t - WINDOW]
        if late := len(due) - len(timely):
            self._counters["samples_late"] += late
        return timely


def _are_names(names: Iterable[str]) -> bool:
    return all(0 < len(name.encode()) <= MAX_NAME for name in names)
