"""Submaps and merged maps as bytes. docs/wire.md defines the first, and docs/results.md the second."""

import math
import zlib
from functools import lru_cache
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from covey.agents.topics import Topic
from covey.bus.envelope import MAX_CLOCK, Refused
from covey.fusion.mapping.submaps import KEYPOSE, OBSERVATION, Fix, Group, Landmark, MapMember, SeenRobot, Submap

MAX_SUBMAPS = 1000  # of one life
MAX_UNPACKED = 64 * 1024  # bytes
MAX_PLACE = 2e9  # m


def submap_key(number: int) -> bytes:
    return bytes([Topic.SUBMAP]) + number.to_bytes(2, "big")


def submap_number(key: bytes) -> int:
    if len(key) != 3 or int.from_bytes(key[1:], "big") >= MAX_SUBMAPS:
        raise Refused("records_over_limit")
    return int.from_bytes(key[1:], "big")


def pack_submap(submap: Submap) -> bytes:
    fields = submap.start, _by_columns(submap.keyposes), _by_columns(submap.observations), submap.things, submap.fix
    return zlib.compress(msgpack.packb(fields), level=9, wbits=-15)


@lru_cache(maxsize=1024)
def unpack_submap(body: bytes) -> Submap:
    """Decode a submap, ignoring unknown items. Raises Refused for a bad one."""
    try:
        start, *tables, things, fix = msgpack.unpackb(zlib.decompressobj(-15).decompress(body, MAX_UNPACKED))[:5]
        keyposes, observations = _by_rows(tables[0], KEYPOSE), _by_rows(tables[1], OBSERVATION)
        submap = Submap(
            float(start), keyposes, observations, tuple(map(_thing, things)), None if fix is None else _fix(*fix)
        )
        if (
            not len(keyposes)
            or (observations["keypose"] >= len(keyposes)).any()
            or (observations["thing"] >= len(things)).any()
        ):
            raise ValueError
    except (ValueError, TypeError, KeyError, zlib.error, msgpack.UnpackException):
        raise Refused("records_malformed") from None
    tables = [table[name] for table in (keyposes, observations) for name in table.dtype.names or ()]
    if not (abs(submap.start) < MAX_CLOCK and all(np.isfinite(column).all() for column in tables)):
        raise Refused("records_not_finite")
    positive = (
        keyposes["shift_sigma"],
        keyposes["turn_sigma"],
        *(observations[name] for name in ("along", "across", "sightings")),
    )
    if not (all((column > 0).all() for column in positive) and observations["point"].any(axis=1).all()):
        raise Refused("records_not_psd")
    return submap


def pack_groups(groups: list[Group]) -> bytes:
    plain = [
        (frame, [(*origin, *member) for origin, member in members.items()], landmarks, *counts)
        for frame, members, landmarks, *counts in groups
    ]
    return bytes(msgpack.packb(plain, default=np.ndarray.tolist))


def unpack_groups(data: bytes) -> list[Group]:
    return [
        Group(
            frame,
            {
                (name, life): MapMember(keypose, np.array(pose), np.array(cov))
                for name, life, keypose, pose, cov in members
            },
            {
                name: Landmark(np.array(mean), np.array(cov), sources)
                for name, (mean, cov, sources) in landmarks.items()
            },
            *counts,
        )
        for frame, members, landmarks, *counts in msgpack.unpackb(data)
    ]


def _by_columns(table: NDArray[Any]) -> bytes:
    """Return the first byte of every row, then the second, and so on. This byte shuffle compresses better."""
    return table.view(np.uint8).reshape(-1, table.itemsize).T.tobytes()


def _by_rows(data: bytes, row: np.dtype[Any]) -> NDArray[Any]:
    return np.frombuffer(
        np.frombuffer(data, np.uint8).reshape(row.itemsize, len(data) // row.itemsize).T.tobytes(), row
    )


def _thing(thing: Any) -> str | SeenRobot:
    if type(thing) is str:
        return thing
    name, life, ahead = thing
    if type(name) is not str or type(life) is not int or not abs(ahead) < 2 * MAX_CLOCK:
        raise ValueError
    return SeenRobot(name, life, float(ahead))


def _fix(position: Any, attitude: Any, position_sigma: float, attitude_sigma: float) -> Fix:
    (x, y, z), (qx, qy, qz, qw) = position, attitude
    if not (math.hypot(x, y, z) < MAX_PLACE and abs(math.hypot(*attitude) - 1) < 1e-3):
        raise ValueError
    if not (0 <= position_sigma < MAX_PLACE and 0 <= attitude_sigma <= math.pi):
        raise ValueError
    return Fix((x, y, z), (qx, qy, qz, qw), position_sigma, attitude_sigma)
