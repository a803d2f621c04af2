"""What all serial codecs share: finding frames in a stream that may start anywhere and hold anything."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from covey.sensors.device import RadioSetup, Role
from covey.sensors.samples import Sample

LISTEN = 0.3  # s in which a device that is sending already shows it


class BadFrame(Exception):
    """A codec raises this for a damaged frame, which is then counted and skipped."""


class HandshakeError(Exception):
    """A device did not answer its handshake, or reported an error."""


class Reading(NamedTuple):
    """What a codec makes of one frame."""

    sample: Sample | None
    """It is None for a frame that a node has no use for. The extras then have a `type`."""
    extras: dict[str, Any]
    """What else the device said. For a sample of ranges, a list has an item per peer."""


def remark(**values: Any) -> Reading:
    """Make a reading of what a device says of itself: its identity, its health or an error."""
    return Reading(None, {"type": "info"} | values)


class Line(Protocol):
    """An open port, as a handshake sees it. All that arrives meanwhile is decoded as usual."""

    def send(self, data: bytes) -> None: ...

    async def pause(self, seconds: float) -> None: ...

    async def gives_samples(self, within: float = LISTEN) -> bool: ...

    async def ask(self, request: bytes, reply: bytes | Callable[[], bool], within: float = 0.5) -> None:
        """Send, and wait until these bytes have come, or this holds. Raises HandshakeError otherwise."""


class Codec(ABC):
    """Decodes a device's bytes into readings, with a bounded buffer. Each opening of a port gets a new codec."""

    role: ClassVar[Role]
    baud: ClassVar[int]
    other_bauds: ClassVar[tuple[int, ...]] = ()
    """The other baud rates that such devices are often set to."""
    clock_wrap: ClassVar[float] = math.inf
    """Seconds after which the device's sample time starts again."""
    dtr: ClassVar[bool] = True
    """Whether DTR is asserted while the port is open."""
    dtr_stops_it: ClassVar[bool] = False
    """Whether DTR is left asserted when the port is closed."""
    farewell: bytes = b""
    """The bytes to send before the port is closed."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self.bad_frames = 0

    @classmethod
    def usual_bauds(cls) -> tuple[int, ...]:
        return (cls.baud, *cls.other_bauds)

    @classmethod
    def peer_id(cls, written: int | str) -> str:
        """Return a radio's id as its peers' samples give it. Raises ValueError, with advice, for an impossible id."""
        return str(written)

    @abstractmethod
    def decode(self, data: bytes, final: bool = False) -> Sequence[Reading]:
        """Return the readings that `data` completes. With `final` the stream has ended, so wait for no more."""

    def encode(self, sample: Sample) -> bytes:
        """Return the bytes in which the device would send this sample. Only an emulation needs them."""
        raise NotImplementedError

    async def start(self, line: Line) -> None:
        """Perform the handshake. It is called when the port opens, and repeatedly while no sample comes."""
        return


class RadioCodec(Codec):
    """The base class of the shipped radios that need to know their place in the fleet, or have a limit."""

    role = "radio"
    max_anchors: ClassVar[int | None] = None
    """Set if, as a tag, it ranges to so many anchors at the most, and never to another tag."""
    setup = RadioSetup()


class FrameCodec(Codec):
    """The base class of codecs for binary frames that start with fixed sync bytes."""

    sync: ClassVar[bytes]
    """How every frame starts."""
    header_size: ClassVar[int]
    """The bytes that `frame_size` needs."""

    @abstractmethod
    def frame_size(self, header: bytes) -> int:
        """Return the whole frame's size in bytes. Raise BadFrame if `header` cannot be the start of a frame."""

    @abstractmethod
    def parse(self, frame: bytes) -> list[Reading]:
        """Return the readings in one frame. Raise BadFrame if it is damaged."""

    def decode(self, data: bytes, final: bool = False) -> Sequence[Reading]:
        buffer = self._buffer
        buffer += data
        readings: list[Reading] = []
        while (start := buffer.find(self.sync)) >= 0:
            del buffer[:start]
            try:
                size = self.header_size
                if len(buffer) >= size:
                    size = self.frame_size(bytes(buffer[:size]))
                if len(buffer) < size:
                    if final:
                        raise BadFrame
                    return readings
                readings += self.parse(bytes(buffer[:size]))
            except BadFrame:
                # Nothing is escaped, so a true frame may start inside the false one.
                self.bad_frames += 1
                size = 1
            del buffer[: max(size, 1)]
        del buffer[: max(0, len(buffer) - len(self.sync) + 1)]
        return readings


class LineCodec(Codec):
    """The base class of codecs for lines of text. Lines stay bytes, since start-up noise is seldom valid UTF-8."""

    longest_line: ClassVar[int] = 1024
    """Of a longer line only the end is kept, where a report may follow the noise."""

    @abstractmethod
    def parse(self, line: bytes) -> list[Reading]:
        """Return the readings in one non-empty line, given without its ending. Raise BadFrame if it is damaged."""

    def decode(self, data: bytes, final: bool = False) -> Sequence[Reading]:
        lines = _LINE_END.split(bytes(self._buffer) + data)
        self._buffer[:] = b"" if final else lines.pop()[-self.longest_line :]
        readings: list[Reading] = []
        for line in filter(None, lines):
            try:
                readings += self.parse(line[-self.longest_line :])
            except BadFrame:
                self.bad_frames += 1
        return readings


_LINE_END = re.compile(rb"[\r\n]")


def numbered(written: int | str, most: int) -> str:
    """Validate and normalise the id of a radio whose protocol numbers them from 0 to `most`."""
    if not (re.fullmatch(r"[0-9]{1,10}", str(written)) and int(written) <= most):
        raise ValueError(f"give a whole number from 0 to {most}")
    return str(int(written))
