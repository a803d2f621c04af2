"""Nooploop LinkTrack ranging radios: NodeFrame2 and NodeFrame3. Little-endian throughout."""

import struct
from typing import NamedTuple

from covey.sensors.codec import BadFrame, Codec, Reading
from covey.sensors.samples import Ranges, Sample

MOST_PEERS = 255
MOST_MILLIMETRES = 2**23 - 1

_ROLES = {1: "anchor", 2: "tag", 3: "console", 4: "master", 5: "slave", 6: "monitor"}


class _Layout(NamedTuple):
    local_time: int
    supply: int
    first_peer: int
    peer_size: int


_NODE_FRAME_3 = 0x05
_LAYOUTS = {0x04: _Layout(102, 116, 119, 13), _NODE_FRAME_3: _Layout(6, 18, 21, 7)}


class LinkTrack(Codec):
    baud = 921_600
    sync = b"\x55"
    header_size = 4
    clock_wrap = 2**32 / 1000

    def frame_size(self, header: bytes) -> int:
        layout = _LAYOUTS.get(header[1])
        if layout is None:
            return 1  # another kind of frame, or data; neither is damage
        size = int.from_bytes(header[2:], "little")
        peers, rest = divmod(size - layout.first_peer - 1, layout.peer_size)
        if rest or not 0 <= peers <= MOST_PEERS:
            raise BadFrame
        # Check the count as soon as it is here, rather than wait for kilobytes on the word of a false length.
        if len(self._buffer) >= layout.first_peer and self._buffer[layout.first_peer - 1] != peers:
            raise BadFrame
        return size

    def parse(self, frame: bytes) -> list[Reading]:
        if len(frame) == 1:
            return []
        if sum(frame[:-1]) % 256 != frame[-1]:
            raise BadFrame
        layout = _LAYOUTS[frame[1]]
        blocks = [frame[at : at + 7] for at in range(layout.first_peer, len(frame) - 1, layout.peer_size)]
        sample = Ranges(
            struct.unpack_from("<I", frame, layout.local_time)[0] / 1000,
            [_peer(role=block[0], number=block[1]) for block in blocks],
            [int.from_bytes(block[2:5], "little", signed=True) / 1000 for block in blocks],
        )
        extras = {
            "id": _peer(role=frame[4], number=frame[5]),
            "supply": struct.unpack_from("<H", frame, layout.supply)[0] / 1000,
            "first_path_db": [block[5] * -0.5 for block in blocks],
            "received_db": [block[6] * -0.5 for block in blocks],
        }
        return [Reading(sample, extras)]

    def encode(self, sample: Sample) -> bytes:
        assert isinstance(sample, Ranges)
        blocks = [
            bytes([0, int(peer)]) + millimetres.to_bytes(3, "little", signed=True) + b"\xa2\x9b"
            for peer, distance in zip(sample.peers, sample.ranges, strict=True)
            if abs(millimetres := round(distance * 1000)) <= MOST_MILLIMETRES
        ]
        time = round(sample.t * 1000) % 2**32
        size = 22 + 7 * len(blocks)
        body = struct.pack("<BBHBBII4xHB", 0x55, _NODE_FRAME_3, size, 0, 0, time, time, 5000, len(blocks))
        body += b"".join(blocks)
        return body + bytes([sum(body) % 256])


def _peer(role: int, number: int) -> str:
    """Ids are unique only within a role. Peer ranging uses role 0, which goes unsaid."""
    return f"{_ROLES.get(role, role)}:{number}" if role else str(number)
