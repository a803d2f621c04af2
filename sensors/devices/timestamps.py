"""covey's own UART protocol for UWB radios that give raw timestamps. docs/timestamps.md defines it."""

import binascii
import struct

from covey.sensors.codec import BadFrame, FrameCodec, Reading, numbered
from covey.sensors.samples import Exchange, Sample

VERSION = 1

_BODY = struct.Struct("<2sBIH5s5s5s5s")


class Timestamps(FrameCodec):
    role = "radio"
    baud = 921_600
    other_bauds = (115_200, 460_800, 1_000_000)
    sync = b"\xc0\x7e"
    header_size = 3
    clock_wrap = 2**32 / 1000

    @classmethod
    def peer_id(cls, written: int | str) -> str:
        return numbered(written, 2**16 - 1)

    def frame_size(self, header: bytes) -> int:
        if header[2] != VERSION:
            raise BadFrame
        return _BODY.size + 2

    def parse(self, frame: bytes) -> list[Reading]:
        if frame[-2:] != _checksum(frame[:-2]):
            raise BadFrame
        _, _, milliseconds, peer, *stamps = _BODY.unpack(frame[:-2])
        counters = [int.from_bytes(stamp, "little") for stamp in stamps]
        return [Reading(Exchange(milliseconds / 1000, str(peer), *counters), {})]

    def encode(self, sample: Sample) -> bytes:
        assert isinstance(sample, Exchange)
        stamps = [counter.to_bytes(5, "little") for counter in sample[2:]]
        body = _BODY.pack(self.sync, VERSION, round(sample.t * 1000) % 2**32, int(sample.peer), *stamps)
        return body + _checksum(body)


def _checksum(body: bytes) -> bytes:
    return binascii.crc_hqx(body, 0).to_bytes(2, "little")
