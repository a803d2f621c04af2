"""The lane's UDP sockets on an asyncio loop, and the networks on which it may broadcast."""

import asyncio
import contextlib
import fcntl
import ipaddress
import socket
import struct
from collections import Counter
from collections.abc import Callable, Collection

from covey.bus.datagrams.link import HostAndPort
from covey.bus.datagrams.session import MAX_DATAGRAM

BEACON_PORT = 7299
PORT_OFFSET = 100
MAX_PER_TURN = 64  # datagrams read before other tasks get the loop
BUFFER_BYTES = 2**20  # asked of the kernel, which may give less
HEADER_BYTES = {socket.AF_INET: 28, socket.AF_INET6: 48}  # of IP and UDP

# Linux's netdevice(7)
_GET_FLAGS, _GET_ADDRESS, _GET_NETMASK = 0x8913, 0x8915, 0x891B
_UP_AND_BROADCAST = 0x1 | 0x2


def lane_port(tcp_port: int) -> int:
    """Return a node's UDP port. It is not the TCP port's number, for ROS 2 uses UDP ports from 7400 up."""
    return tcp_port - PORT_OFFSET if tcp_port >= 1024 + PORT_OFFSET else tcp_port


def local_networks() -> list[ipaddress.IPv4Network]:
    """Return the IPv4 network of each interface that is up and can broadcast."""
    networks = []
    with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as asking:
        for _, name in socket.if_nameindex():
            request = struct.pack("40s", name.encode(errors="surrogateescape"))
            with contextlib.suppress(OSError, ValueError):  # it has no address, or has just gone
                flags, address, mask = (
                    fcntl.ioctl(asking, code, request) for code in (_GET_FLAGS, _GET_ADDRESS, _GET_NETMASK)
                )
                network = ipaddress.IPv4Network((address[20:24], socket.inet_ntoa(mask[20:24])), strict=False)
                if struct.unpack_from("H", flags, 16)[0] & _UP_AND_BROADCAST == _UP_AND_BROADCAST:
                    networks += [network] * (network.prefixlen < 31)
    return list(dict.fromkeys(networks))


class Sockets:
    """One socket for all that a holder sends and for what is sent to it, and a shared one for broadcasts.

    On a loopback host it binds that alone, and so nothing can leave the machine.
    """

    def __init__(self, host: str, port: int, deliver: Callable[[bytes, HostAndPort], None]) -> None:
        """Raise OSError if there is no UDP. If `port` is taken, it takes any other, which its beacons then show."""
        self._deliver, self._loop = deliver, asyncio.get_running_loop()
        self._family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._closing = contextlib.ExitStack()
        self._networks: list[ipaddress.IPv4Network] = []
        self._broadcast_addresses: dict[str, str | None] = {}
        self.counters: Counter[str] = Counter()
        try:
            self._socket = self._open(host, port)
        except OSError:
            self._socket = self._open(host, 0)
        self.port: int = self._socket.getsockname()[1]
        self._may_broadcast = host == "0.0.0.0"
        self._hears_broadcasts = False

    def choose_networks(self, hosts: Collection[str] | None) -> None:
        """Broadcast from now on in the local networks that hold one of these hosts; with None, in all."""
        if not self._may_broadcast:
            return
        self._networks, self._broadcast_addresses = local_networks(), {}
        if hosts is not None:
            holding = set(map(self._broadcast_address, hosts))
            self._networks = [network for network in self._networks if str(network.broadcast_address) in holding]
        if self._networks and not self._hears_broadcasts:
            with contextlib.suppress(OSError):  # its peers then send to it by unicast
                self._open("0.0.0.0", BEACON_PORT, shared=True)
                self._hears_broadcasts = True

    def send(self, datagram: bytes, address: HostAndPort) -> None:
        try:
            self._socket.sendto(datagram, address)
        except OSError:  # no route, a firewall or a full queue: to the lane, all are loss
            self.counters["datagrams_unsent"] += 1
        else:
            self.counters["datagrams_sent"] += 1
            self.counters["datagram_bytes_sent"] += len(datagram) + HEADER_BYTES[self._family]

    def broadcast(self, datagram: bytes, toward: Collection[str] | None = None) -> None:
        wanted = None if toward is None else set(map(self._broadcast_address, toward))
        for address in (str(network.broadcast_address) for network in self._networks):
            if wanted is None or address in wanted:
                self.send(datagram, (address, BEACON_PORT))

    def close(self) -> None:
        self._closing.close()

    def _broadcast_address(self, host: str) -> str | None:
        if self._networks and host not in self._broadcast_addresses:
            holding = (network for network in self._networks if ipaddress.ip_address(host) in network)
            self._broadcast_addresses[host] = next((str(network.broadcast_address) for network in holding), None)
        return self._broadcast_addresses.get(host)

    def _open(self, host: str, port: int, shared: bool = False) -> socket.socket:
        with contextlib.ExitStack() as closing:
            opened = closing.enter_context(socket.socket(self._family, socket.SOCK_DGRAM))
            opened.setblocking(False)
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR if shared else socket.SO_BROADCAST, 1)
            for buffer in (socket.SO_RCVBUF, socket.SO_SNDBUF):
                opened.setsockopt(socket.SOL_SOCKET, buffer, BUFFER_BYTES)
            opened.bind((host, port))
            self._loop.add_reader(opened.fileno(), self._drain, opened)
            closing.callback(self._loop.remove_reader, opened.fileno())
            self._closing.push(closing.pop_all())
        return opened

    def _drain(self, readable: socket.socket) -> None:
        for _ in range(MAX_PER_TURN):
            try:
                datagram, address = readable.recvfrom(MAX_DATAGRAM + 1)
            except OSError:
                return
            self._deliver(datagram, address[:2])
