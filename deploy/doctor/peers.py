"""Checks that a peer can be heard, by each lane, and how well."""

import asyncio
import os
import time

from covey.bus.connection_probe import SAME_BUNDLES, Failure, probe_connection
from covey.bus.curve import Keys
from covey.bus.datagrams.sockets import BEACON_PORT, lane_port
from covey.bus.envelope import Refused, unseal
from covey.bus.settings import Datagrams
from covey.deploy.doctor.finding import Finding, Verdict, fault, ok, warning
from covey.deploy.doctor.links import Measurements
from covey.runtime.addresses import Address
from covey.runtime.peers import resolve

TIMEOUT = 4.0  # s for each stage; a node sends at least once a second
MAX_LOSS, MAX_ROUND_TRIP, MAX_PAUSE = 0.1, 0.2, 1.5  # a share; s; s. A link that is worse gets a warning
BETTER_LINK = "bring the radios closer, or choose a quieter channel"


async def check_peer(name: str, address: Address, keys: Keys | None) -> Finding:
    subject = f"peer {name}"
    try:
        found = await resolve(address)
    except OSError:
        return fault(
            subject, f"is silent: the name {address.host} is not found", "switch it on, or give its IP address"
        )
    try:
        heard = await probe_connection(*found, name, keys, TIMEOUT)
    except ConnectionRefusedError:
        return fault(subject, f"is silent: nothing listens at {address}", f"start it: covey node FLEET --id {name}")
    except OSError as error:
        cause = os.strerror(error.errno).lower() if error.errno else "no answer"
        return fault(subject, f"is silent: {cause} at {address}", "check its power, the network and any firewall")
    if isinstance(heard, Failure):
        return fault(subject, f"{address} {heard.value}", heard.fix)
    try:
        source = unseal(heard).source
    except Refused:
        return fault(subject, f"{address} sends what this covey cannot read", SAME_BUNDLES)
    if source != name:
        return fault(subject, f"{address} calls itself {source[:32]!r}", "check the addresses, and its --id")
    return ok(subject, f"heard at {address}")


async def check_link(
    name: str, address: Address, keys: Keys | None, datagrams: Datagrams, measuring: asyncio.Future[Measurements]
) -> Finding:
    """Probe a peer's ZeroMQ socket, and put that together with what was measured of its link."""
    subject = f"peer {name}"
    by_tcp = await check_peer(name, address, keys) if address.host else None
    measured = await measuring
    lane = measured.by_lane.get(name)
    found = lane.address if lane else measured.claimed.get(name)
    if found and (by_tcp is None or (by_tcp.verdict == Verdict.FAULT and lane)):
        by_tcp, address = await check_peer(name, found, keys), found
    if by_tcp is None and measured.hears_only_strangers:
        return fault(subject, "is not found: the only beacons are under another fleet key", SAME_BUNDLES)
    if by_tcp is None:
        fix = f"start it, and let broadcasts to UDP port {BEACON_PORT} through; or give it an address"
        return fault(subject, "is silent: no beacon of it is heard", fix)
    has_tcp = by_tcp.verdict == Verdict.OK
    if lane is None:
        return await _over_tcp_alone(by_tcp, address, measured, name) if has_tcp else by_tcp

    if datagrams == "always":
        expected = "broadcast" if lane.hears_broadcasts else "unicast"
    else:
        expected = "ZeroMQ" if has_tcp and not lane.loss else "unicast"
    text = f"heard at {lane.address}: {100 * lane.loss:.0f} % lost, {1000 * lane.round_trip:.1f} ms round trip; "
    text += f"{'uses' if lane.in_use else 'would use'} {_in_words(lane.in_use or expected)}"
    if lane.loss > MAX_LOSS or lane.round_trip > MAX_ROUND_TRIP:
        return warning(subject, text, BETTER_LINK)
    if not has_tcp:
        return warning(subject, f"{text}; over TCP it {by_tcp.text}", f"let TCP port {lane.address.port} through")
    return ok(subject, text)


async def _over_tcp_alone(heard: Finding, address: Address, measured: Measurements, name: str) -> Finding:
    """TCP hides its losses, which show only as pauses."""
    pause, round_trip = measured.longest_pauses.get(name), await _time_to_connect(address)
    figures = [f"pauses of up to {pause:.1f} s" if pause is not None else "long pauses"]
    figures += [f"{1000 * round_trip:.1f} ms round trip"] if round_trip else []
    text = f"{heard.text}: {', '.join(figures)}; uses ZeroMQ"
    if measured.has_lane:
        fix = f"let UDP port {lane_port(address.port)} through, and install this covey's bundle on it"
        return warning(heard.subject, f"{text} alone, for it answers no datagram", fix)
    return warning(heard.subject, text, BETTER_LINK) if pause is None or pause > MAX_PAUSE else ok(heard.subject, text)


async def _time_to_connect(address: Address) -> float | None:
    try:
        found, began = await resolve(address), time.monotonic()
        _, writer = await asyncio.wait_for(asyncio.open_connection(*found), TIMEOUT)
    except OSError:
        return None
    writer.close()
    return time.monotonic() - began


def _in_words(lane: str) -> str:
    return lane if lane == "ZeroMQ" else f"{lane} datagrams"
