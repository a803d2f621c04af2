"""The newest navigation message of each peer, and each anchor's surveyed place."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from covey.agents.navigation_message import BEACON, ERROR_UNIT, LOWER, Navigation
from covey.agents.settings import Point
from covey.bus.envelope import Envelope, Refused
from covey.bus.peer_clock import PeerClock
from covey.fusion.kernels import Array, Indices
from covey.fusion.model import MOST_LINKS

STALE = 3.0  # s between a range and the message that places its peer
FORGET = 60.0  # s of silence, after which a peer's place in a full table is given to another


@dataclass(slots=True)
class Neighbour:
    link: int
    life: int = -1
    sequence: int = -1
    heard: float = -np.inf
    clock: PeerClock = field(default_factory=PeerClock)
    past_lives: deque[int] = field(default_factory=lambda: deque(maxlen=4))


class Neighbours:
    def __init__(self, anchors: dict[str, Point], frame: str, own_life: int) -> None:
        self.anchors = len(anchors)
        self.known = {name: Neighbour(link) for link, name in enumerate(anchors)}
        self._frame, self._own_life = frame, own_life
        self._echoes: list[str] = []

        self._raw = bytearray(MOST_LINKS * BEACON.itemsize)
        self._beacons = np.frombuffer(self._raw, BEACON)
        self._beacons["position"][: len(anchors)] = np.reshape(list(anchors.values()), (-1, 3))
        self._times = np.full(MOST_LINKS, -np.inf)

    def take(self, arrival: float, envelope: Envelope, message: Navigation) -> tuple[int, float]:
        """Returns the sender's link, and the message's time on our clock."""
        peer = self.known.get(envelope.source) or self._admit(envelope.source, arrival)
        if envelope.life != peer.life:
            if envelope.life in peer.past_lives:
                raise Refused("messages_stale")
            peer.past_lives.append(peer.life)
            peer.life, peer.sequence, peer.clock = envelope.life, -1, PeerClock()

        peer.heard = arrival
        peer.clock.heard(arrival, envelope.time)
        if message.echo_life == self._own_life:
            peer.clock.echoed(message.echo_lag)
        if message.frame != self._frame:
            raise Refused("messages_other_frame")

        t = peer.clock.to_ours(envelope.time)
        if envelope.sequence > peer.sequence and peer.link >= self.anchors:
            peer.sequence = envelope.sequence
            self._raw[peer.link * BEACON.itemsize : (peer.link + 1) * BEACON.itemsize] = message.beacon
            self._times[peer.link] = t
        return peer.link, t

    def next_echo(self) -> tuple[int, float]:
        """Each peer's life and lag in turn."""
        self._echoes = self._echoes or [name for name, peer in self.known.items() if peer.life >= 0]
        peer = self.known.get(self._echoes.pop()) if self._echoes else None
        return (peer.life, peer.clock.lag) if peer else (-1, 0.0)

    def heard_since(self, t: float) -> list[str]:
        return [name for name, peer in self.known.items() if peer.heard > t]

    def staleness(self, link: Indices, times: Array) -> Array:
        """Seconds from each peer's message to a time; infinite for a peer that has sent none."""
        return np.where(link < self.anchors, 0.0, times - self._times[link])

    def at(self, link: Indices, staleness: Array) -> tuple[Array, Array, Array, Array]:
        """Each peer's place that long after its message, and its root, errors and memory."""
        beacons = self._beacons.take(link)
        root = np.zeros((len(link), 3, 3))
        root[:, LOWER[0], LOWER[1]] = beacons["root"]
        place = beacons["position"] + staleness[:, None] * beacons["velocity"]
        return place, root, beacons["errors"] * ERROR_UNIT, beacons["memory"].astype(float)

    def _admit(self, name: str, now: float) -> Neighbour:
        link = len(self.known)
        if link == MOST_LINKS:
            movable = (name for name, peer in self.known.items() if peer.link >= self.anchors)
            quietest = min(movable, key=lambda name: self.known[name].heard)
            if now - self.known[quietest].heard < FORGET:
                raise Refused("messages_too_many_peers")
            link = self.known.pop(quietest).link
            self._times[link] = -np.inf
        self.known[name] = Neighbour(link)
        return self.known[name]
