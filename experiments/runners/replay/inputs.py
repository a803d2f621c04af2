"""Tells the kinds of input apart."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from covey.experiments.runners.replay.gathered import gathered_files
from covey.experiments.runners.replay.named_code import refuse_named_code
from covey.experiments.runners.replay.of_bag import is_bag, locate_bag, open_bag
from covey.experiments.runners.replay.of_log import SETTINGS_FILE, LogReplay, settings_document
from covey.experiments.runners.replay.of_result import ResultReplay, is_result, open_gathered, open_result
from covey.files.errors import InputError
from covey.files.settings import placing_errors, validate
from covey.files.yaml_file import Document
from covey.recording.log_folder import is_log_folder, read_log_folder
from covey.recording.mrclam import SETTINGS, is_mrclam, read_mrclam
from covey.recording.settings import LogSettings
from covey.scenarios.schema import RunSettings


class LogRun(LogSettings, RunSettings):
    """The keys of a log folder's covey.yaml."""


def open_replay(path: Path, overrides: Sequence[str] = ()) -> LogReplay | ResultReplay:
    if is_log_folder(path):
        return _open_log_folder(path, _document(path, {}, overrides))
    if is_result(path):
        return open_result(path, overrides)
    if gathered_files(path):
        return open_gathered(path, overrides)
    if is_mrclam(path):
        return LogReplay(path, _document(path, SETTINGS, overrides), lambda mapping: read_mrclam(path, mapping))
    if is_bag(path):
        return open_bag(path, overrides)
    cause = "holds nothing to replay" if path.exists() else "does not exist"
    raise InputError(
        path, cause, "give a result, robots' recordings, a log folder with ranges.csv, a ROS bag or an MRCLAM data set"
    )


def files_read(path: Path, overrides: Sequence[str]) -> list[Path]:
    """List the places from which a replay of `path` reads, once `open_replay` has accepted it."""
    if is_log_folder(path) or is_mrclam(path):
        return [path, *(file for file in path.iterdir() if file.is_file())]
    if is_result(path):
        return [path, path / "scenario.yaml", *path.glob("recording/*.mcap"), *path.glob("truth/*.csv")]
    if recordings := gathered_files(path):
        return [path, *recordings]
    return [path, locate_bag(path, overrides).source]


def _open_log_folder(folder: Path, document: Document) -> LogReplay:
    keys = validate(document, LogRun)
    with placing_errors(document):
        log = read_log_folder(folder, keys)
    document.data = {key: value for key, value in document.data.items() if key not in LogSettings.model_fields}
    return LogReplay(folder, document, lambda mapping: log, keys.heights(log.nodes))


def _document(folder: Path, defaults: dict[str, Any], overrides: Sequence[str]) -> Document:
    document = settings_document(folder, folder / SETTINGS_FILE, defaults, overrides)
    refuse_named_code(folder / SETTINGS_FILE, document.data.get("filter"), overrides)
    return document
