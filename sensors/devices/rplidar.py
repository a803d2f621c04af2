"""Slamtec RPLIDARs in their standard scan: after a descriptor, five bytes a beam without end. Little-endian.

A beam has no checksum, only three check bits that a quarter of all misaligned windows pass. So a beam must also lie
near the one before it, and only a run of such beams proves an alignment. Angles grow clockwise, and unevenly.
"""

import math
import re
import statistics
import struct
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from covey.sensors.codec import Codec, HandshakeError, Line, Reading, remark
from covey.sensors.samples import Sample, Scan

STOP, RESET, SCAN, GET_INFO, GET_HEALTH = b"\xa5\x25", b"\xa5\x40", b"\xa5\x20", b"\xa5\x50", b"\xa5\x52"
MOTOR_ON, MOTOR_OFF = b"\xa5\xf0\x02\x94\x02\xc1", b"\xa5\xf0\x02\x00\x00\x57"
SCAN_REPLY = b"\xa5\x5a\x05\x00\x00\x40\x81"
INFO_REPLY = b"\xa5\x5a\x14\x00\x00\x00\x04"
HEALTH_REPLY = b"\xa5\x5a\x03\x00\x00\x00\x06"

PER_DEGREE = 64
FULL_TURN, ANGLE_UNIT = 360 * PER_DEGREE, math.radians(1 / PER_DEGREE)
MAX_STEP = 15 * PER_DEGREE  # from beam to beam, either way
SYNC_BEAMS = 8  # beams in a row that prove an alignment
SUSPECT_BEAMS = 2  # beams before a bad one, in which the damage may have begun
PIECE = 60  # beams in a sample
MAX_STALE = 2048  # bytes at the start that wait for a descriptor, which would show them to be of an earlier scan
SPIN_UP = 4.0  # s
USUAL_QUALITY = 15

_NEW_TURN = 0b01
_BEAM = struct.Struct("<BHH")
_REPLY_SIZES = {SCAN_REPLY: 7, INFO_REPLY: 27, HEALTH_REPLY: 10}
_REPLY = re.compile(b"|".join(map(re.escape, _REPLY_SIZES)))
_HEALTH = {0: "good", 1: "warning"}

Beam = tuple[int, int, int]
"""Its flags and quality; its angle, shifted over a check bit; its range in quarters of a millimetre."""


class RpLidar(Codec):
    role = "lidar"
    baud = 115_200
    other_bauds = (256_000, 460_800, 1_000_000)
    dtr, dtr_stops_it = False, True  # an A1's motor stands while DTR is asserted
    farewell = STOP + MOTOR_OFF

    def __init__(self) -> None:
        super().__init__()
        self._beams = _Beams()
        self._may_be_stale = True
        self._health: tuple[str, int] | None = None

    def decode(self, data: bytes, final: bool = False) -> Sequence[Reading]:
        buffer, readings = self._buffer, []
        buffer += data
        while found := _REPLY.search(buffer):
            start, kind = found.start(), bytes(found[0])
            end = start + _REPLY_SIZES[kind]
            if not (self._may_be_stale and start <= MAX_STALE):
                readings += self._beams.take(buffer[:start]) + self._beams.end()
            self._may_be_stale = False
            if len(buffer) < end and not final:
                del buffer[:start]
                return self._counted(readings)
            if kind == SCAN_REPLY:
                self._beams.begin()
            elif len(buffer) >= end:
                readings.append(self._reply(kind, bytes(buffer[start + len(kind) : end])))
            del buffer[:end]

        if self._may_be_stale and final and len(buffer) < SYNC_BEAMS * _BEAM.size:
            self._beams.trust()  # too few to prove anything
        if final or not self._may_be_stale or len(buffer) >= MAX_STALE + len(SCAN_REPLY):
            self._may_be_stale = False
            end = len(buffer) if final else _before_a_reply(buffer)
            readings += self._beams.take(buffer[:end]) + (self._beams.end() if final else [])
            del buffer[:end]
        return self._counted(readings)

    def encode(self, sample: Sample) -> bytes:
        """Encode one turn, with the start flag on its first beam."""
        assert isinstance(sample, Scan)
        order = -1 if sample.step > 0 else 1
        quarters = 4 * np.frombuffer(sample.millimetres, "<u2")[::order].astype(int)
        beams = np.zeros(len(quarters), [("flags", "u1"), ("angle", "<u2"), ("range", "<u2")])
        beams["range"] = np.where(quarters < 2**16, quarters, 0)
        beams["angle"] = np.round(-sample.angles()[::order] / ANGLE_UNIT).astype(int) % FULL_TURN << 1 | 1
        beams["flags"] = np.where(beams["range"] > 0, USUAL_QUALITY << 2, 0) | 0b10
        beams["flags"][:1] ^= 0b11
        return beams.tobytes()

    async def start(self, line: Line) -> None:
        line.send(STOP)  # it goes on scanning after its host has gone
        await line.pause(0.05)
        self._beams.end()  # what is left of that scan must not pass for new
        self._health = None
        await line.ask(GET_HEALTH, lambda: self._health is not None)
        health, code = self._health or ("", 0)
        if health == "error":
            line.send(RESET)
            await line.pause(1.0)
            raise HandshakeError(f"the lidar reports the error {code:#06x}, and has been reset")
        line.send(MOTOR_ON)
        await line.pause(0.01)
        await line.ask(SCAN, SCAN_REPLY, within=1.0)
        await line.gives_samples(within=SPIN_UP)

    def _reply(self, kind: bytes, body: bytes) -> Reading:
        if kind == INFO_REPLY:
            return remark(model=body[0], firmware=f"{body[2]}.{body[1]:02}", hardware=body[3], serial=body[4:].hex())
        self._health = _HEALTH.get(body[0], "error"), int.from_bytes(body[1:], "little")
        return remark(health=self._health[0], code=self._health[1])

    def _counted(self, readings: list[Reading]) -> list[Reading]:
        self.bad_frames, self._beams.slips = self.bad_frames + self._beams.slips, 0
        return readings


