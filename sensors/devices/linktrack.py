"""Nooploop LinkTrack UWB radios: NodeFrame2, NodeFrame3, NodeFrame5 and Tag_Frame0. Little-endian throughout."""

import math
import struct
from typing import Any, NamedTuple

from covey.sensors.codec import BadFrame, FrameCodec, Reading, numbered
from covey.sensors.samples import Ranges, Sample, powers_if_any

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
    id_size: int = 1


_TAG_FRAME_0, _NODE_FRAME_2, _NODE_FRAME_3, _NODE_FRAME_5 = 0x01, 0x04, 0x05, 0x08
_LAYOUTS = {
    _NODE_FRAME_2: _Layout(102, 6, 116, 119, 13),
    _NODE_FRAME_3: _Layout(6, 10, 18, 21, 7),
    _NODE_FRAME_5: _Layout(9, 13, 21, 24, 10, id_size=4),
}
_TAG_FRAME = struct.Struct("<2xBB18x24s62xII4xH6x")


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
        if header[1] == _TAG_FRAME_0 and header[3] == _ROLE_NUMBERS["tag"]:
            return _TAG_FRAME.size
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
        if frame[1] == _TAG_FRAME_0:
            return [_of_a_tag(frame)]
        layout = _LAYOUTS[frame[1]]
        named = 1 + layout.id_size  # the bytes of a role and a number
        blocks = [frame[at : at + named + 5] for at in range(layout.first_peer, len(frame) - 1, layout.peer_size)]
        sample = Ranges(
            struct.unpack_from("<I", frame, layout.local_time)[0] / 1000,
            [_peer(block[0], int.from_bytes(block[1:named], "little")) for block in blocks],
            [int.from_bytes(block[-5:-2], "little", signed=True) / 1000 for block in blocks],
            powers=powers_if_any([block[-1] * -0.5 for block in blocks]),
            first_path_powers=powers_if_any([block[-2] * -0.5 for block in blocks]),
        )
        extras: dict[str, Any] = {
            "id": _peer(frame[4], int.from_bytes(frame[5 : 4 + named], "little")),
            "network_time": struct.unpack_from("<I", frame, layout.system_time)[0] / 1000,
            "supply": struct.unpack_from("<H", frame, layout.supply)[0] / 1000,
        }
        return [Reading(sample, extras | _own_motion(frame) if frame[1] == _NODE_FRAME_2 else extras)]

    def encode(self, sample: Sample) -> bytes:
        """Encode a NodeFrame3, or a NodeFrame5 if an id needs it. It has no powers, for none are simulated."""
        assert isinstance(sample, Ranges)
        peers = [_role_and_number(peer) for peer in sample.peers]
        kind, named = (_NODE_FRAME_5, "BI") if any(number > 255 for _, number in peers) else (_NODE_FRAME_3, "BB")
        blocks = [
            struct.pack(f"<{named}3s2x", *peer, millimetres.to_bytes(3, "little", signed=True))
            for peer, distance in zip(peers, sample.ranges, strict=True)
            if abs(millimetres := round(distance * 1000)) <= MAX_MILLIMETRES
        ]
        time = round(sample.t * 1000) % 2**32
        size = _LAYOUTS[kind].first_peer + sum(map(len, blocks)) + 1
        body = struct.pack(f"<BBH{named}II4xHB", 0x55, kind, size, 0, 0, time, time, 5000, len(blocks))
        body += b"".join(blocks)
        return body + bytes([sum(body) % 256])


def _of_a_tag(frame: bytes) -> Reading:
    """Read a Tag_Frame0, which has a range for each of the anchors 0 to 7, and zero for those that it does not hear."""
    number, role, slots, local_time, system_time, supply = _TAG_FRAME.unpack(frame)
    millimetres = [int.from_bytes(slots[at : at + 3], "little", signed=True) for at in range(0, len(slots), 3)]
    heard = {f"anchor:{slot}": distance / 1000 for slot, distance in enumerate(millimetres) if distance}
    extras = {"id": _peer(role, number), "network_time": system_time / 1000, "supply": supply / 1000}
    return Reading(Ranges(local_time / 1000, list(heard), list(heard.values())), extras)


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
    return _ROLE_NUMBERS[role], int(numbered(number, 2**32 - 1))


def _peer(role: int, number: int) -> str:
    """Ids are unique only within a role. Peer ranging uses role 0, which goes unsaid."""
    return f"{_ROLES.get(role, role)}:{number}" if role else str(number)
