"""The files that a scenario names: its map, the map's image, and the user's code."""

from pathlib import Path
from typing import Any

from covey.files.errors import InputError
from covey.files.yaml_file import read_yaml
from covey.scenarios.loading.own_code import with_code_moved
from covey.scenarios.schema import Scenario


def named_files(scenario: Scenario) -> list[Path]:
    files: list[Path] = []

    def listed(path: Path) -> Path:
        files.append(path)
        return path

    with_code_moved(scenario, listed)
    if scenario.mission:
        files.append(path := Path(scenario.mission.map))
        if keys := ros_map_keys(path):
            files.append(path.parent / str(keys["image"]))
    return files


def ros_map_keys(path: Path) -> dict[str, Any] | None:
    """Return the keys of a ROS map, which is the one kind that names a second file, or None for any other map."""
    try:
        keys = read_yaml(path).data if path.suffix.lower() in (".yaml", ".yml") else {}
    except InputError:  # a maze may be called anything
        return None
    return keys if "image" in keys else None
