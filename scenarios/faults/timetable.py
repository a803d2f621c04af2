"""What the faults mean for each node and link at each moment of scenario time."""

import bisect
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from covey.files.settings import overlaid
from covey.fusion.kernels.arrays import Mask
from covey.scenarios.faults.schema import Fault, Network, occurrences
from covey.scenarios.nearby import by_row, candidate_pairs
from covey.sensors.samples import Vector

# Times are sums and quotients of floats. A fault that starts at a step's time must not miss it by a rounding error.
SLACK = 1e-6
MAX_REMEMBERED = 100_000  # links


class Timetable:
    def __init__(
        self, network: Network, faults: Sequence[Fault], earshot: float = math.inf, duration: float = 0.0
    ) -> None:
        """`earshot` stands in for the reach of links that have none. Faults repeat until `duration`."""
        self._network, self._earshot, self._duration = network, earshot, duration
        self.revise(faults)

    def revise(self, faults: Sequence[Fault]) -> None:
        """Follow these faults from now on."""
        self.faults = faults = occurrences(faults, self._duration)
        self.changes = sorted({t for fault in faults for t in (fault.at, fault.end) if math.isfinite(t)})
        self.freezes = any(fault.freeze for fault in faults)
        networks = (self._network, *(fault.network for fault in faults if fault.network))
        self.limits_reach = any(math.isfinite(self._reach(one)) for one in networks)
        # Nothing changes between two of `changes`, so answers are kept for the span last asked about.
        self._span = (math.inf, math.inf)
        self._active: list[Fault] = []
        self._links: dict[tuple[str, str], Network | None] = {}
        self._struck: dict[tuple[str, str], list[Fault]] = {}

    def active(self, t: float) -> list[Fault]:
        t += SLACK
        if not self._span[0] <= t < self._span[1]:
            edges = [-math.inf, *self.changes, math.inf]
            index = bisect.bisect_right(edges, t)
            self._span, self._links, self._struck = (edges[index - 1], edges[index]), {}, {}
            self._active = [fault for fault in self.faults if fault.at <= t < fault.end]
        return self._active

    def striking(self, t: float, kind: str, name: str) -> list[Fault]:
        active = self.active(t)
        if (kind, name) not in self._struck:
            self._struck[kind, name] = [fault for fault in active if fault.strikes(kind, name)]
        return self._struck[kind, name]

    def conditions(self, t: float, sender: str, receiver: str) -> Network | None:
        """None while a partition cuts the link."""
        active = self.active(t)
        if not active:
            return self._network
        if (sender, receiver) not in self._links:
            if len(self._links) >= MAX_REMEMBERED:
                self._links.clear()
            self._links[sender, receiver] = self._link(active, sender, receiver)
        return self._links[sender, receiver]

    def in_reach(self, t: float, places: Mapping[str, Vector], margin: float = 0.0) -> dict[str, list[str]]:
        """For each receiver, the senders that are within their link's reach plus `margin`, in the order of `places`."""
        names, points = np.array(list(places), dtype=object), np.reshape(list(places.values()), (-1, 3))
        changes = [
            (fault, self._reach(fault.network))
            for fault in self.active(t)
            if fault.network and "reach" in fault.network.model_fields_set
        ]
        usual = self._reach(self._network)
        receivers, senders = candidate_pairs(points, points, max([usual, *(to for _, to in changes)]) + margin)
        reach = np.full(len(senders), usual)
        for fault, changed in changes:
            from_, to = (_among(places, chosen) for chosen in (fault.senders, fault.receivers))
            reach[from_[senders] & to[receivers]] = changed
        near = (np.linalg.norm(points[senders] - points[receivers], axis=1) <= reach + margin) & (senders != receivers)
        heard = names[senders[near]].tolist()
        return {name: heard[part] for name, part in zip(places, by_row(receivers[near], len(places)), strict=True)}

    def _reach(self, network: Network) -> float:
        return self._earshot if network.reach is None else network.reach

    def _link(self, active: list[Fault], sender: str, receiver: str) -> Network | None:
        network = self._network
        for fault in active:
            if any((sender in group) != (receiver in group) for group in fault.partition or ()):
                return None
            if sender in (fault.senders or [sender]) and receiver in (fault.receivers or [receiver]):
                least = network.loss if fault.only_worse else 0.0
                if (network := overlaid(network, fault.network)).loss < least:
                    network = network.model_copy(update={"loss": least})
        return network


def _among(names: Collection[str], chosen: Sequence[str] | None) -> Mask:
    """A fault that chooses none means all."""
    members = set(chosen or names)
    return np.array([name in members for name in names])
