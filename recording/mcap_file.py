"""A recording as an MCAP file: a header, then one msgpack message per step.

It has no chunks. So a writer's memory stays flat, and a file cut short by SIGKILL holds all that was flushed.
MCAP has checksums only for chunks and whole files, so each message's `sequence` holds a running CRC-32 of the header
and all the steps so far. The first release wrote none, and its files are read unchecked.
"""

import contextlib
import json
import struct
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import msgpack
from mcap.exceptions import McapError
from mcap.records import Footer, McapRecord, Message, Metadata, Statistics
from mcap.stream_reader import StreamReader
from mcap.writer import Writer

from covey import __version__
from covey.files.errors import InputError, check_format

FORMAT = 1
MAX_RECORD_BYTES = 256 * 2**20

_UNREADABLE = (McapError, struct.error, ValueError, OverflowError, msgpack.UnpackException)


class RecordingWriter:
    """Writes a header and then steps to a new file."""

    def __init__(self, path: Path, header: dict[str, Any]) -> None:
        text = json.dumps(header)
        self._file = path.open("xb", buffering=64 * 1024)
        self._pack = msgpack.Packer(buf_size=16 * 1024).pack
        self._writer = Writer(self._file, use_chunking=False)
        self._writer.start(profile="covey", library=f"covey {__version__}")
        self._crc = zlib.crc32(text.encode())
        self._writer.add_metadata("covey", {"format": str(FORMAT), "header": text, "crc32": str(self._crc)})
        self._channel = self._writer.register_channel("inputs", "msgpack", schema_id=0)
        try:
            self.flush()
        except OSError:
            with contextlib.suppress(OSError):
                self._file.close()
            raise

    @property
    def size(self) -> int:
        return self._file.tell()

    def write(self, now: float, step: Any) -> None:
        time = max(round(now * 1e9), 0)
        data = self._pack((now, step))
        self._crc = zlib.crc32(data, self._crc)
        self._writer.add_message(self._channel, time, data, time, sequence=self._crc)

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        with self._file:
            self._writer.finish()  # type: ignore[no-untyped-call]


class RecordingReader:
    """Reads a recording's header at once, and its steps on demand."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.complete = False
        """Whether the last reading reached the file's proper end."""
        with contextlib.closing(self._records()) as records:
            ours = (record.metadata for record in records if isinstance(record, Metadata) and record.name == "covey")
            metadata = next(ours, {})
        try:
            version, self.header = int(metadata["format"]), json.loads(metadata["header"])
        except (KeyError, ValueError):
            raise InputError(path, "is not a covey recording, or has lost its header", "move it away") from None
        check_format(path, version, FORMAT)
        self._header_crc, self._has_checksums = zlib.crc32(metadata["header"].encode()), "crc32" in metadata
        if self._has_checksums and metadata["crc32"] != str(self._header_crc):
            raise InputError(path, "has a damaged header", "move it away")

    def steps(self) -> Iterator[tuple[float, Any]]:
        """Yield the steps in the order written, up to the first that is damaged or missing."""
        self.complete, crc, count = False, self._header_crc, 0
        with contextlib.suppress(*_UNREADABLE, TypeError), contextlib.closing(self._records()) as records:
            for record in records:
                if isinstance(record, Message):
                    crc, count = zlib.crc32(record.data, crc), count + 1
                    if self._has_checksums and record.sequence != crc:
                        return
                    now, step = msgpack.unpackb(record.data)
                    yield float(now), step
                elif isinstance(record, Statistics) and record.message_count != count:
                    return
                elif isinstance(record, Footer):
                    self.complete = True

    def _records(self) -> Generator[McapRecord, None, None]:
        try:
            with self.path.open("rb") as file, contextlib.suppress(*_UNREADABLE):
                yield from StreamReader(file, record_size_limit=MAX_RECORD_BYTES).records
        except OSError as error:
            raise InputError(self.path, f"cannot be read: {error.strerror}") from None


def finish(path: Path) -> None:
    """Give a recording whose writer was killed its proper end, without which other tools will not open it."""
    reader = RecordingReader(path)
    repaired = path.with_suffix(".part")
    with contextlib.closing(RecordingWriter(repaired, reader.header)) as writer:
        for now, step in reader.steps():
            writer.write(now, step)
    repaired.replace(path)
