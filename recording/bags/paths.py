"""Tells bags from other files. It needs no ROS library, so that a missing extra is named only when there is a bag."""

import struct
from pathlib import Path

from mcap.exceptions import McapError
from mcap.records import Header
from mcap.stream_reader import StreamReader

from covey.files.names import natural_order

MAX_HEADER_BYTES = 4096


def bag_paths(path: Path) -> list[Path]:
    """List the bags to open: `path` itself if it is one, or those that it holds if it is another folder."""
    if _is_bag(path):
        return [path]
    return _without_packed_copies([inner for inner in path.iterdir() if _is_bag(inner)]) if path.is_dir() else []


def storage_files(folder: Path) -> list[Path]:
    """List the files that hold a ROS 2 bag's messages."""
    return _without_packed_copies([path for path in folder.iterdir() if path.is_file() and _is_ros2_storage(path)])


def _without_packed_copies(paths: list[Path]) -> list[Path]:
    """A recorder that is cut off while it compresses a part leaves both, and only the plain one whole."""
    whole = [path for path in paths if path.suffix != ".zstd" or path.with_suffix("") not in paths]
    return sorted(whole, key=lambda path: natural_order(path.name))


def _is_bag(path: Path) -> bool:
    try:
        if path.is_dir():
            return (path / "metadata.yaml").is_file() and any(map(_is_ros2_storage, path.iterdir()))
        return path.is_file() and (path.name.endswith((".bag", ".bag.active")) or _is_ros2_storage(path))
    except OSError:
        return False


def _is_ros2_storage(path: Path) -> bool:
    if path.suffix != ".mcap":
        return path.name.endswith((".db3", ".db3.zstd", ".mcap.zstd"))
    # covey's own recordings are MCAP too, under another profile.
    with path.open("rb") as file:
        try:
            header = next(StreamReader(file, record_size_limit=MAX_HEADER_BYTES).records, None)
        except (McapError, ValueError, struct.error):
            return False
    return isinstance(header, Header) and header.profile == "ros2"
