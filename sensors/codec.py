"""What all serial codecs share: finding frames in a stream that may start anywhere and hold anything."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from covey.sensors.device import Role
from covey.sensors.samples import Sample

LISTEN = 0.3  # s in which a device that is sending already shows it


class BadFrame(Exception):
    pass


class HandshakeError(Exception):
    pass


class Reading(NamedTuple):
    sample: Sample | None
    """None for a frame that a node has no use for. Its extras then have a `type`."""
    extras: dict[str, Any]
    """What else the device said. For a sample of ranges, a list has an item per peer."""


def remark(**values: Any) -> Reading:
    """What a device says of itself: its identity, its health, an error."""
    return Reading(None, {"type": "info"} | values)


class Line(Protocol):
    """An open port, as a handshake sees it. All that arrives meanwhile is decoded as usual."""

    def send(self, data: bytes) -> None: ...

    async def pause(self, seconds: float) -> None: ...

    async def gives_samples(self, within: float = LISTEN) -> bool: ...

    async def ask(self, request: bytes, reply: bytes | Callable[[], bool], within: float = 0.5) -> None:
        """Send, and wait until these bytes have come, or this holds. Raises HandshakeError otherwise."""


class Codec(ABC):
    """Bytes in, readings out, and back. Each opening of a port gets a new one, and its buffer is bounded."""

    role: ClassVar[Role]
    baud: ClassVar[int]
    other_bauds: ClassVar[tuple[int, ...]] = ()
    """What else such devices are often set to."""
    clock_wrap: ClassVar[float] = math.inf
    """Seconds after which the device's sample time starts again."""
    dtr: ClassVar[bool] = True
    """Whether DTR is asserted while the port is open."""
    farewell: ClassVar[bytes] = b""
    """Sent before the port is closed."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self.bad_frames = 0

    @classmethod
    def usual_bauds(cls) -> tuple[int, ...]:
        return (cls.baud, *cls.other_bauds)

    @classmethod
    def peer_id(cls, written: int | str) -> str:
        """A radio's id as its peers' samples give it. Raises ValueError, with advice, if no radio can have it."""
        return str(written)

    @abstractmethod
    def decode(self, data: bytes, final: bool = False) -> Sequence[Reading]:
        """With `final`, the stream has ended, so nothing more is waited for."""

    def encode(self, sample: Sample) -> bytes:
        """The bytes in which the device would send this sample. Only an emulation needs them."""
        raise NotImplementedError

    async def start(self, line: Line) -> None:
        """The handshake. It runs when the port has opened, and again and again while no sample comes."""
        return


class FrameCodec(Codec):
    """For binary frames that start with fixed bytes."""

    sync: ClassVar[bytes]
    """How every frame starts."""
    header_size: ClassVar[int]
    """The bytes that `frame_size` needs."""

    @abstractmethod
    def frame_size(self, header: bytes) -> int:
        """Raises BadFrame unless this can be the start of a frame."""

    @abstractmethod
    def parse(self, frame: bytes) -> list[Reading]:
        """Raises BadFrame if the frame is damaged."""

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
    """For lines of text. They stay bytes, since what a port gives at start-up is seldom valid UTF-8."""

    longest_line: ClassVar[int] = 1024
    """Of a longer line only the end is kept, where a report may follow the noise."""

    @abstractmethod
    def parse(self, line: bytes) -> list[Reading]:
        """One line that is not empty, without its ending. Raises BadFrame if it is damaged."""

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
    """The id of a radio whose protocol numbers them."""
    if not (re.fullmatch(r"[0-9]{1,9}", str(written)) and int(written) <= most):
        raise ValueError(f"give a whole number from 0 to {most}")
    return str(int(written))
