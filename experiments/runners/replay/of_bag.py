"""Replay of a ROS bag, and of the small file that says what the bag cannot."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from covey.experiments.runners.replay.named_code import refuse_named_code
from covey.experiments.runners.replay.of_log import SETTINGS_FILE, LogReplay, settings_document
from covey.files.errors import InputError
from covey.files.extras import require_extra
from covey.files.settings import placing_errors, validate
from covey.files.yaml_file import Document
from covey.recording.bags.paths import bag_paths
from covey.recording.bags.settings import BagSettings
from covey.recording.log_folder import read_places
from covey.scenarios.schema import RunSettings


class BagRun(BagSettings, RunSettings):
    """The keys of a bag's covey.yaml."""


class BagInput(NamedTuple):
    """A bag, with the settings that go with it."""

    source: Path
    """The bag, or the folder of bags."""
    file: Path
    """The file of settings, which need not exist."""
    document: Document
    keys: BagRun


def is_bag(path: Path) -> bool:
    return _is_settings(path) or bool(bag_paths(path))


def locate_bag(path: Path, overrides: Sequence[str]) -> BagInput:
    """Find the bag and its settings from `path`, which is a bag, a folder of bags, or a file of settings."""
    if path.name == "metadata.yaml":
        path = path.parent
    file = path if _is_settings(path) else (path if path.is_dir() else path.parent) / SETTINGS_FILE
    document = settings_document(path, file, {}, overrides)
    if "agents" in document.data:
        raise InputError(file, "is a scenario", "run it with covey sim, or replay the folder of its result")
    if file != path:
        refuse_named_code(file, document.data.get("filter"), overrides)
    keys = validate(document, BagRun)
    source = file.parent / Path(keys.bag or "").expanduser() if path in (file, file.parent) else path
    return BagInput(source, file, document, keys)


def open_bag(path: Path, overrides: Sequence[str]) -> LogReplay:
    source, file, document, keys = locate_bag(path, overrides)
    if not (paths := bag_paths(source)):
        cause = "holds no ROS bag" if source.exists() else "does not exist"
        raise document.error(("bag",), f"{source} {cause}", "give the bag's path, from this file's folder")
    require_extra("ros", "rosbags", str(source))
    from covey.recording.bags.importer import BagImport

    anchors = read_places(file.parent / "anchors.csv") | keys.anchors
    definitions = keys.definitions and str(file.parent / Path(keys.definitions).expanduser())
    keys = keys.model_copy(update={"anchors": anchors, "definitions": definitions})
    by_ranges = keys.filter.method != "dead_reckoning" and not keys.mapping
    where = str(file) if file.exists() else f"a new {file} (see docs/bags.md)"
    with placing_errors(document):
        bag = BagImport(paths, keys, keys.motion == "planar" if "motion" in keys.model_fields_set else None, by_ranges)
        bag.check_enough(by_ranges, where)
    document.data = {key: value for key, value in document.data.items() if key not in BagSettings.model_fields}
    document.data["motion"] = "planar" if bag.planar else "free"
    return LogReplay(source, document, lambda mapping: bag.log, keys.heights(bag.log.nodes))


def _is_settings(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml") and path.is_file()
