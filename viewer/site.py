"""What stands still in a run. A result keeps it as site.json, for a log's anchors and a map's file lie outside it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from covey.files.errors import check_format
from covey.fusion.kernels.arrays import Array
from covey.scenarios.maps.reading import read_map
from covey.scenarios.schema import Mission, RunSettings, Scenario
from covey.sensors.samples import Vector

FORMAT = 1
FILE = "site.json"
MAX_WALLS = 20_000  # the longest are kept


@dataclass(frozen=True)
class Site:
    """The anchors and the walls."""

    anchors: Mapping[str, Vector]
    walls: Array = field(default_factory=lambda: np.empty((0, 4)))
    """Each row is x and y of one end, then of the other."""


def mission_of(settings: RunSettings) -> Mission | None:
    return settings.mission if isinstance(settings, Scenario) else None


def site_of(anchors: Mapping[str, Vector], settings: RunSettings) -> Site:
    mission = mission_of(settings)
    return mapped_site(anchors, Path(mission.map), mission.cell) if mission else Site(anchors)


def mapped_site(anchors: Mapping[str, Vector], map_file: Path, cell: float) -> Site:
    if not map_file.is_file():  # a result may be replayed far from its map
        return Site(anchors)
    walls = read_map(map_file, cell).walls
    longest = np.argsort(-np.linalg.norm(walls[:, 2:] - walls[:, :2], axis=1), kind="stable")
    return Site(anchors, walls[longest[:MAX_WALLS]])


def write_site(folder: Path, site: Site) -> None:
    data = {"format": FORMAT, "anchors": site.anchors, "walls": site.walls.round(3).tolist()}
    (folder / FILE).write_text(json.dumps(data) + "\n", encoding="utf-8")


def read_site(folder: Path, settings: RunSettings) -> Site:
    if not (folder / FILE).exists():
        return site_of(settings.anchors if isinstance(settings, Scenario) else {}, settings)
    data = json.loads((folder / FILE).read_bytes())
    check_format(folder / FILE, data["format"], FORMAT)
    anchors = {name: (float(x), float(y), float(z)) for name, (x, y, z) in data["anchors"].items()}
    return Site(anchors, np.array(data["walls"], float).reshape(-1, 4))
