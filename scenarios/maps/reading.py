"""Tells the kinds of map apart by what they hold."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from covey.files.errors import InputError
from covey.files.text import read_text
from covey.files.yaml_file import read_yaml
from covey.scenarios.maps.floor import MAX_EXTENT, MAX_WALLS, Floor, TooManyWalls
from covey.scenarios.maps.text_maps import read_maze, read_moving_ai

MAX_BYTES = 32 * 2**20
MAX_LINES = 250_000


def read_map(path: Path, cell: float) -> Floor:
    if path.suffix.lower() in (".pgm", ".png"):
        raise InputError(path, "is an image, which does not tell its scale", "name the YAML file that goes with it")
    return _read(path, read_text(path, MAX_BYTES), cell)


@lru_cache(maxsize=1)  # the plan, the world and the picture all ask
def _read(path: Path, text: str, cell: float) -> Floor:
    try:
        floor = _of_its_kind(path, text, cell)
        if len(floor.walls) > MAX_WALLS:
            raise TooManyWalls
    except TooManyWalls:
        raise InputError(path, f"has over {MAX_WALLS:,} walls", "crop it, or clear it of speckles") from None
    if not len(floor.walls):
        raise InputError(path, "has no free space", "check its cells, or its thresholds")
    if np.ptp(floor.walls.reshape(-1, 2), axis=0).max() > MAX_EXTENT:
        raise InputError(path, f"is over {MAX_EXTENT:g} m across", "check its scale")
    return floor


def _of_its_kind(path: Path, text: str, cell: float) -> Floor:
    if text.count("\n") > MAX_LINES:
        raise InputError(path, f"has over {MAX_LINES:,} lines", "crop it")
    lines = [(number, line.rstrip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    first = lines[0][1] if lines else ""
    if first.lower().startswith(("type ", "type\t")):
        return read_moving_ai(path, lines, cell)
    if first.startswith(("o-", "+-", ".-", "o ", "+ ")):
        return read_maze(path, lines, cell)
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(
            path, "is no kind of map", "give a maze, a Moving AI map, or YAML with 'boundary' or 'image'", 1
        )
    if "image" in (document := read_yaml(path)).data:
        from covey.scenarios.maps.ros_map import read_ros_map

        return read_ros_map(path, document)
    from covey.scenarios.maps.polygons import read_polygons

    return read_polygons(document)
