"""`covey decode`: a device's bytes as JSON Lines."""

import asyncio
import itertools
import json
import math
import re
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from covey.files.errors import InputError, suggest
from covey.files.text import read_text
from covey.sensors.clock_filter import ClockFilter
from covey.sensors.codec import Codec, Reading
from covey.sensors.protocols import CODECS
from covey.sensors.samples import Exchange, Gyro, Ranges, Scan
from covey.sensors.serial_driver import MOST_READ, PortError, read_port

MOST_HEX_BYTES = 64 * 2**20
ASSUMED_RANGE_NOISE = 0.3  # m; how much the clock pre-filter lets raw timestamps scatter

_HEX_TEXT = re.compile(rb"(\xef\xbb\xbf)?[0-9A-Fa-f\s]+")


class _Printer:
    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        self._clock_filter = ClockFilter(ASSUMED_RANGE_NOISE, Counter())
        self.bytes = self.readings = 0

    def feed(self, data: bytes, final: bool = False) -> None:
        self.bytes += len(data)
        for reading in self._codec.decode(data, final):
            self.readings += 1
            for line in self._lines(reading):
                print(json.dumps(line))
        sys.stdout.flush()

    def _lines(self, reading: Reading) -> Iterator[dict[str, Any]]:
        sample, extras = reading
        timed = {"t": sample.t} if math.isfinite(sample.t) else {}
        if isinstance(sample, Gyro):
            yield {"type": "gyro", "w": sample.w} | timed | extras
        elif isinstance(sample, Ranges):
            for index, (peer, distance) in enumerate(zip(sample.peers, sample.ranges, strict=True)):
                own = {key: value[index] if isinstance(value, list) else value for key, value in extras.items()}
                yield {"type": "range", "peer": peer, "range": distance} | timed | own
        elif isinstance(sample, Scan):
            angles = [math.remainder(angle, math.tau) for angle in sample.angles().tolist()]
            ranges = [round(distance, 3) if math.isfinite(distance) else None for distance in sample.ranges().tolist()]
            yield {"type": "scan", "angles": angles, "ranges": ranges} | timed | extras
        elif isinstance(sample, Exchange):
            yield {"type": "exchange"} | sample._asdict()
            if finished := self._clock_filter.range(sample):
                yield from self._lines(Reading(finished, extras))


def print_samples(protocol: str, source: Path, baud: int | None) -> None:
    if protocol not in CODECS:
        raise InputError(protocol, "is no protocol", suggest(protocol, CODECS))
    codec = CODECS[protocol]()
    printer = _Printer(codec)
    try:
        if source.is_char_device():
            asyncio.run(_follow(source, baud or codec.baud, printer))
        else:
            for data in _chunks(source):
                printer.feed(data)
    except BrokenPipeError:
        raise
    except PortError as error:
        if not printer.bytes:
            cause = getattr(error, "strerror", None) or error
            raise InputError(source, f"cannot be read: {cause}", "check the path and your access to it") from None
        print(f"{source} has gone", file=sys.stderr)
    printer.feed(b"", final=True)

    print(f"{printer.readings} samples and {codec.bad_frames} bad frames in {printer.bytes} bytes", file=sys.stderr)
    if not printer.readings:
        print(f"no {protocol} sample was found; check the protocol and the baud rate", file=sys.stderr)


async def _follow(port: Path, baud: int, printer: _Printer) -> None:
    async for data in read_port(str(port), baud, lambda: print(f"reading {port} at {baud} baud", file=sys.stderr)):
        printer.feed(data)


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb", buffering=0) as file:
        first = file.read(MOST_READ)
        if not (path.is_file() and _HEX_TEXT.fullmatch(first)):
            yield from itertools.chain([first], iter(lambda: file.read(MOST_READ), b""))
            return
    for number, line in enumerate(read_text(path, MOST_HEX_BYTES).split("\n"), start=1):
        try:
            yield bytes.fromhex(line)
        except ValueError:
            raise InputError(path, "is not hex text throughout", "write two digits for each byte", number) from None
