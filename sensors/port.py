"""One opening of a serial port: what arrives is decoded, and a handshake can talk meanwhile."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Callable, Sequence

import serialx

from covey.sensors.checked_decoding import decoded
from covey.sensors.codec import LISTEN, Codec, HandshakeError, Reading
from covey.sensors.protocols import blamed

MAX_READ = 4096  # bytes, all that a tty hands over at once. serialx would have 256 KiB mapped for each read
MAX_HEARD = 8192  # bytes in which a reply is looked for
MAX_UNSENT = 4096  # bytes that wait for a device which reads nothing

PortError = (OSError, serialx.SerialException)

Take = Callable[[Sequence[Reading], bytes], None]
"""It is called with the readings of one read, and its bytes."""


class Port(asyncio.Protocol):
    """An open serial port. It decodes what arrives, and serves the codec's handshake as its `Line`."""

    def __init__(self, path: str, codec: Codec, take: Take) -> None:
        self._path, self._codec, self._take = path, codec, take
        self._identity = _identity(path)
        self._transport: asyncio.Transport | None = None
        self._failure: Exception | None = None
        self._failed, self._arrived = asyncio.Event(), asyncio.Event()
        self._heard: bytes | None = None
        self._reads_with_samples = 0
        self._has_greeted = False

    @classmethod
    @contextlib.asynccontextmanager
    async def opened(cls, path: str, baud: int, codec: Codec, take: Take) -> AsyncIterator["Port"]:
        """Open the port for the length of the block. Raises one of `PortError` if it cannot be opened."""
        port, dtr = cls(path, codec, take), serialx.PinState.HIGH if codec.dtr else serialx.PinState.LOW
        on_close = serialx.PinState.UNDEFINED if codec.dtr_stops_it else serialx.PinState.LOW
        try:
            transport, _ = await serialx.create_serial_connection(
                asyncio.get_running_loop(),
                lambda: port,
                path,
                baudrate=baud,
                dtr_on_open=dtr,
                dtr_on_close=on_close,
                rts_on_close=on_close,
            )
        except (ValueError, OverflowError) as error:
            raise OSError(f"cannot be opened at {baud} baud: {error}") from None
        transport.max_size = MAX_READ  # type: ignore[attr-defined]
        port._transport = transport
        try:
            yield port
        finally:
            try:
                if port._has_greeted:
                    port.send(codec.farewell)
                    if codec.dtr_stops_it and not transport.is_closing():
                        with contextlib.suppress(*PortError):
                            await transport.set_modem_pins(dtr=True)
            finally:
                transport.abort()
            with contextlib.suppress(*PortError):
                await transport.wait_closed()

    async def until_failure(self) -> None:
        """Wait, and raise one of `PortError` when the device goes, or ProtocolError for a bug in its codec."""
        await self._failed.wait()
        assert self._failure is not None
        raise self._failure

    def fail(self, error: Exception) -> None:
        self._failure = self._failure or error
        self._failed.set()

    def is_replaced(self) -> bool:
        """Return whether the path now leads elsewhere or nowhere. Some adapters are unplugged without an error."""
        return _identity(self._path) != self._identity

    async def greet(self) -> str | None:
        """Run the codec's handshake. Returns what went wrong, if anything."""
        self._has_greeted = True
        try:
            await self._codec.start(self)
        except HandshakeError as error:
            return str(error)
        except Exception as error:
            self.fail(blamed(type(self._codec), error))
        return None

    def send(self, data: bytes) -> None:
        transport = self._transport
        if transport and not transport.is_closing() and transport.get_write_buffer_size() < MAX_UNSENT:
            with contextlib.suppress(*PortError):  # the reader is told as well
                transport.write(data)

    async def pause(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def gives_samples(self, within: float = LISTEN) -> bool:
        before = self._reads_with_samples
        return await self._holds(lambda: self._reads_with_samples > before, within)

    async def ask(self, request: bytes, reply: bytes | Callable[[], bool], within: float = 0.5) -> None:
        self._heard = b""
        self.send(request)
        try:
            if not await self._holds(reply if callable(reply) else lambda: reply in (self._heard or b""), within):
                raise HandshakeError(f"it did not answer {request.hex(' ')[:60]}")
        finally:
            self._heard = None

    def data_received(self, data: bytes) -> None:
        if self._failure:
            return
        if self._heard is not None:
            self._heard = self._heard[-MAX_HEARD:] + data
        self._arrived.set()
        try:
            readings = decoded(self._codec, data)
            self._reads_with_samples += any(reading.sample is not None for reading in readings)
            self._take(readings, data)
        except Exception as error:  # the loop would only log it, and call again
            self.fail(error)

    def connection_lost(self, error: Exception | None) -> None:
        self.fail(OSError("the device has gone"))

    async def _holds(self, condition: Callable[[], bool], within: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(within):
                while not condition():
                    self._arrived.clear()
                    await self._arrived.wait()
        return condition()


def cause_of(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def _identity(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)  # noqa: PTH116, for it may be a URL
    except (OSError, ValueError):
        return None
    return status.st_rdev, status.st_ino
