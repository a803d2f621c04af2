"""Tells the kinds of input apart."""

from collections.abc import Sequence
from pathlib import Path

from covey.experiments.runners.replay.gathered import gathered_files
from covey.experiments.runners.replay.of_bag import is_bag, open_bag
from covey.experiments.runners.replay.of_log import SETTINGS_FILE, LogReplay, settings_document
from covey.experiments.runners.replay.of_result import ResultReplay, is_result, open_gathered, open_result
from covey.files.errors import InputError
from covey.recording.log_folder import is_log_folder, read_log_folder
from covey.recording.mrclam import SETTINGS, is_mrclam, read_mrclam


def open_replay(path: Path, overrides: Sequence[str] = ()) -> LogReplay | ResultReplay:
    if is_log_folder(path):
        document = settings_document(path, path / SETTINGS_FILE, {}, overrides)
        return LogReplay(path, document, lambda mapping: read_log_folder(path))
    if is_result(path):
        return open_result(path, overrides)
    if gathered_files(path):
        return open_gathered(path, overrides)
    if is_mrclam(path):
        document = settings_document(path, path / SETTINGS_FILE, SETTINGS, overrides)
        return LogReplay(path, document, lambda mapping: read_mrclam(path, mapping))
    if is_bag(path):
        return open_bag(path, overrides)
    cause = "holds nothing to replay" if path.exists() else "does not exist"
    raise InputError(
        path, cause, "give a result, robots' recordings, a log folder with ranges.csv, a ROS bag or an MRCLAM data set"
    )
