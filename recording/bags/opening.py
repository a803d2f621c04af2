"""Opens a bag's files, whatever state its recorder left them in."""

import contextlib
import shutil
import tempfile
from pathlib import Path

import zstandard
from rosbags import rosbag1, rosbag2

from covey.files.errors import InputError
from covey.files.wording import abridged
from covey.recording.bags.paths import storage_files

Reader = rosbag1.Reader | rosbag2.Reader


def open_readers(path: Path, stack: contextlib.ExitStack, notes: list[str]) -> dict[Path, Reader]:
    """Open a bag. A ROS 2 folder whose metadata is wrong is read from its storage files, which need none."""
    if not path.is_dir():
        return {path: _opened(path, stack)}
    files = storage_files(path)
    try:
        reader = _opened(path, stack)
    except InputError as error:
        readers = {file: _opened(file, stack) for file in files}
        why = error.args[1].partition(": ")[2]
        notes.append(f"{path.name}/metadata.yaml is of no use ({why}), so the bag was read without it")
        return readers
    listed = (path / "metadata.yaml").read_text(errors="replace")
    if unlisted := [file for file in files if file.name.removesuffix(".zstd") not in listed]:
        notes.append(f"also read {abridged([file.name for file in unlisted])}, which metadata.yaml does not list")
    return {path: reader} | {file: _opened(file, stack) for file in unlisted}


def _opened(path: Path, stack: contextlib.ExitStack) -> Reader:
    is_ros1 = path.name.endswith((".bag", ".bag.active")) and path.is_file()
    try:
        plain = _unpacked(path, stack) if path.suffix == ".zstd" else path
        reader: Reader = rosbag1.Reader(plain) if is_ros1 else rosbag2.Reader(plain)
        reader.open()
    except Exception as error:  # on damaged bytes, whatever SQLite, struct or a decompressor raises comes through
        cause = f"cannot be read as a bag: {str(error)[:200].rstrip('.') or type(error).__name__}"
        raise InputError(path, cause, _repair(path, is_ros1)) from None
    stack.callback(reader.close)
    return reader


def _repair(path: Path, is_ros1: bool) -> str:
    if path.suffix == ".zstd":
        return "check that it was copied whole, and that the temporary folder has room to unpack it"
    tool = "rosbag reindex" if is_ros1 else "mcap recover" if path.suffix == ".mcap" else "sqlite3 FILE .recover"
    return f"if its recorder was cut off, repair it with '{tool}'"


def _unpacked(path: Path, stack: contextlib.ExitStack) -> Path:
    plain = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="covey-"))) / path.stem
    with zstandard.open(path, "rb") as packed, plain.open("wb") as file:
        shutil.copyfileobj(packed, file)
    return plain
