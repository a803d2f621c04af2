"""`covey decode`: a device's bytes as JSON Lines."""

import asyncio
import itertools
import json
import math
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from covey.cli.terminal.streams import output_failure
from covey.files.errors import InputError
from covey.files.text import read_text
from covey.sensors.checked_decoding import decoded
from covey.sensors.clock_filter import ClockFilter
from covey.sensors.codec import Codec, Reading, remark
from covey.sensors.device import RadioSetup
from covey.sensors.devices.pattern import ARDUINO, Pattern, line_pattern
from covey.sensors.port import Port, PortError, cause_of
from covey.sensors.protocols import ProtocolError, blamed, make_codec, resolve
from covey.sensors.samples import Exchange, Gyro, Ranges, Scan

MAX_READ = 64 * 1024
MAX_HEX_BYTES = 64 * 2**20
ASSUMED_RANGE_NOISE = 0.3  # m; how much the clock pre-filter lets raw timestamps scatter
PATIENCE = 2.0  # s without a sample, after which a port is greeted again

_HEX_TEXT = re.compile(rb"(\xef\xbb\xbf)?[0-9A-Fa-f\s]+")


class _OutputClosed(BrokenPipeError):
    """Nobody reads the samples any more."""


class Printer:
    """Prints what a codec decodes as JSON Lines, and counts it."""

    def __init__(self, codec: Codec) -> None:
        self.codec = codec
        self._clock_filter = ClockFilter(ASSUMED_RANGE_NOISE, Counter())
        self._had_peers = True
        self.bytes = self.samples = self.other_readings = 0

    def feed(self, data: bytes, final: bool = False) -> None:
        self.take(decoded(self.codec, data, final), data)

    def take(self, readings: Sequence[Reading], data: bytes) -> None:
        self.bytes += len(data)
        for reading in readings:
            try:
                lines = [(line["type"], json.dumps(line, allow_nan=False)) for line in self._lines(reading)]
            except (TypeError, ValueError, KeyError) as error:
                raise blamed(type(self.codec), error) from None
            self.samples += reading.sample is not None
            self.other_readings += reading.sample is None
            for kind, text in lines:
                print(text, file=sys.stderr if kind == "info" else sys.stdout)
        if output_failure():  # as under `| head`; a port would otherwise be read for ever
            raise _OutputClosed

    def summary(self) -> str:
        return f"{self.samples} samples and {self.codec.bad_frames} bad frames in {self.bytes} bytes"

    def advice(self) -> str:
        """Return the likely reason why there is no sample, with its fix."""
        if self.other_readings:
            wanted = {"imu": "rate of turn", "radio": "ranges", "lidar": "scan"}[self.codec.role]
            return f"the device sent no {wanted}; check its settings"
        if self.bytes and isinstance(self.codec, Pattern):
            pattern = self.codec.setup.pattern or ARDUINO
            return f"no line has a range that fits '{pattern}'; check --pattern and the baud rate"
        if self.bytes:
            return "no sample was found; check the protocol and the baud rate, and what the device is set to send"
        return "nothing came; check the device's power and cable"

    def _lines(self, reading: Reading) -> Iterator[dict[str, Any]]:
        sample, extras = reading
        if sample is None:
            yield extras
            return
        timed = {"t": sample.t} if math.isfinite(sample.t) else {}
        if isinstance(sample, Gyro):
            yield {"type": "gyro", "w": sample.w} | timed | extras
        elif isinstance(sample, Ranges):
            if self._had_peers and not sample.peers:
                yield remark(peers=0, **{key: value for key, value in extras.items() if value != []}).extras
            self._had_peers = bool(sample.peers)
            columns = {"sigma": sample.sigmas, "first_path_db": sample.first_path_powers, "received_db": sample.powers}
            for index, (peer, distance) in enumerate(zip(sample.peers, sample.ranges, strict=True)):
                own = {key: value[index] if isinstance(value, list) else value for key, value in extras.items()}
                own |= {key: value[index] for key, value in columns.items() if value and math.isfinite(value[index])}
                yield {"type": "range", "peer": peer, "range": distance} | timed | own
        elif isinstance(sample, Scan):
            angles = [math.remainder(angle, math.tau) for angle in sample.angles().tolist()]
            ranges = [round(distance, 3) if math.isfinite(distance) else None for distance in sample.ranges().tolist()]
            yield {"type": "scan", "angles": angles, "ranges": ranges} | timed | extras
        elif isinstance(sample, Exchange):
            yield {"type": "exchange"} | sample._asdict()
            if finished := self._clock_filter.range(sample):
                yield from self._lines(Reading(finished, extras))