def _before_a_reply(buffer: bytearray) -> int:
    """Return how many leading bytes cannot belong to an unfinished descriptor."""
    at = buffer.find(0xA5, max(0, len(buffer) - len(SCAN_REPLY) + 1))
    while at >= 0 and not any(reply.startswith(buffer[at:]) for reply in _REPLY_SIZES):
        at = buffer.find(0xA5, at + 1)
    return len(buffer) if at < 0 else at


class _Beams:
    """Cuts the bytes between two replies into beams, and gathers those into pieces of a turn."""

    def __init__(self) -> None:
        self._rest = b""
        self._piece: list[Beam] = []
        self._aligned = self._is_first = False
        self._last: Beam | None = None
        self.slips = 0

    def trust(self) -> None:
        self._aligned, self._last = True, None

    def begin(self) -> None:
        self.trust()
        self._is_first = True

    def take(self, data: bytearray) -> list[Reading]:
        rest, readings = memoryview(self._rest + data), []
        while len(rest) >= (1 if self._aligned else SYNC_BEAMS) * _BEAM.size:
            if not self._aligned:
                if _is_aligned(_valid_beams(rest, SYNC_BEAMS, None)):
                    self.trust()
                else:
                    rest = rest[1:]
            elif beams := _valid_beams(rest, 1 if self._is_first else PIECE, self._last):
                rest, self._last = rest[len(beams) * _BEAM.size :], beams[-1]
                readings += self._gather(beams)
            else:
                self._aligned = self._is_first = False
                self.slips += 1
                if len(self._piece) > SUSPECT_BEAMS:
                    del self._piece[-SUSPECT_BEAMS:]
                readings += self._flush()
        self._rest = bytes(rest)
        return readings

    def end(self) -> list[Reading]:
        self._rest, self._aligned, self._is_first = b"", False, False
        return self._flush()

    def _gather(self, beams: list[Beam]) -> list[Reading]:
        readings = []
        for beam in beams:
            if beam[0] & _NEW_TURN:
                readings += self._flush()
            self._piece.append(beam)
            if len(self._piece) == PIECE:
                readings += self._flush()
        if self._is_first:  # a scan's first beam has an angle that is unrelated to the next
            self._is_first, self._last = False, None
            readings += self._flush()
        return readings

    def _flush(self) -> list[Reading]:
        beams, self._piece = self._piece, []
        return [_reading(beams)] if beams else []


def _valid_beams(data: memoryview, most: int, last: Beam | None) -> list[Beam]:
    """Return the leading beams that pass their check bits and lie near the one before."""
    beams, before = [], None if last is None else last[1] >> 1
    for beam in _BEAM.iter_unpack(data[: min(most, len(data) // _BEAM.size) * _BEAM.size]):
        angle = beam[1] >> 1
        if not (0 < beam[0] & 0b11 < 0b11 and beam[1] & 1 and angle <= FULL_TURN + MAX_STEP):
            break
        if before is not None and (angle - before + MAX_STEP) % FULL_TURN > 2 * MAX_STEP:
            break
        beams.append(beam)
        before = angle
    return beams


def _steps(beams: list[Beam]) -> list[int]:
    return [((b[1] - a[1]) // 2 + MAX_STEP) % FULL_TURN - MAX_STEP for a, b in pairwise(beams)]


def _is_aligned(beams: list[Beam]) -> bool:
    """Return whether the beams prove an alignment. A wall's ranges, misread as angles, lie close but do not turn."""
    return (
        len(beams) == SYNC_BEAMS
        and statistics.median(_steps(beams)) > 0
        and sum(beam[0] & _NEW_TURN for beam in beams) <= 1
    )


def _reading(beams: list[Beam]) -> Reading:
    flags, words, quarters = zip(*beams, strict=True)
    steps = _steps(beams)
    usual = min(max(statistics.median_low(steps), 1), FULL_TURN // PIECE) if steps else 1
    places = struct.pack(f"<{len(beams)}f", *[turned / usual for turned in accumulate(steps, initial=0)])
    millimetres = struct.pack(f"<{len(beams)}H", *[(quarter + 2) // 4 for quarter in quarters])
    scan = Scan(math.nan, -(words[0] >> 1) * ANGLE_UNIT, -usual * ANGLE_UNIT, millimetres, places)
    extras = {
        "ranges": [quarter / 4000 or None for quarter in quarters],  # finer than a sample holds them
        "qualities": [flag >> 2 for flag in flags],
        "new_turn": bool(flags[0] & _NEW_TURN),
    }
    return Reading(scan, extras)
