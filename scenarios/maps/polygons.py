"""covey's own maps: polygons and lines in YAML."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Annotated

import numpy as np
import shapely
from pydantic import Field

from covey.files.settings import Settings, readable_up_to, validate
from covey.files.units import Count
from covey.files.yaml_file import Document
from covey.fusion.kernels.arrays import Array
from covey.scenarios.faults.schema import Line, Polygon
from covey.scenarios.maps.floor import Floor


class FloorPlan(Settings):
    format: Annotated[Count, readable_up_to(1)] = Field(1, ge=1)
    boundary: Polygon
    obstacles: tuple[Polygon, ...] = ()
    walls: tuple[Line, ...] = ()
    """Lines of no thickness."""


def read_polygons(document: Document) -> Floor:
    plan = validate(document, FloorPlan)
    inside, solid = shapely.Polygon(plan.boundary), [shapely.Polygon(corners) for corners in plan.obstacles]

    def is_free(x: float, y: float) -> bool:
        return bool(shapely.contains_xy(inside, x, y) and not shapely.intersects_xy(solid, x, y).any())

    return Floor(sides([plan.boundary, *plan.obstacles], plan.walls), is_free)


def sides(polygons: Iterable[Sequence[Sequence[float]]], lines: Iterable[Sequence[Sequence[float]]] = ()) -> Array:
    closed = [[*corners, corners[0]] for corners in polygons]
    return np.reshape([(*a, *b) for line in (*closed, *lines) for a, b in pairwise(line)], (-1, 4)).astype(float)
