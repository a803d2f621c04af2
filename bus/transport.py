"""ZeroMQ PUB and SUB on an asyncio loop, with no broker.

ZeroMQ's own heartbeats stay off: they can abort a process whose queue is full. A SUB does not notice a dead link
either, so `Subscriptions` watches each peer's silence and connects again.
"""

import asyncio
from collections.abc import Callable

import zmq

from covey.bus import curve, envelope

ANY_LOOPBACK_PORT = "tcp://127.0.0.1:*"
MAX_QUEUED = 256  # messages per peer, on each side
MAX_PER_TURN = 64  # messages read before other tasks get the loop
SILENCE = 3.0  # s
CONNECTING = 1000  # ms for one try; left alone, TCP backs off, and is slow to find that a partition has healed
RECONNECTING = 1000  # ms between tries, at the most, where nothing listens
GIVING_UP = 10  # s after which a connection that carries nothing is closed

# A frame over this limit makes ZeroMQ drop the connection, uncounted. Smaller oversize frames reach the node's count.
MAX_FRAME_BYTES = 16 * envelope.MAX_BYTES

Context = curve.Context

_EVENTS, _POLLIN, _NOBLOCK = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.NOBLOCK)  # pyzmq's enums are slow


class _Socket:
    def __init__(self, context: Context, kind: int) -> None:
        self._socket = context.socket(kind)
        self._socket.linger = 0
        self._socket.hwm = MAX_QUEUED
        self._socket.maxmsgsize = MAX_FRAME_BYTES
        self._socket.connect_timeout, self._socket.reconnect_ivl_max = CONNECTING, RECONNECTING
        self._socket.handshake_ivl = self._socket.tcp_maxrt = 1000 * GIVING_UP
        self._socket.tcp_keepalive, self._socket.tcp_keepalive_idle = 1, GIVING_UP
        self._socket.tcp_keepalive_intvl = 1

    def bind(self, endpoint: str) -> str:
        """Returns the endpoint with its port filled in."""
        self._socket.ipv6 = "[" in endpoint
        self._socket.bind(endpoint)
        return self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def connect(self, endpoint: str) -> None:
        self._socket.ipv6 = "[" in endpoint
        self._socket.connect(endpoint)

    def close(self, linger: float = 0.0) -> None:
        """What is still unsent gets `linger` seconds."""
        self._socket.close(round(1000 * linger))


class Publisher(_Socket):
    def __init__(self, context: Context, keys: curve.Keys | None = None) -> None:
        super().__init__(context, zmq.PUB)
        if keys:
            keys.serve(self._socket)

    def send(self, data: bytes) -> None:
        self._socket.send(data, _NOBLOCK)


class _Reader(_Socket):
    """Calls `deliver` with each frame. A reader on the descriptor costs half of what awaiting each frame does."""

    def __init__(self, context: Context, kind: int, deliver: Callable[[bytes], None]) -> None:
        super().__init__(context, kind)
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket.fileno(), self._drain)
        self._loop.call_soon(self._drain)
        self.last_heard = self._loop.time()

    def send(self, data: bytes) -> None:
        self._socket.send(data, _NOBLOCK)
        if self._socket.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
            self._loop.call_soon(self._drain)  # sending may have used up the descriptor's edge

    def _drain(self) -> None:
        """The descriptor signals edges, so it stays quiet until the socket has been seen empty."""
        for _ in range(MAX_PER_TURN):
            if self._socket.closed:
                return
            try:  # asking first would cost as much again, and there nearly always is a frame
                data = self._socket.recv(_NOBLOCK)
            except zmq.Again:
                return
            self.last_heard = self._loop.time()
            self._deliver(data)
            if self._socket.closed or not self._socket.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
                return
        self._loop.call_soon(self._drain)

    def close(self, linger: float = 0.0) -> None:
        self._loop.remove_reader(self._socket.fileno())
        super().close(linger)


class TwoWayPublisher(_Reader):
    """A publisher that also hears what its subscribers send upstream, their subscriptions among it."""

    def __init__(self, context: Context, deliver: Callable[[bytes], None], keys: curve.Keys | None = None) -> None:
        super().__init__(context, zmq.XPUB, deliver)
        if keys:
            keys.serve(self._socket)


class Subscriber(_Reader):
    """Subscribes to everything. Only a `two_way` one can send."""

    def __init__(self, context: Context, deliver: Callable[[bytes], None], two_way: bool = False) -> None:
        super().__init__(context, zmq.XSUB if two_way else zmq.SUB, deliver)
        if two_way:
            self.send(b"\x01")
        else:
            self._socket.subscribe(b"")

    def expect(self, peer: str, keys: curve.Keys) -> None:
        """Before it connects: take nothing but what this peer's key vouches for."""
        keys.call(self._socket, peer)


class Subscriptions:
    """One SUB per peer, so that it is known whose link each message came by."""

    def __init__(
        self,
        context: Context,
        deliver: Callable[[str, bytes], None],
        silence: float = SILENCE,
        keys: curve.Keys | None = None,
        two_way: bool = False,
    ) -> None:
        self._two_way = two_way
        self._context, self._deliver, self._silence, self._keys = context, deliver, silence, keys
        self._peers: dict[str, tuple[str, Subscriber]] = {}

    def follow(self, peer: str, endpoint: str | None) -> None:
        """Listen to `peer` at `endpoint` from now on; None stops listening."""
        if peer in self._peers:
            self._peers.pop(peer)[1].close()
        if endpoint is not None and (not self._keys or self._keys.key_of(peer)):
            subscriber = Subscriber(self._context, lambda data: self._deliver(peer, data), self._two_way)
            if self._keys:
                subscriber.expect(peer, self._keys)
            subscriber.connect(endpoint)
            self._peers[peer] = (endpoint, subscriber)

    def endpoint_of(self, peer: str) -> str | None:
        return self._peers[peer][0] if peer in self._peers else None

    def send_upstream(self, data: bytes) -> None:
        for _, subscriber in self._peers.values():
            subscriber.send(data)

    async def watch(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await asyncio.sleep(self._silence / 3)
            for peer, (endpoint, subscriber) in list(self._peers.items()):
                if loop.time() - subscriber.last_heard > self._silence:
                    self.follow(peer, endpoint)

    def close(self) -> None:
        for peer in list(self._peers):
            self.follow(peer, None)
