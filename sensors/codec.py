"""What all serial codecs share: finding frames in a stream that may start anywhere and hold anything."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from covey.sensors.samples import Sample


class BadFrame(Exception):
    pass


class Reading(NamedTuple):
    sample: Sample
    extras: dict[str, Any]
    """What else the device said. For a sample of ranges, a list has an item per peer."""


class Codec(ABC):
    """Bytes in, readings out, and back. It holds at most one unfinished frame, whose size each codec bounds."""

    baud: ClassVar[int]
    sync: ClassVar[bytes]
    """How every frame starts."""
    header_size: ClassVar[int]
    """The bytes that `frame_size` needs."""
    clock_wrap: ClassVar[float]
    """Seconds after which the device's sample time starts again."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self.bad_frames = 0

    @abstractmethod
    def frame_size(self, header: bytes) -> int:
        """Raises BadFrame unless this can be the start of a frame."""

    @abstractmethod
    def parse(self, frame: bytes) -> list[Reading]:
        """Raises BadFrame if the frame is damaged."""

    @abstractmethod
    def encode(self, sample: Sample) -> bytes:
        """The frame in which the device would send this sample."""

    def decode(self, data: bytes, final: bool = False) -> Sequence[Reading]:
        """With `final`, the stream has ended, so a frame that is still unfinished is given up."""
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
            del buffer[:size]
        del buffer[: max(0, len(buffer) - len(self.sync) + 1)]
        return readings
