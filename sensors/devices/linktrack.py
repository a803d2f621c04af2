"""Nooploop LinkTrack UWB radios: NodeFrame2 and NodeFrame3. Little-endian throughout."""

import math
import struct
from typing import Any, NamedTuple

from covey.sensors.codec import BadFrame, FrameCodec, Reading, numbered
from covey.sensors.samples import Ranges, Sample

MAX_PEERS = 255
MAX_MILLIMETRES = 2**23 - 1

_ROLES = {1: "anchor", 2: "tag", 3: "console", 4: "master", 5: "slave", 6: "monitor"}
_ROLE_NUMBERS = {"": 0, "node": 0} | {name: number for number, name in _ROLES.items()}


class _Layout(NamedTuple):
    local_time: int
    system_time: int
    supply: int
    first_peer: int
    peer_size: int


_NODE_FRAME_3 = 0x05
_LAYOUTS = {0x04: _Layout(102, 6, 116, 119, 13), _NODE_FRAME_3: _Layout(6, 10, 18, 21, 7)}


class LinkTrack(FrameCodec):
    role = "radio"
    baud = 921_600
    other_bauds = (115_200, 230_400, 460_800, 1_000_000)
    sync = b"\x55"
    header_size = 4
    clock_wrap = 2**32 / 1000

    @classmethod
    def peer_id(cls, written: int | str) -> str:
        return _peer(*_role_and_number(written))

    def frame_size(self, header: bytes) -> int:
        layout = _LAYOUTS.get(header[1])
        if layout is None:
            return 1  # another kind of frame, or data; neither is damage
        size = int.from_bytes(header[2:], "little")
        peers, rest = divmod(size - layout.first_peer - 1, layout.peer_size)
        if rest or not 0 <= peers <= MAX_PEERS:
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
        extras: dict[str, Any] = {
            "id": _peer(role=frame[4], number=frame[5]),
            "network_time": struct.unpack_from("<I", frame, layout.system_time)[0] / 1000,
            "supply": struct.unpack_from("<H", frame, layout.supply)[0] / 1000,
            "first_path_db": [block[5] * -0.5 for block in blocks],
            "received_db": [block[6] * -0.5 for block in blocks],
        }
        return [Reading(sample, extras if frame[1] == _NODE_FRAME_3 else extras | _own_motion(frame))]

    def encode(self, sample: Sample) -> bytes:
        assert isinstance(sample, Ranges)
        blocks = [
            bytes(_role_and_number(peer)) + millimetres.to_bytes(3, "little", signed=True) + b"\xa2\x9b"
            for peer, distance in zip(sample.peers, sample.ranges, strict=True)
            if abs(millimetres := round(distance * 1000)) <= MAX_MILLIMETRES
        ]
        time = round(sample.t * 1000) % 2**32
        size = 22 + 7 * len(blocks)
        body = struct.pack("<BBHBBII4xHB", 0x55, _NODE_FRAME_3, size, 0, 0, time, time, 5000, len(blocks))
        body += b"".join(blocks)
        return body + bytes([sum(body) % 256])


def _own_motion(frame: bytes) -> dict[str, Any]:
    """Return what a NodeFrame2 says of the radio's own motion, in its own axes. A node uses none of it."""
    words = [int.from_bytes(frame[at : at + 3], "little", signed=True) for at in range(13, 31, 3)]
    inertial = [value if math.isfinite(value) else None for value in struct.unpack_from("<6f", frame, 40)]
    return {
        "position": tuple(word / 1000 for word in words[:3]),
        "velocity": tuple(word / 10_000 for word in words[3:]),
        "device_gyro": tuple(inertial[:3]),
        "device_accel": tuple(inertial[3:]),
        "device_euler": tuple(math.radians(angle / 100) for angle in struct.unpack_from("<3h", frame, 76)),
    }


def _role_and_number(written: int | str) -> tuple[int, int]:
    role, _, number = str(written).rpartition(":")
    if role not in _ROLE_NUMBERS:
        raise ValueError("give a number, or a role and a number, as in anchor:2")
    return _ROLE_NUMBERS[role], int(numbered(number, 255))


def _peer(role: int, number: int) -> str:
    """Ids are unique only within a role. Peer ranging uses role 0, which goes unsaid."""
    return f"{_ROLES.get(role, role)}:{number}" if role else str(number)
