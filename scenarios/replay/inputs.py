"""Tells the kinds of input apart."""

from collections.abc import Sequence
from pathlib import Path

from covey.files.errors import InputError
from covey.recording.log_folder import is_log_folder, read_log_folder
from covey.recording.mrclam import SETTINGS, is_mrclam, read_mrclam
from covey.scenarios.replay.of_log import LogReplay
from covey.scenarios.replay.of_result import ResultReplay, is_result


def open_replay(folder: Path, overrides: Sequence[str] = ()) -> LogReplay | ResultReplay:
    if is_log_folder(folder):
        return LogReplay(folder, lambda mapping: read_log_folder(folder), {}, overrides)
    if is_result(folder):
        return ResultReplay(folder, overrides)
    if is_mrclam(folder):
        return LogReplay(folder, lambda mapping: read_mrclam(folder, mapping), SETTINGS, overrides)
    cause = "holds nothing to replay" if folder.is_dir() else "is not a folder" if folder.exists() else "does not exist"
    raise InputError(folder, cause, "give a result folder, a log folder with ranges.csv, or an MRCLAM data set")
