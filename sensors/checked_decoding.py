"""Guards the node against a user's codec: an error in it is reported with its line, and goes no further."""

import math
from collections.abc import Sequence

from covey.sensors.codec import Codec, Reading
from covey.sensors.device import ROLES, Role
from covey.sensors.protocols import CODECS, blamed
from covey.sensors.samples import Gyro, Ranges, Sample, Scan


def decoded(codec: Codec, data: bytes, final: bool = False) -> Sequence[Reading]:
    """Decode `data`, with a user's samples checked and made of plain numbers. A codec's bug raises ProtocolError."""
    try:
        readings = codec.decode(data, final)
        if type(codec) in CODECS.values():
            return readings
        plain = [
            Reading(sample and _plain(sample, codec.role), dict(extras)) for sample, extras in map(_pair, readings)
        ]
    except Exception as error:
        raise blamed(type(codec), error) from None
    finite = [reading for reading in plain if _is_finite(reading.sample)]
    codec.bad_frames += len(plain) - len(finite)
    return finite


def _pair(reading: object) -> Reading:
    if not isinstance(reading, Reading):
        raise TypeError(f"parse must return a list of Reading, not of {type(reading).__name__}")
    return reading


def _plain(sample: Sample, role: Role) -> Sample:
    if ROLES.get(type(sample)) != role:
        raise TypeError(f"a codec with the role {role} cannot give a {type(sample).__name__}")
    if isinstance(sample, Gyro):
        x, y, z = map(float, sample.w)
        return Gyro(float(sample.t), [x, y, z])
    if isinstance(sample, Ranges):
        if any(column is not None and len(column) != len(sample.peers) for column in sample[2:]):
            raise ValueError("Ranges must have as many values as peers")
        optional = (None if column is None else [*map(float, column)] for column in sample[3:])
        return Ranges(float(sample.t), [*map(str, sample.peers)], [*map(float, sample.ranges)], *optional)
    if isinstance(sample, Scan):
        numbers = float(sample.t), float(sample.first), float(sample.step)
        return Scan(*numbers, bytes(memoryview(sample.millimetres)), bytes(sample.places))
    return sample


def _is_finite(sample: Sample | None) -> bool:
    values = sample.w if isinstance(sample, Gyro) else sample.ranges if isinstance(sample, Ranges) else ()
    return all(map(math.isfinite, values))
