"""Places, as types for settings."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from covey.files.units import Metres

MAX_COORDINATE = 1e8  # m; UTM and Earth-centred coordinates fit


def _numbers(count: int, advice: str) -> BeforeValidator:
    def check(value: object) -> object:
        if not isinstance(value, list | tuple) or len(value) != count:
            raise ValueError(advice)
        return value

    return BeforeValidator(check)


Three = _numbers(3, "should be three numbers, as [x, y, z]")
Coordinate = Annotated[Metres, Field(ge=-MAX_COORDINATE, le=MAX_COORDINATE)]
Point = Annotated[tuple[Coordinate, Coordinate, Coordinate], Three]
Place = Annotated[tuple[Coordinate, Coordinate], _numbers(2, "should be two numbers, as [x, y]")]
