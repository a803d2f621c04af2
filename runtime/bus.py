"""One holder's end of the bus: ZeroMQ, the datagram lane beside it, and the choice between them for each peer.

It needs no node. A laptop joins as a *guest*, which listens on no fixed port, and sends nothing but control frames.
"""

import asyncio
import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import structlog
import zmq

from covey.bus.connection_probe import SAME_BUNDLES, Failure, probe_connection
from covey.bus.curve import Gate, Keys
from covey.bus.datagrams.lane import Lane
from covey.bus.datagrams.link import HostAndPort, Link
from covey.bus.datagrams.sockets import Sockets, lane_port
from covey.bus.envelope import Refused, unseal
from covey.bus.identity import Trust
from covey.bus.settings import Datagrams
from covey.bus.transport import SILENCE, Context, Subscriptions, TwoWayPublisher
from covey.runtime.addresses import Address
from covey.runtime.dialler import PATIENCE, Dialler, Peer
from covey.runtime.discovery import Discovery
from covey.runtime.peers import keep_resolving

CONTROL = b"\x93\x02"  # opens a control frame, which is no envelope
HOLD = 10.0  # s for which `auto` stays on the lane after a stall or a loss
REVIEW_PERIOD = 0.2  # s
MAX_PROBE_PERIOD, PROBE_TIMEOUT = 60.0, 4.0  # s
MAX_PROBES = 16  # at once


@dataclass(frozen=True)
class BusWiring:
    """How one holder joins the bus. By default it takes any loopback port, with no keys and no lane."""

    address: Address | None = Address("127.0.0.1", 0)  # noqa: RUF009
    """Its own. A guest has none."""
    peers: Mapping[str, Address] = field(default_factory=dict)
    keys: Keys | None = None
    trust: Trust | None = None
    """The lane's keys. Without them there is no lane."""
    datagrams: Datagrams = "auto"

    @property
    def host_to_bind(self) -> str:
        if self.address:
            return self.address.host_to_bind
        hosts = [address.host_to_bind for address in self.peers.values()]
        return next((host for host in ("0.0.0.0", "::") if host in hosts), next(iter(hosts), "127.0.0.1"))


