"""Reads a bag's topics into tables, through rosbags. Topics that are not asked for, such as images, cost no memory."""

import contextlib
import sys
from array import array
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from covey.files.errors import InputError
from covey.fusion.kernels.arrays import Array
from covey.recording.bags.messages import ROWS, TRANSFORMS, pose_row

MAX_MESSAGES = 10_000_000
MAX_OVERLAP = 1.0  # s, between the files of a split bag

Reader = rosbag1.Reader | rosbag2.Reader


@dataclass
class BagTopic:
    """One topic's messages, as columns with an entry for each."""

    recorded: Array
    stamps: Array
    """NaN for a type without a header."""
    rows: Array
    frames: list[str]
    """Each message's frame; for odometry, the child frame, which is the body's."""


@dataclass
class _Growing:
    numbers: "array[float]" = field(default_factory=lambda: array("d"))
    frames: list[str] = field(default_factory=list)

    def add(self, kind: str, nanoseconds: int, message: Any) -> None:
        header = getattr(message, "header", None)
        stamp = header.stamp.sec + header.stamp.nanosec / 1e9 if header else np.nan
        self.numbers.extend((nanoseconds / 1e9, stamp, *ROWS[kind](message)))
        frame = getattr(message, "child_frame_id", header.frame_id if header else "")
        self.frames.append(sys.intern(frame.lstrip("/")))

    def topic(self) -> BagTopic:
        table = np.frombuffer(self.numbers).reshape(len(self.frames), -1)
        return BagTopic(table[:, 0], table[:, 1], table[:, 2:], self.frames)


class Bag(contextlib.ExitStack):
    """One recording, in one file or several."""

    def __init__(self, paths: Sequence[Path]) -> None:
        super().__init__()
        self.notes: list[str] = []
        self.mounts: dict[str, tuple[str, Sequence[float]]] = {}
        """From /tf_static: each frame's parent, and its quaternion there."""
        with contextlib.ExitStack() as opening:
            self._readers = {path: _opened(path, opening) for path in paths}
            self.push(opening.pop_all())
        connections = [one for reader in self._readers.values() for one in reader.connections if one.msgcount]
        self.types = {one.topic: one.msgtype for one in sorted(connections, key=lambda one: one.topic)}
        """Of the topics that have messages."""
        self._counts: Counter[str] = Counter()
        for connection in connections:
            self._counts[connection.topic] += connection.msgcount

    def read(self, names: Collection[str]) -> dict[str, BagTopic]:
        """Read the topics. One of which no message can be read is left out."""
        if (count := sum(self._counts[name] for name in names)) > MAX_MESSAGES:
            cause = f"has {count:,} messages to read, over the limit of {MAX_MESSAGES:,}"
            raise InputError(next(iter(self._readers)), cause, "split the bag")
        self._refuse_shared_topics(names)
        static = {name for name, kind in self.types.items() if kind in TRANSFORMS and name.endswith("tf_static")}
        growing: dict[str, _Growing] = defaultdict(_Growing)
        for path in self._readers:
            for name, nanoseconds, message in self._messages(path, {*names, *static}):
                if name in static:
                    for link in message.transforms:
                        parent = link.header.frame_id.lstrip("/")
                        self.mounts[link.child_frame_id.lstrip("/")] = (parent, pose_row(link)[3:])
                else:
                    growing[name].add(self.types[name], nanoseconds, message)
        return {name: table.topic() for name, table in growing.items()}

    def _refuse_shared_topics(self, names: Collection[str]) -> None:
        """Refuse two robots' bags with /odom in each, which would otherwise pass for the parts of one."""
        last: dict[str, Path] = {}
        for path, reader in sorted(self._readers.items(), key=lambda item: item[1].start_time):
            for name in sorted({one.topic for one in reader.connections if one.msgcount and one.topic in names}):
                if name in last and (self._readers[last[name]].end_time - reader.start_time) / 1e9 > MAX_OVERLAP:
                    cause = f"has {name} for the same time as {last[name].name}"
                    raise InputError(path, cause, "replay them one by one, or give each robot's topics a namespace")
                last[name] = path

    def _messages(self, path: Path, names: Collection[str]) -> Iterator[tuple[str, int, Any]]:
        reader, unreadable = self._readers[path], 0
        wanted = [one for one in reader.connections if one.topic in names and one.msgtype == self.types[one.topic]]
        try:
            for connection, nanoseconds, data in reader.messages(wanted) if wanted else ():
                if message := _decoded(data, connection.msgtype, isinstance(reader, rosbag1.Reader)):
                    yield connection.topic, nanoseconds, message
                else:
                    unreadable += 1
        except Exception as error:  # see _opened
            self.notes.append(f"{path.name} is damaged, and was read as far as it goes ({str(error)[:100]})")
        if unreadable:
            self.notes.append(f"{path.name}: skipped {unreadable} messages that cannot be decoded")


def _opened(path: Path, stack: contextlib.ExitStack) -> Reader:
    is_ros1 = path.name.endswith((".bag", ".bag.active")) and path.is_file()
    try:
        reader: Reader = rosbag1.Reader(path) if is_ros1 else rosbag2.Reader(path)
        reader.open()
    except Exception as error:  # on damaged bytes, whatever SQLite, struct or a decompressor raises comes through
        tool = "rosbag reindex" if is_ros1 else "mcap recover" if path.suffix == ".mcap" else "ros2 bag reindex"
        cause = f"cannot be read as a bag: {str(error)[:200].rstrip('.') or type(error).__name__}"
        raise InputError(path, cause, f"if its recorder was cut off, repair it with '{tool}'") from None
    stack.callback(reader.close)
    return reader


def _decoded(data: bytes, kind: str, is_ros1: bool) -> Any:
    """Decode by the standard types, for older ROS 2 bags define none. Range has gained a field since Humble."""
    for store in (Stores.ROS1_NOETIC,) if is_ros1 else (Stores.ROS2_JAZZY, Stores.ROS2_HUMBLE):
        with contextlib.suppress(Exception):
            types = _types(store)
            return types.deserialize_ros1(data, kind) if is_ros1 else types.deserialize_cdr(data, kind)
    return None


@cache
def _types(store: Stores) -> Typestore:
    types = get_typestore(store)
    if TRANSFORMS[0] not in types.types:
        types.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TRANSFORMS[0]))
    return types
