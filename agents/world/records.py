"""The records of the world model, as keys and bodies. docs/wire.md defines them.

A key is a topic's byte, then what names the thing. A body is a msgpack array that starts with the frame and the
writer's generation. Places are whole millimetres, and covariances travel as Cholesky factors in 16-bit floats.
"""

import math
import struct
from functools import lru_cache
from typing import Any, NamedTuple

import msgpack
import numpy as np

from covey.agents.topics import WORLD_TOPICS, Topic
from covey.bus.envelope import Refused
from covey.bus.records_message import AGE_UNIT, Origin
from covey.fusion.filter.state import ENSEMBLE_SIZE, Estimate, Status
from covey.fusion.kernels.arrays import MAX_HALF, Array
from covey.fusion.kernels.matrices import solve_lower, square_root
from covey.fusion.kernels.rotations import Quaternion
from covey.fusion.world.cells import SIDE, Tile
from covey.fusion.world.matrices import squared, times
from covey.fusion.world.summaries import FIRM, Summary
from covey.fusion.world.targets import Miss
from covey.fusion.world.tracks import Track
from covey.fusion.world.update import Update

MILLIMETRE = 1e-3
MAX_PLACE = 2e9  # m
MIN_SIGMA = 1e-3  # m; covers the rounding of a place
MAX_SKEW = 1e4  # a covariance's longest axis over its shortest
ERROR_UNIT = 0.4  # of the Cholesky factor; each entry of the error ensemble takes four bits

_LOWER = np.tril_indices(3)
_STATUSES = [Status.STARTING, Status.TRACKING, Status.DEAD_RECKONING, Status.LOST]
_TILE_BYTES = SIDE**2 // 8


class RobotPose(NamedTuple):
    """A robot's pose and status, as it shares them."""

    position: Array
    attitude: Quaternion
    sigma: float
    status: Status


class TileBits(NamedTuple):
    """One tile's searched and blocked cells, as bits, with the cell's side in metres."""

    tile: Tile
    cell: float
    searched: int
    blocked: int


class WorldRecord(NamedTuple):
    """A decoded record of the world model."""

    frame: str
    generation: int
    name: str
    """The name of the landmark or target."""
    value: RobotPose | Update | Track | Miss | TileBits
    """A time in it counts from the record's writing."""


Fields = list[Any]


def key(topic: Topic, name: str = "", segment: int | None = None) -> bytes:
    return bytes([topic] if segment is None else [topic, segment]) + name.encode()


def tile_key(tile: Tile) -> bytes:
    return bytes([Topic.TILE]) + bytes(msgpack.packb(tile))


def body(frame: str, generation: int, fields: Fields) -> bytes:
    return bytes(msgpack.packb([frame, generation, *fields], use_single_float=True))


def of_pose(estimate: Estimate) -> Fields:
    sigma = math.sqrt(estimate.covariance.trace())
    # The first release refuses a record with any other status, so `ambiguous` travels as `starting`.
    status = _STATUSES.index(estimate.status) if estimate.status in _STATUSES else 0
    return [_millimetres(estimate.position), _halves(*estimate.attitude, sigma), status]


def of_summary(summary: Summary) -> Fields:
    root = _root(summary.covariance)
    nibbles = np.clip(np.floor(solve_lower(root, summary.errors) / ERROR_UNIT + 8), 0, 15).astype(np.uint8).ravel()
    packed = (nibbles[::2] << 4 | nibbles[1::2]).tobytes()
    return [_millimetres(summary.mean), _halves(*root[_LOWER]), summary.observations, packed]


def of_track(track: Track, now: float) -> Fields:
    numbers = _halves(*_root(track.covariance)[_LOWER], *track.velocity, track.coupling, track.speed_variance)
    return [_millimetres(track.position), numbers, round((now - track.t) / AGE_UNIT)]