class Bus:
    """Publishes a holder's messages, and calls `deliver` once with each of a peer's, by whichever lane came first."""

    def __init__(self, context: Context, wiring: BusWiring, deliver: Callable[[str, bytes], None]) -> None:
        """Bind the sockets, or raise ZMQError. It needs a running loop."""
        self.wiring, self._context, self._deliver = wiring, context, deliver
        # A guest's terminal is its command's own.
        self._log = structlog.get_logger() if wiring.address else structlog.wrap_logger(structlog.ReturnLogger())
        self.on_control: Callable[[bytes], None] = lambda _: None
        """Is called at once with each control frame, by any path, and so maybe twice."""
        self.peers: dict[str, Peer] = {}
        self.refusals: dict[str, Failure] = {}
        """Why no message comes from a peer that answers at its address."""
        self.lane: Lane | None = None
        self.endpoint = ""
        self._sockets: Sockets | None = None
        self._discovery: Discovery | None = None
        self._publisher: TwoWayPublisher | None = None
        self._lanes_logged: dict[str, str] = {}
        self._said_alone = False
        self._began, self._probes = time.monotonic(), 0
        self._certificates = dict(wiring.trust.verifier.certificates) if wiring.trust else {}
        self._gate = Gate(context, wiring.keys) if wiring.keys and wiring.address else None
        self._subscriptions = Subscriptions(context, self._take_tcp, keys=wiring.keys, two_way=not wiring.address)
        if wiring.trust:
            wiring.trust.verifier.watchers.append(self._review_certificate)
        try:
            if wiring.address:
                self._bind(wiring.address.to_bind)
        except zmq.ZMQError:
            self.close()
            raise
        if wiring.trust and wiring.datagrams != "never":
            self._open_lane(wiring.trust)
        self._dialler = Dialler(self._began, wiring.datagrams if self.lane else "never", is_guest=not wiring.address)

    async def run(self) -> None:
        """Find and follow peers until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._subscriptions.watch())
            for name, address in self.wiring.peers.items():
                if address.host:
                    is_heard = partial(self._is_heard, name)
                    tasks.create_task(keep_resolving(name, address, is_heard, partial(self._list, name), self._log))
            next_review = -math.inf
            while self.lane or self.wiring.peers or self.wiring.keys:
                await asyncio.sleep(0)  # so that an address that needs no look-up is known at the first review
                now = time.monotonic()
                if self.lane and self._discovery:
                    self._discovery.tick(now)
                    self.lane.tick(now)
                if now >= next_review:
                    next_review = now + REVIEW_PERIOD
                    self._review(now, tasks)
                await asyncio.sleep(self.lane.tick_period if self.lane else REVIEW_PERIOD)

    def follow(self, peer: str, endpoint: str | None) -> None:
        """Listen to a peer that the wiring does not list, at this TCP endpoint; None stops that."""
        if self.lane and endpoint:
            self._list(peer, Address.parse(endpoint))
        else:
            self.peers.pop(peer, None)
            self._subscriptions.follow(peer, endpoint)

    def publish(self, messages: Sequence[bytes]) -> None:
        """Send the envelopes of one step."""
        if self._publisher:
            for message in messages:
                self._publisher.send(message)
        if self.lane and messages:
            self.lane.publish(time.monotonic(), messages)

    def send_control(self, frame: bytes) -> None:
        """Send a control frame at once, by every path there is."""
        if self._publisher:
            self._publisher.send(frame)
        if not self.wiring.address:
            self._subscriptions.send_upstream(frame)
        if self.lane:
            self.lane.send_control(frame)

    def heard(self) -> list[str]:
        """Return the nodes from which something has lately come."""
        return [name for name in self.peers if self._is_heard(name)]

    def hears_only_strangers(self) -> bool:
        """Return whether no peer has been heard after a fair wait, though beacons under another fleet key have."""
        if not self.lane or not self.lane.counters["datagrams_unlisted"] or time.monotonic() - self._began < SILENCE:
            return False
        return all(peer.heard == -math.inf for peer in self.peers.values())

    def counters(self) -> Counter[str]:
        counters = Counter(keys_refused=self._gate.refused if self._gate else 0)
        return counters + self.lane.counters + self._sockets.counters if self.lane and self._sockets else counters

    def close(self) -> None:
        if self.wiring.trust:
            with contextlib.suppress(ValueError):
                self.wiring.trust.verifier.watchers.remove(self._review_certificate)
        for closable in (self._sockets, self._subscriptions, self._publisher, self._gate):
            if closable:
                closable.close()
        self._publisher = self._gate = None

    def _bind(self, endpoint: str) -> None:
        publisher = TwoWayPublisher(self._context, self._take_control, self.wiring.keys)
        try:
            self.endpoint, self._publisher = publisher.bind(endpoint), publisher
        except zmq.ZMQError:
            publisher.close()
            raise

    def _open_lane(self, trust: Trust) -> None:
        port = int(self.endpoint.rpartition(":")[2] or 0)
        try:
            self._sockets = Sockets(self.wiring.host_to_bind, lane_port(port), self._take_datagram)
        except OSError as error:
            self._log.warning("there is no UDP, so ZeroMQ carries everything", cause=error.strerror)
            return
        if port and self._sockets.port != lane_port(port):
            self._log.warning("the lane's UDP port is taken", taken=lane_port(port), instead=self._sockets.port)
        always = self.wiring.datagrams == "always"
        self.lane = Lane(trust, port, self._sockets, self._take_from_lane, self._wants, always)
        self.lane.on_control = self._take_control
        stated = [*self.wiring.peers.values(), *filter(None, [self.wiring.address])]
        self._discovery = Discovery(self._began, self.lane, self._sockets, self.peers, stated, is_guest=not port)

    def _peer(self, name: str) -> Peer:
        return self.peers.get(name) or self.peers.setdefault(name, Peer())

    def _is_heard(self, name: str) -> bool:
        return name in self.peers and time.monotonic() - self.peers[name].heard < SILENCE

    def _list(self, name: str, address: Address) -> None:
        if (peer := self._peer(name)).listed != address:
            peer.listed, peer.address, peer.is_prompted = address, address, True

    def _take_datagram(self, datagram: bytes, address: HostAndPort) -> None:
        if self.lane:
            self.lane.receive(time.monotonic(), datagram, address)

    def _take_control(self, data: bytes) -> None:
        if data.startswith(CONTROL):
            self.on_control(data)

    def _take_tcp(self, name: str, data: bytes) -> None:
        if data.startswith(CONTROL):
            self.on_control(data)
            return
        if peer := self.peers.get(name):
            life, stamp = _life_and_stamp(data)
            peer.tcp.note(time.monotonic(), stamp)
            if self.lane and not peer.first_copy.by_tcp(data, life, stamp):
                return
        self._deliver(name, data)

    def _take_from_lane(self, name: str, data: bytes) -> None:
        peer = self._peer(name)
        peer.lane_carried = time.monotonic()
        if peer.first_copy.by_datagram(data, *_life_and_stamp(data)):
            self._deliver(name, data)

    def _wants(self, link: Link) -> bool:
        if not link.port:
            return False
        if self.wiring.datagrams == "always":
            return True
        now = time.monotonic()
        return now - max(self._peer(link.name).tcp.last_stall(now), link.unicast.last_gap) < HOLD

    def _review(self, now: float, tasks: asyncio.TaskGroup) -> None:
        if self.wiring.address and not self._publisher:
            with contextlib.suppress(zmq.ZMQError):  # the socket before it has not let go of the port yet
                self._bind(self.endpoint)
        if self.lane:
            self._log_lanes(self.lane)
        for name, peer in list(self.peers.items()):
            if self._gate and peer.admitted != (admitted := self._gate.admitted.get(name, 0)):
                peer.admitted, peer.is_prompted = admitted, True  # it has subscribed to us, so it is there
            if not peer.listed and now - max(peer.heard, peer.beacon_heard, peer.lane_carried) > PATIENCE:
                self._forget(name)
        chosen = self._dialler.choose(now, self.peers.values())
        for (name, peer), address in zip(self.peers.items(), chosen, strict=True):
            endpoint = address.endpoint if address else None
            if endpoint != self._subscriptions.endpoint_of(name):
                self._subscriptions.follow(name, endpoint)
            if now - peer.heard < SILENCE:
                self.refusals.pop(name, None)
            if now - peer.heard < SILENCE or not address:
                peer.next_probe = max(peer.next_probe, now + 1.0)
            elif now >= max(peer.next_probe, self._began + 1.0) and self.wiring.peers and self._probes < MAX_PROBES:
                peer.probe_period = min(2 * peer.probe_period, MAX_PROBE_PERIOD)
                peer.next_probe, self._probes = now + peer.probe_period, self._probes + 1
                tasks.create_task(self._probe(name, address))

    def _log_lanes(self, lane: Lane) -> None:
        for link in lane.links.values():
            if link.port and link.ours:
                used = link.ours.lane(self.wiring.datagrams)
                if self._lanes_logged.get(link.name) != used:
                    self._lanes_logged[link.name] = used
                    self._log.info("lane", link=link.name, lane=used, loss=round(link.ours.loss, 2))
        if not self._said_alone and self.hears_only_strangers():
            self._said_alone = True
            cause = "no peer is heard, but there are beacons that this holder's fleet key did not sign"
            self._log.error("key refused", cause=cause, fix=SAME_BUNDLES)

    async def _probe(self, name: str, address: Address) -> None:
        """Find why a peer is silent, and say so if keys are the cause."""
        try:
            found = await probe_connection(*address, name, self.wiring.keys, PROBE_TIMEOUT)
        except (OSError, KeyError, zmq.ZMQError):
            return
        finally:
            self._probes -= 1
        if (
            isinstance(found, Failure)
            and found.is_of_keys
            and not self._is_heard(name)
            and self.refusals.get(name) != found
        ):
            self.refusals[name] = found
            self._log.error("key refused", by=name, cause=f"{name} at {address} {found.value}", fix=found.fix)

    def _forget(self, name: str) -> None:
        self._subscriptions.follow(name, None)
        self.peers.pop(name, None)
        self._lanes_logged.pop(name, None)

    def _review_certificate(self, name: str) -> None:
        """Cut a holder off when its certificate is revoked or replaced."""
        assert self.wiring.trust
        before, certificates = self._certificates.get(name), self.wiring.trust.verifier.certificates
        self._certificates = dict(certificates)
        if before is None or before == certificates.get(name):
            return
        if name == self.wiring.trust.identity.name:
            self._log.error("key refused", cause="this holder's key has been revoked", fix="install its new bundle")
        # The verifier may be calling from within a delivery, whose socket must outlast that call.
        asyncio.get_running_loop().call_soon(self._cut_off, name)

    def _cut_off(self, name: str) -> None:
        self._subscriptions.follow(name, None)
        if self.lane:
            self.lane.renew()
        if self._publisher and self._gate and self._gate.admitted.pop(name, 0):
            self._publisher.close()  # ZeroMQ cannot close one subscriber's connection; the others come back
            self._publisher = None


def _life_and_stamp(data: bytes) -> tuple[int, float]:
    """A damaged message goes on to the node, which counts it."""
    try:
        envelope = unseal(data)
    except Refused:
        return -1, math.inf
    return envelope.life, envelope.time
