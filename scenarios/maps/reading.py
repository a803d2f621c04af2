"""Tells the kinds of map apart by what they hold."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from covey.files.errors import InputError
from covey.files.text import read_text
from covey.files.yaml_file import read_yaml
from covey.scenarios.maps.floor import MOST_EXTENT, Floor
from covey.scenarios.maps.text_maps import read_maze, read_moving_ai

MOST_BYTES = 32 * 2**20
MOST_WALLS = 1_000_000


def read_map(path: Path, cell: float) -> Floor:
    if path.suffix.lower() in (".pgm", ".png"):
        raise InputError(path, "is an image, which does not tell its scale", "name the YAML file that goes with it")
    return _read(path, read_text(path, MOST_BYTES), cell)


@lru_cache(maxsize=1)  # the plan, the world and the picture all ask
def _read(path: Path, text: str, cell: float) -> Floor:
    lines = [line.rstrip() for line in text.rstrip().split("\n")]
    if lines[0].lower().startswith("type "):
        floor = read_moving_ai(path, lines, cell)
    elif lines[0].startswith(("o-", "+-", ".-", "o ", "+ ")):
        floor = read_maze(path, lines, cell)
    elif path.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(
            path, "is no kind of map", "give a maze, a Moving AI map, or YAML with 'boundary' or 'image'", 1
        )
    elif "image" in (document := read_yaml(path)).data:
        from covey.scenarios.maps.ros_map import read_ros_map

        floor = read_ros_map(path, document)
    else:
        from covey.scenarios.maps.polygons import read_polygons

        floor = read_polygons(document)
    if not len(floor.walls):
        raise InputError(path, "has no free space", "check its cells, or its thresholds")
    if len(floor.walls) > MOST_WALLS or np.ptp(floor.walls.reshape(-1, 2), axis=0).max() > MOST_EXTENT:
        raise InputError(path, f"is over {MOST_EXTENT:g} m across, or has over {MOST_WALLS} walls", "check its scale")
    return floor
