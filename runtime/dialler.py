"""Decides which peers to hold a TCP subscription to, and which silent ones to try next. It does no I/O.

A peer that is heard is kept. The silent ones share a fixed number of tries, so those out of reach cost the same
however many they are.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

from covey.bus.first_copy import FirstCopy
from covey.bus.settings import Datagrams
from covey.bus.stall_detector import StallDetector
from covey.bus.transport import SILENCE
from covey.runtime.addresses import Address

MAX_TRIES = 2  # at once, besides those that something has prompted
TRY_FOR = SILENCE
PATIENCE = 60.0  # s for which a peer that has no lane is kept after it has fallen silent
LANE_SILENCE = 5.0  # s without a message, after which `always` falls back to TCP
HEAD_START = 1.5  # s for which `always` waits for the lane


@dataclass
class Peer:
    """What is known of another node, by both lanes."""

    listed: Address | None = None
    """What its address in the fleet file was last found to mean."""
    proven: Address | None = None
    """Where its datagrams last came from."""
    claimed: Address | None = None
    """Where its last beacon came from."""
    address: Address | None = None
    """Where it is subscribed to, or was last."""
    tcp: StallDetector = field(default_factory=StallDetector)
    beacon_heard: float = -math.inf
    lane_heard: float = -math.inf
    lane_carried: float = -math.inf
    """When the lane last brought a message."""
    tried: float = -math.inf
    is_prompted: bool = True
    """Whether there is a new reason to try it."""
    was_kept: bool = False
    admitted: int = 0
    """How often it had subscribed to this node, when that was last looked at."""
    next_probe: float = -math.inf
    probe_period: float = 1.0
    first_copy: FirstCopy = field(default_factory=FirstCopy)

    @property
    def heard(self) -> float:
        return max(self.tcp.heard, self.lane_heard)

    @property
    def candidates(self) -> list[Address]:
        return [address for address in dict.fromkeys((self.proven, self.listed, self.claimed)) if address]


class Dialler:
    """Chooses the address at which each peer is subscribed to."""

    def __init__(self, now: float, datagrams: Datagrams, is_guest: bool = False) -> None:
        self._has_lane, self._prefers_lane = datagrams != "never", datagrams == "always"
        self._first_try = now + HEAD_START * (self._prefers_lane and not is_guest)

    def choose(self, now: float, peers: Collection[Peer]) -> list[Address | None]:
        """Return an address or None for each peer, in their order."""
        waiting = []
        for peer in peers:
            is_kept = self._keeps(now, peer)
            peer.is_prompted |= peer.was_kept and not is_kept
            peer.was_kept = is_kept
            if now - peer.lane_heard < SILENCE and peer.tcp.last_stall(now) == now:
                peer.address = peer.proven
            if is_kept and now - peer.heard < SILENCE and peer.address:
                peer.is_prompted = False
            elif peer.candidates and (peer.is_prompted or now - peer.tried >= TRY_FOR) and now >= self._first_try:
                if is_kept or peer.is_prompted:
                    self._try(now, peer)
                else:
                    waiting.append(peer)
        under_way = sum(not peer.was_kept and now - peer.tried < TRY_FOR for peer in peers)
        for peer in sorted(waiting, key=lambda peer: peer.tried)[: max(MAX_TRIES - under_way, 0)]:
            self._try(now, peer)
        return [peer.address if self._subscribes(now, peer) else None for peer in peers]

    def _keeps(self, now: float, peer: Peer) -> bool:
        if not self._has_lane or (peer.listed and peer.listed.is_loopback):
            return True
        has_no_lane = peer.tcp.heard > peer.lane_heard + SILENCE
        return now - peer.heard < (PATIENCE if has_no_lane else LANE_SILENCE)

    def _subscribes(self, now: float, peer: Peer) -> bool:
        if self._prefers_lane and (now < self._first_try or now - peer.lane_carried < LANE_SILENCE):
            return False
        return peer.was_kept or now - peer.tried < TRY_FOR

    @staticmethod
    def _try(now: float, peer: Peer) -> None:
        """Move on to the next of the peer's addresses."""
        candidates = peer.candidates
        if peer.address not in candidates:
            peer.address = candidates[0]
        elif not peer.is_prompted:
            peer.address = candidates[(candidates.index(peer.address) + 1) % len(candidates)]
        peer.tried, peer.is_prompted = now, False
