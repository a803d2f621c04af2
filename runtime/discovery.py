"""Decides where a holder's beacons go, and notes where the lane has found each peer."""

import math
from collections.abc import Collection

from covey.bus.datagrams.lane import EAGER_FOR, Lane
from covey.bus.datagrams.sockets import Sockets, lane_port
from covey.bus.transport import SILENCE
from covey.runtime.addresses import Address
from covey.runtime.dialler import Peer

CALL_PERIOD = 1 / 3  # s between two beacons to listed addresses from which no datagram comes
MAX_EAGER_CALLS = 32  # at a time, while it starts
NETWORKS_PERIOD = 1.0  # s between two looks at the machine's interfaces


class Discovery:
    """Broadcasts in the fleet's own networks, and calls in turn the listed addresses that those may miss."""

    def __init__(
        self,
        now: float,
        lane: Lane,
        sockets: Sockets,
        peers: dict[str, Peer],
        stated: Collection[Address],
        is_guest: bool,
    ) -> None:
        """`stated` has the fleet file's addresses. If one has no host, that node may be in any network."""
        self._lane, self._sockets, self._peers, self._is_guest = lane, sockets, peers, is_guest
        self._looks_everywhere = not all(address.host for address in stated)
        self._began, self._next_call, self._next_networks = now, -math.inf, -math.inf
        self._called: dict[Address, float] = {}

    def tick(self, now: float) -> None:
        self._note_found(now)
        listed = {name: peer.listed for name, peer in self._peers.items() if peer.listed}
        is_new = any(address not in self._called for address in listed.values())
        if is_new or now >= self._next_networks:
            self._next_networks = now + NETWORKS_PERIOD
            self._called = {address: self._called.get(address, -math.inf) for address in listed.values()}
            self._lane.known_addresses = {(address.host, lane_port(address.port)) for address in self._called}
            hosts = {address.host for peer in self._peers.values() for address in (peer.listed, peer.proven) if address}
            self._sockets.choose_networks(None if self._looks_everywhere else hosts)
        if is_new or now >= self._next_call:
            self._call(
                now, [address for name, address in listed.items() if now - self._peers[name].lane_heard > SILENCE]
            )

    def _note_found(self, now: float) -> None:
        while self._lane.claims:
            name, claimed = self._lane.claims.popitem()
            peer = self._peers.setdefault(name, Peer())
            peer.is_prompted |= peer.claimed is None
            peer.claimed, peer.beacon_heard = Address(*claimed), now
        for link in self._lane.links.values():
            if link.port:
                peer = self._peers.get(link.name) or self._peers.setdefault(link.name, Peer())
                peer.proven, peer.lane_heard = Address(link.address[0], link.port), link.heard

    def _call(self, now: float, silent: list[Address]) -> None:
        """Call the one that has waited longest, and any that is new. A holder that has just started calls many."""
        is_eager = now - self._began < EAGER_FOR
        self._next_call = now if is_eager and self._is_guest else now + CALL_PERIOD
        for turn, address in enumerate(sorted(silent, key=self._called.__getitem__)[:MAX_EAGER_CALLS]):
            if is_eager or turn == 0 or self._called[address] == -math.inf:
                self._called[address] = now
                self._lane.call((address.host, lane_port(address.port)))
