"""Numbers with units, as types for settings. A plain number is SI."""

import math
import re
from functools import partial
from typing import Annotated

from pydantic import BeforeValidator

Units = dict[str, float]

TIME: Units = {"s": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "min": 60, "h": 3600}
LENGTH: Units = {"m": 1, "cm": 1e-2, "mm": 1e-3, "km": 1e3}
ANGLE: Units = {"rad": 1, "deg": math.pi / 180, "°": math.pi / 180}
SHARE: Units = {"%": 1e-2, "ppm": 1e-6}
RATE: Units = {"Hz": 1, "kHz": 1e3}
SPEED: Units = {"m/s": 1, "cm/s": 1e-2, "mm/s": 1e-3, "km/h": 1 / 3.6}
TURN_RATE: Units = {"rad/s": 1, "deg/s": math.pi / 180, "°/s": math.pi / 180}
BIT_RATE: Units = {"bit/s": 1, "kbit/s": 1e3, "Mbit/s": 1e6, "bps": 1, "kbps": 1e3, "Mbps": 1e6}
NO_UNIT: Units = {}

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*")


def to_si(value: object, units: Units) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    if not isinstance(value, str):
        return value
    match = _QUANTITY.fullmatch(value)
    if match is None or (match[2] and match[2] not in units):
        raise ValueError("should be a number" + (f", plain or in {', '.join(units)}" if units else ""))
    return float(match[1]) * units.get(match[2], 1)


Number = Annotated[float, BeforeValidator(partial(to_si, units=NO_UNIT))]
Count = Annotated[int, BeforeValidator(partial(to_si, units=NO_UNIT))]
Seconds = Annotated[float, BeforeValidator(partial(to_si, units=TIME))]
Metres = Annotated[float, BeforeValidator(partial(to_si, units=LENGTH))]
Radians = Annotated[float, BeforeValidator(partial(to_si, units=ANGLE))]
Ratio = Annotated[float, BeforeValidator(partial(to_si, units=SHARE))]
Hertz = Annotated[float, BeforeValidator(partial(to_si, units=RATE))]
Speed = Annotated[float, BeforeValidator(partial(to_si, units=SPEED))]
TurnRate = Annotated[float, BeforeValidator(partial(to_si, units=TURN_RATE))]
BitRate = Annotated[float, BeforeValidator(partial(to_si, units=BIT_RATE))]
