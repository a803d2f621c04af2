"""Measures each link as a guest on the bus: its loss, its delay, and which lane carries it."""

import asyncio
import contextlib
import math
import statistics
import time
from collections import Counter, defaultdict
from itertools import pairwise
from typing import NamedTuple

import zmq

from covey.bus.datagrams.link import Link
from covey.bus.transport import Context
from covey.runtime.addresses import Address
from covey.runtime.bus import Bus, BusWiring

MEASURE_FOR, LAST_ANSWERS = 3.5, 0.5  # s
PING_PERIOD = 0.035  # s, for each peer
MAX_PINGS = 1000  # a second, to all peers together


class LaneMeasurement(NamedTuple):
    """What pings over the datagram lane showed."""

    address: Address
    pings: int
    loss: float
    """In one direction, if both are alike:  1 − √(answers / pings)."""
    round_trip: float
    """The median, s."""
    hears_broadcasts: bool
    in_use: str | None
    """The lane by which this machine's node has the peer's messages, if that node is running."""


class Measurements(NamedTuple):
    has_lane: bool
    by_lane: dict[str, LaneMeasurement]
    longest_pauses: dict[str, float]
    """Between two of a peer's messages, s."""
    claimed: dict[str, Address]
    """Where beacons came from."""
    hears_only_strangers: bool


async def measure_links(wiring: BusWiring, own_name: str) -> Measurements:
    arrivals: dict[str, list[float]] = defaultdict(list)
    context: Context = zmq.Context()
    with (
        context,
        contextlib.closing(Bus(context, wiring, lambda name, _: arrivals[name].append(time.monotonic()))) as bus,
    ):
        running = asyncio.create_task(bus.run())
        try:
            pings = await _ping(bus)
        finally:
            running.cancel()
            await asyncio.wait([running])
        now, by_lane = time.monotonic(), {}
        own = bus.lane.link_of(own_name) if bus.lane else None
        for link in bus.lane.links.values() if bus.lane else ():
            if link.round_trips:
                report = own.reports.get(link.session.id) if own else None
                by_lane[link.name] = _measurement(
                    now, link, pings[link.session.id], report and report.lane(wiring.datagrams)
                )
        pauses = {name: max(b - a for a, b in pairwise([*times, now])) for name, times in arrivals.items()}
        claimed = {name: peer.claimed for name, peer in bus.peers.items() if peer.claimed}
        return Measurements(bus.lane is not None, by_lane, pauses, claimed, bus.hears_only_strangers())


async def _ping(bus: Bus) -> Counter[int]:
    """Return how many pings each session was sent."""
    pings, end = Counter[int](), time.monotonic() + MEASURE_FOR
    while time.monotonic() < end:
        links = [link for link in bus.lane.links.values() if link.acknowledged > -math.inf] if bus.lane else []
        for link in links:
            if bus.lane:
                bus.lane.ping(time.monotonic(), link)
                pings[link.session.id] += 1
            await asyncio.sleep(max(PING_PERIOD / len(links), 1 / MAX_PINGS))
        if not links:
            await asyncio.sleep(PING_PERIOD)
    await asyncio.sleep(LAST_ANSWERS)
    return pings


def _measurement(now: float, link: Link, pings: int, in_use: str | None) -> LaneMeasurement:
    return LaneMeasurement(
        Address(link.address[0], link.port),
        pings,
        1 - math.sqrt(min(len(link.round_trips) / pings, 1.0)),
        statistics.median(link.round_trips),
        link.report(now, True).hears_broadcasts,
        in_use,
    )
