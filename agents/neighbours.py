"""The newest navigation message of each peer, and each anchor's surveyed place."""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from covey.agents.behaviours.interface import Neighbour
from covey.agents.navigation_message import POSITION_BELIEF, Navigation, tag, unpack_belief
from covey.bus.envelope import Envelope, Refused
from covey.bus.peer_clock import PeerClock
from covey.files.places import Point
from covey.fusion.filter.ambiguity.fixity import Fixity
from covey.fusion.filter.state import MAX_LINKS
from covey.fusion.kernels.arrays import Records

FORGET = 60.0  # s of silence, after which a peer may be forgotten
FEW_PEERS = 64  # up to which none is
STALE = 3.0  # s for which a message places its sender
PACE = 0.01
MAX_STRIDE = 50

_SIZE = POSITION_BELIEF.itemsize
_LOWER = np.tril_indices(3)


@dataclass(slots=True)
class Peer:
    link: int
    life: int = -1
    sequence: int = -1
    heard: float = -math.inf
    clock: PeerClock = field(default_factory=PeerClock)
    spoke: float = -math.inf
    """When its present life's newest message would have come, with no queueing."""
    frame: str = ""
    """That of its position belief."""
    past_lives: dict[int, PeerClock] = field(default_factory=dict)
    transits: deque[float] = field(default_factory=lambda: deque(maxlen=3))
    last_sequence: int = -1
    stride: float = 1.0
    """A running mean of the step in sequence from one message to the next."""

    def change_life(self, life: int, sequence: int, stamp: float) -> None:
        """Go by the life that spoke last, or raise Refused. So one that a late message has displaced comes back."""
        clock = self.past_lives.get(life) or PeerClock()
        if stamp + clock.lag <= self.spoke:
            raise Refused("messages_stale")
        others = [past for past in self.past_lives.items() if past[0] != life]
        self.past_lives = dict([*others[-3:], (self.life, self.clock)])
        self.life, self.sequence, self.clock, self.last_sequence = life, -1, clock, sequence - 1

    @property
    def flight(self) -> float:
        return self.clock.flight

    @property
    def queued(self) -> float:
        """Jitter delays some messages, and a queue delays them all."""
        return min(self.transits) - self.clock.flight

    @property
    def loss(self) -> float:
        return 1 - 1 / max(self.stride, 1.0)


class Neighbours:
    """Each peer has a link number, which indexes the tables. The anchors have the first, heard or not.

    A node that roams a large swarm forgets those that it has left behind, so that its steps do not slow down.
    """

    def __init__(self, anchors: dict[str, Point], frame: str, own_life: int) -> None:
        self.anchors = len(anchors)
        self.links = {name: link for link, name in enumerate(anchors)}
        self.peers: dict[str, Peer] = {}
        """Those that have been heard."""
        self.frame, self._own_life = frame, own_life
        self.ranges_across_frames = False
        """Whether ranges to a peer in another frame are kept. Only a node that looks for a common one can use them."""
        self._echoes: list[str] = []
        self._free_links: list[int] = []
        self._next_forgetting = -math.inf

        self._raw = bytearray(MAX_LINKS * _SIZE)
        self.beliefs = np.frombuffer(self._raw, POSITION_BELIEF)
        self.times = np.full(MAX_LINKS, -np.inf)
        """Of each agent's beacon, on our clock."""
        self.anchored_at = np.full(MAX_LINKS, -np.inf)
        """When each agent was last tied to an anchor, over any number of hops."""
        self._fixities = bytearray(MAX_LINKS)
        self.fixities = np.frombuffer(self._fixities, np.uint8)
        """Each link's Fixity. An anchor is always fixed."""
        self.tags = np.zeros(MAX_LINKS, np.uint16)
        self.beliefs["position"][: self.anchors] = np.reshape(list(anchors.values()), (-1, 3))

    def hear(self, arrival: float, envelope: Envelope) -> tuple[Peer, float]:
        """For a message of any kind. Returns its sender, and its time on our clock."""
        _, source, life, sequence, stamp, _ = envelope
        peer = self.peers.get(source) or self._admit(source, arrival)
        if life != peer.life:
            peer.change_life(life, sequence, stamp)
        peer.heard, t = arrival, peer.clock.heard(arrival, stamp)
        peer.spoke = max(peer.spoke, stamp + peer.clock.lag)
        peer.transits.append(arrival - t)
        peer.stride += PACE * (min(max(sequence - peer.last_sequence, -MAX_STRIDE), MAX_STRIDE) - peer.stride)
        peer.last_sequence = sequence
        return peer, t

    def place(self, peer: Peer, t: float, sequence: int, message: Navigation) -> None:
        link = peer.link
        if message.echo_life == self._own_life:
            peer.clock.echoed(message.echo_lag)
        if message.frame != self.frame and not self.ranges_across_frames:
            raise Refused("messages_other_frame")
        if sequence > peer.sequence and link >= self.anchors:
            peer.sequence, peer.frame = sequence, message.frame
            self.times[link], self.anchored_at[link], self._fixities[link] = t, t - message.adrift, message.fixity
            self._raw[link * _SIZE : (link + 1) * _SIZE] = unpack_belief(message.belief)

    def enter_frame(self, frame: str) -> None:
        """Give no more of the peers' last positions, which are in the old frame."""
        self.frame = frame
        if not self.ranges_across_frames:
            self.times[:] = -np.inf

    def split(self, ranges: Records) -> tuple[Records, Records]:
        """Return the ranges that a filter may use, and those to peers that may be anywhere."""
        if Fixity.FREE not in self._fixities:  # as is usual, and far quicker to see
            return ranges, ranges[:0]
        is_free = self.fixities[ranges["link"]] == Fixity.FREE.value
        return ranges[~is_free], ranges[is_free]

    def next_echo(self) -> tuple[int, float]:
        """Each peer's life and lag in turn."""
        self._echoes = self._echoes or sorted(self.peers, key=self.links.__getitem__)
        peer = self.peers.get(self._echoes.pop()) if self._echoes else None
        return (peer.life, peer.clock.lag) if peer else (-1, 0.0)

    def placed(self, t: float) -> dict[str, Neighbour]:
        """The agents that have lately said where they are."""
        found = {}
        for name, peer in self.peers.items():
            if (age := t - self.times[peer.link].item()) < STALE and peer.frame == self.frame:
                position, velocity, root, _, _ = self.beliefs[peer.link].tolist()
                lower = np.zeros((3, 3))
                lower[_LOWER] = root
                found[name] = Neighbour(
                    position + age * velocity, velocity.astype(float), lower @ lower.T, max(age, 0.0)
                )
        return found

    def heard_since(self, t: float) -> list[str]:
        return [name for name, peer in self.peers.items() if peer.heard > t]

    def _admit(self, name: str, now: float) -> Peer:
        if len(self.peers) >= FEW_PEERS and now >= self._next_forgetting:
            self._forget(now)
        if name not in self.links:
            if len(self.links) == MAX_LINKS:
                raise Refused("messages_too_many_peers")
            link = self.links[name] = self._free_links.pop() if self._free_links else len(self.links)
            self.tags[link], self.times[link] = tag(name), -np.inf
        peer = self.peers[name] = Peer(self.links[name])
        return peer

    def _forget(self, now: float) -> None:
        for name in [name for name, peer in self.peers.items() if now - peer.heard >= FORGET]:
            if self.peers.pop(name).link >= self.anchors:
                self._free_links.append(self.links.pop(name))
        self._next_forgetting = min((peer.heard for peer in self.peers.values()), default=now) + FORGET