def of_miss(miss: Miss, now: float) -> Fields:
    return [_millimetres(miss.centre), _halves(miss.reach), round((now - miss.t) / AGE_UNIT)]


def of_tile(cell: float, searched: int, blocked: int) -> Fields:
    return [cell, *(bits.to_bytes(_TILE_BYTES, "little").rstrip(b"\0") for bits in (searched, blocked))]


@lru_cache(maxsize=1024)  # on virtual time, all the nodes then share one object
def decode(origin: Origin, key: bytes, version: int, body: bytes) -> WorldRecord | None:
    """Decode a record, or return None for a topic that is not the world model's. Unknown items are ignored."""
    if key[0] not in WORLD_TOPICS:
        return None
    try:
        frame, generation, *fields = msgpack.unpackb(body)
        if type(frame) is not str or type(generation) is not int:
            raise TypeError
        name = "" if key[0] == Topic.TILE else key[1 + (key[0] == Topic.LANDMARK) :].decode()
        return WorldRecord(frame, generation, name, _value(origin, key, version, generation, name, fields))
    except (ValueError, TypeError, IndexError, struct.error, msgpack.UnpackException):
        raise Refused("records_malformed") from None


def _value(
    origin: Origin, key: bytes, version: int, generation: int, name: str, fields: Fields
) -> RobotPose | Update | Track | Miss | TileBits:
    if key[0] == Topic.TILE:
        cell, searched, blocked = fields[:3]
        x, y = msgpack.unpackb(key[1:])
        if (type(x), type(y), type(cell)) != (int, int, float) or max(len(searched), len(blocked)) > _TILE_BYTES:
            raise ValueError
        return TileBits((x, y), cell, int.from_bytes(searched, "little"), int.from_bytes(blocked, "little"))

    place, numbers, count = (
        np.array(struct.unpack("3q", struct.pack("3q", *fields[0]))) * MILLIMETRE,
        fields[1],
        fields[2],
    )
    numbers = struct.unpack(f"<{len(numbers) // 2}e", numbers)
    if type(count) is not int or count < 0:
        raise ValueError
    if not (math.isfinite(sum(numbers)) and abs(place).max() < MAX_PLACE):
        raise Refused("records_not_finite")
    if key[0] == Topic.POSE:
        x, y, z, w, sigma = numbers[:5]
        return RobotPose(place, (x, y, z, w), sigma, _STATUSES[count])
    if key[0] == Topic.MISS:
        return Miss(-count * AGE_UNIT, place, numbers[0])

    root = np.zeros((3, 3))
    root[_LOWER] = numbers[:6]
    if not min(root.diagonal()) > 0 or np.prod(root.diagonal() / abs(root).max()) < 0.1 / MAX_SKEW**2:
        raise Refused("records_not_psd")
    if key[0] == Topic.TRACK:
        *velocity, coupling, speed_variance = numbers[6:11]
        if not speed_variance > 0:
            raise Refused("records_not_psd")
        return Track(-count * AGE_UNIT, place, np.reshape(velocity, 3), squared(root), coupling, speed_variance)

    packed = np.frombuffer(fields[3], np.uint8)
    errors = times(root, (np.column_stack([packed >> 4, packed & 15]).reshape(3, ENSEMBLE_SIZE) - 7.5) * ERROR_UNIT)
    order = {"generation": generation, "life": origin[1], "sequence": version, "segment": key[1]}
    return Update.of(
        origin[0], name, place, squared(root), observations=count, tentative=count < FIRM, errors=errors, **order
    )


def _millimetres(place: Array) -> list[int]:
    return [round(part / MILLIMETRE) for part in place.tolist()]


def _halves(*numbers: float) -> bytes:
    return struct.pack(f"<{len(numbers)}e", *(min(max(number, -MAX_HALF), MAX_HALF) for number in numbers))


def _root(covariance: Array) -> Array:
    return square_root(covariance + (MIN_SIGMA**2 + covariance.trace() / MAX_SKEW**2) * np.eye(3))