def radio_setup(protocol: str, own: str | None, peers: Sequence[str], pattern: str | None) -> RadioSetup:
    """Check the options that some radios take. Raises InputError."""
    for option, value, takers in (
        ("--id", own, ("dwm3001", "mauwb")),
        ("--peer", peers, ("dwm3001",)),
        ("--pattern", pattern, ("pattern",)),
    ):
        if value and protocol not in takers:
            raise InputError(option, f"is only for {' and '.join(takers)}", "leave it out")
    try:
        line_pattern(pattern or ARDUINO)
    except ValueError as error:
        raise InputError("--pattern", *error.args) from None

    def checked(option: str, written: str) -> str:
        try:
            return resolve(protocol).peer_id(written)
        except ValueError as error:
            raise InputError(f"{option} {written}", f"is no id of a {protocol} radio", str(error)) from None

    others = tuple(checked("--peer", peer) for peer in peers)
    return RadioSetup(checked("--id", own) if own else None, others, pattern=pattern)


def print_samples(
    protocol: str, source: Path, baud: int | None, handshake: bool = True, setup: RadioSetup | None = None
) -> None:
    try:
        printer = Printer(make_codec(protocol, setup or RadioSetup()))
        _read(source, baud or printer.codec.baud, handshake, printer)
        printer.feed(b"", final=True)
    except _OutputClosed:
        return
    except ProtocolError as error:
        raise InputError(*error.args) from None
    print(printer.summary(), file=sys.stderr)
    if not printer.samples:
        print(printer.advice() if printer.bytes else f"{source} is empty", file=sys.stderr)


def _read(source: Path, baud: int, handshake: bool, printer: Printer) -> None:
    try:
        if source.is_char_device():
            asyncio.run(_follow(source, baud, handshake, printer))
        else:
            for data in _chunks(source):
                printer.feed(data)
    except _OutputClosed:
        raise
    except KeyboardInterrupt:
        print(printer.summary(), file=sys.stderr)
        raise
    except PortError as error:
        if not printer.bytes:
            raise InputError(
                source, f"cannot be read: {cause_of(error)}", "check the path and your access to it"
            ) from None
        print(f"{source} has gone", file=sys.stderr)


async def _follow(path: Path, baud: int, handshake: bool, printer: Printer) -> None:
    async def keep_greeting() -> None:
        said = None
        while True:
            refusal = await port.greet() if handshake else None
            while await port.gives_samples(PATIENCE):
                refusal = said = None
            advice = "the samples have stopped" if printer.samples else printer.advice()
            if advice != said:
                print(advice + (f" ({refusal})" if refusal else ""), file=sys.stderr)
            said = advice

    async with Port.opened(str(path), baud, printer.codec, printer.take) as port:
        print(f"reading {path} at {baud} baud", file=sys.stderr)
        greeting = asyncio.create_task(keep_greeting())
        try:
            await port.until_failure()
        finally:
            greeting.cancel()


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb", buffering=0) as file:
        first = file.read(MAX_READ)
        if not (path.is_file() and _HEX_TEXT.fullmatch(first)):
            yield from itertools.chain([first], iter(lambda: file.read(MAX_READ), b""))
            return
    for number, line in enumerate(read_text(path, MAX_HEX_BYTES).split("\n"), start=1):
        try:
            yield bytes.fromhex(line)
        except ValueError:
            raise InputError(path, "is not hex text throughout", "write two digits for each byte", number) from None
