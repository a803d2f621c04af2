"""The maps of ROS's map_server: a YAML file that names an image. What is unknown blocks, as what is occupied does."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from PIL import Image
from pydantic import BeforeValidator, ConfigDict, Field

from covey.files.places import Coordinate, Three
from covey.files.settings import Settings, validate
from covey.files.units import Metres, Radians
from covey.files.yaml_file import Document
from covey.scenarios.maps.floor import MAX_CELLS, Floor, of_grid

UNKNOWN_GREY = 205  # as map savers write it


def _zero_for_nan(yaw: Any) -> Any:
    """Some savers write that."""
    return 0.0 if str(yaw).lstrip("+-.").lower() == "nan" else yaw


class RosMap(Settings):
    model_config = ConfigDict(extra="ignore")

    image: str
    resolution: Metres = Field(gt=0, le=1000)
    origin: Annotated[tuple[Coordinate, Coordinate, Annotated[Radians, BeforeValidator(_zero_for_nan)]], Three]
    negate: bool = False
    free_thresh: float = Field(0.196, ge=0, le=1)
    occupied_thresh: float = Field(0.65, ge=0, le=1)
    mode: Literal["trinary", "scale", "raw"] = "trinary"


def read_ros_map(path: Path, document: Document) -> Floor:
    stated = validate(document, RosMap)
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path.parent / stated.image) as image:
            if image.width * image.height > MAX_CELLS:
                raise Image.DecompressionBombError
            # Pillow clips 16-bit greys when it converts them.
            grey = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8)) if image.mode.startswith("I") else image
            pixels = np.asarray(grey.convert("RGBA"))[::-1]
    except Image.DecompressionBombError:
        raise document.error(["image"], f"has over {MAX_CELLS} pixels", "crop it, or make it coarser") from None
    except (OSError, ValueError, SyntaxError) as error:
        cause = getattr(error, "strerror", None) or error
        raise document.error(["image"], f"cannot be read: {cause}", "name a PGM or PNG file beside this one") from None

    shade = np.arange(3 * 255 + 1) / 3  # each that a pixel can have, for a float per pixel would take gigabytes
    occupancy = shade / 255 if stated.negate else (255 - shade) / 255
    if stated.mode == "raw":  # a pixel is the occupancy in percent
        occupancy = shade / 100
    is_free = (occupancy <= stated.free_thresh) & (occupancy < stated.occupied_thresh)
    free = is_free[pixels[..., 0].astype(np.uint16) + pixels[..., 1] + pixels[..., 2]] & (pixels[..., 3] == 255)
    floor = of_grid(free, stated.resolution, stated.origin)
    if stated.mode == "trinary" and (unknown := np.count_nonzero(free & (pixels[..., 0] == UNKNOWN_GREY))):
        note = (
            f"{path.name}: free_thresh {stated.free_thresh:g} makes {unknown * stated.resolution**2:.3g} m² of the "
            "grey of unknown ground free, as it would in Nav2; to keep robots off it, write free_thresh: 0.196"
        )
        return replace(floor, notes=(note,))
    return floor
