"""Finds how far a connection to a peer gets. An ordinary SUB fails in silence, whatever the cause."""

import asyncio
import contextlib
from enum import Enum

import zmq
import zmq.asyncio
from zmq.utils.monitor import parse_monitor_message

from covey.bus.curve import Keys
from covey.bus.transport import MAX_FRAME_BYTES

# The start of a ZMTP 3 greeting. The peer answers with its own, which names its security mechanism.
_GREETING = b"\xff" + bytes(8) + b"\x7f\x03"
_MECHANISM = slice(12, 32)

SAME_BUNDLES = "install bundles that covey deploy made from one folder of keys on both"


class Failure(Enum):
    """Why a connection gave no message, as words that follow the peer's name."""

    NOT_ZEROMQ = "is answered by another program"
    PEER_IS_PLAIN = "has encryption off, and this node has it on"
    PEER_WANTS_KEYS = "wants a key, and this node has encryption off"
    OUR_KEY_IS_UNLISTED = "refuses this node's key, which is revoked or not on its list"
    PEER_HAS_ANOTHER_KEY = "has a wrong key: not the one that is listed here"
    SILENT = "is connected, but silent"

    @property
    def is_of_keys(self) -> bool:
        return self not in (Failure.NOT_ZEROMQ, Failure.SILENT)

    @property
    def fix(self) -> str:
        if self is Failure.NOT_ZEROMQ:
            return "check the address, or choose another port"
        return "read its log" if self is Failure.SILENT else SAME_BUNDLES


async def probe_connection(host: str, port: int, peer: str, keys: Keys | None, timeout: float) -> bytes | Failure:
    """Return the peer's next message, or why none came. Raises OSError if no TCP connection can be made."""
    mechanism = await _mechanism(host, port, timeout)
    if mechanism not in (b"CURVE", b"NULL"):
        return Failure.NOT_ZEROMQ
    if (mechanism == b"CURVE") != (keys is not None):
        return Failure.PEER_IS_PLAIN if keys else Failure.PEER_WANTS_KEYS

    context = zmq.asyncio.Context()
    try:
        socket = context.socket(zmq.SUB)
        socket.maxmsgsize, socket.ipv6 = MAX_FRAME_BYTES, ":" in host
        socket.subscribe(b"")
        if keys:
            keys.call(socket, peer)
        monitor = socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED
            | zmq.EVENT_HANDSHAKE_FAILED_AUTH
            | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
            | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        )
        socket.connect(f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}")
        async with asyncio.timeout(timeout):
            event = parse_monitor_message(await monitor.recv_multipart())["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                return await socket.recv()
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            return Failure.OUR_KEY_IS_UNLISTED
        # A peer that cannot open our first message, which is sealed to its key, hangs up without a word.
        return Failure.PEER_HAS_ANOTHER_KEY if keys else Failure.NOT_ZEROMQ
    except TimeoutError:
        return Failure.SILENT
    finally:
        context.destroy(linger=0)


async def _mechanism(host: str, port: int, timeout: float) -> bytes:
    reader, writer = await asyncio.wait_for(asyncio.open_connection(host, port), timeout)
    with contextlib.closing(writer):
        writer.write(_GREETING)
        try:
            greeting = await asyncio.wait_for(reader.readexactly(_MECHANISM.stop), timeout)
        except (asyncio.IncompleteReadError, OSError):
            return b""
    return greeting[_MECHANISM].rstrip(b"\0")
