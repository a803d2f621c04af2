"""Finds how far a connection to a peer gets. An ordinary SUB fails in silence, whatever the cause."""

import asyncio
import contextlib
from enum import Enum, auto

import zmq
import zmq.asyncio
from zmq.utils.monitor import parse_monitor_message

from covey.bus.curve import Keys
from covey.bus.transport import MAX_FRAME_BYTES

# The start of a ZMTP 3 greeting. The peer answers with its own, which names its security mechanism.
_GREETING = b"\xff" + bytes(8) + b"\x7f\x03"
_MECHANISM = slice(12, 32)


class Failure(Enum):
    """Why a connection gave no message."""

    NOT_ZEROMQ = auto()
    PEER_IS_PLAIN = auto()
    PEER_WANTS_KEYS = auto()
    OUR_KEY_IS_UNLISTED = auto()
    PEER_HAS_ANOTHER_KEY = auto()
    SILENT = auto()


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
