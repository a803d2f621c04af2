"""Reads a bag's topics into tables, through rosbags. Topics that are not asked for, such as images, cost no memory."""

import contextlib
import sys
from array import array
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1

from covey.files.errors import InputError
from covey.files.settings import SettingError
from covey.fusion.kernels.arrays import Array
from covey.recording.bags.definitions import Definition, decode_standard
from covey.recording.bags.fields import FieldReader, FieldRow
from covey.recording.bags.messages import ROWS, TRANSFORMS, pose_row
from covey.recording.bags.opening import open_readers

MAX_MESSAGES = 10_000_000
MAX_OVERLAP = 1.0  # s, between the files of a split bag


@dataclass
class BagTopic:
    """One topic's messages, as columns with an entry for each."""

    recorded: Array
    stamps: Array
    """NaN for a type without a header."""
    rows: Array
    frames: list[str]
    """Each message's frame; for odometry, the child frame, which is the body's."""
    labels: list[tuple[str, str]]
    """For ranges that were read by their fields: the ids of each one's two ends."""


@dataclass
class _Growing:
    numbers: "array[float]" = field(default_factory=lambda: array("d"))
    frames: list[str] = field(default_factory=list)
    labels: list[tuple[str, str]] = field(default_factory=list)
    distinct: dict[tuple[str, str], tuple[str, str]] = field(default_factory=dict)

    def add(self, kind: str, nanoseconds: int, message: Any, reader: FieldReader | None) -> None:
        header = getattr(message, "header", None)
        time = getattr(header, "stamp", getattr(message, "clock", None))
        stamp = reader.stamp(message) if reader else None
        if stamp is None:
            stamp = time.sec + time.nanosec / 1e9 if hasattr(time, "nanosec") and time else np.nan
        frame = sys.intern(getattr(message, "child_frame_id", getattr(header, "frame_id", "")).lstrip("/"))
        for numbers, one, other in list(reader.rows(message)) if reader else [FieldRow(ROWS[kind](message))]:
            self.numbers.extend((nanoseconds / 1e9, stamp, *numbers))
            self.frames.append(frame)
            if reader:
                self.labels.append(self.distinct.setdefault((one, other), (one, other)))

    def topic(self) -> BagTopic:
        table = np.frombuffer(self.numbers).reshape(len(self.frames), -1)
        return BagTopic(table[:, 0], table[:, 1], table[:, 2:], self.frames, self.labels)


class Bag(contextlib.ExitStack):
    """One recording, in one file or several."""

    def __init__(self, paths: Sequence[Path], definitions: Path | None = None) -> None:
        """`definitions` is a folder of .msg files, for the types that the bag does not define."""
        super().__init__()
        self._folder, self._definitions = definitions, dict[str, Definition]()
        self.notes: list[str] = []
        self.mounts: dict[str, tuple[str, Sequence[float]]] = {}
        """From /tf_static: each frame's parent, and its quaternion there."""
        with contextlib.ExitStack() as opening:
            self._readers = {
                file: reader for path in paths for file, reader in open_readers(path, opening, self.notes).items()
            }
            self.push(opening.pop_all())
        connections = [one for reader in self._readers.values() for one in reader.connections if one.msgcount]
        self.types = {one.topic: one.msgtype for one in sorted(connections, key=lambda one: one.topic)}
        """Of the topics that have messages."""
        self._counts: Counter[str] = Counter()
        for connection in connections:
            self._counts[connection.topic] += connection.msgcount

    def definition(self, topic: str) -> Definition:
        if topic not in self._definitions:
            self._definitions[topic] = next(
                Definition(one, isinstance(reader, rosbag1.Reader), self._folder)
                for reader in self._readers.values()
                for one in reader.connections
                if (one.topic, one.msgtype) == (topic, self.types[topic])
            )
        return self._definitions[topic]

    def read(self, names: Collection[str], readers: Mapping[str, FieldReader] = {}) -> dict[str, BagTopic]:
        """Read the topics, those of `readers` by their fields. One of which no message can be read is left out."""
        if (count := sum(self._counts[name] for name in names)) > MAX_MESSAGES:
            cause = f"has {count:,} messages to read, over the limit of {MAX_MESSAGES:,}"
            raise InputError(next(iter(self._readers)), cause, "split the bag")
        self._refuse_shared_topics(names)
        static = {name for name, kind in self.types.items() if kind in TRANSFORMS and name.endswith("tf_static")}
        growing: dict[str, _Growing] = defaultdict(_Growing)
        for path in self._readers:
            for name, nanoseconds, message in self._messages(path, {*names, *static}, readers):
                if name in static:
                    for link in message.transforms:
                        parent = link.header.frame_id.lstrip("/")
                        self.mounts[link.child_frame_id.lstrip("/")] = (parent, pose_row(link)[3:])
                else:
                    try:
                        growing[name].add(self.types[name], nanoseconds, message, readers.get(name))
                    except ValueError as error:
                        raise SettingError(
                            ("fields", name), f"names a field of text ({error})", "name a number"
                        ) from None
                    if len(growing[name].frames) > MAX_MESSAGES:
                        raise InputError(path, f"has over {MAX_MESSAGES:,} ranges on {name}", "split the bag")
        return {name: table.topic() for name, table in growing.items() if table.frames}

    def _refuse_shared_topics(self, names: Collection[str]) -> None:
        """Refuse two robots' bags with /odom in each, which would otherwise pass for the parts of one."""
        last: dict[str, Path] = {}
        for path, reader in sorted(self._readers.items(), key=lambda item: item[1].start_time):
            for name in sorted({one.topic for one in reader.connections if one.msgcount and one.topic in names}):
                if name in last and (self._readers[last[name]].end_time - reader.start_time) / 1e9 > MAX_OVERLAP:
                    cause = f"has {name} for the same time as {last[name].name}"
                    raise InputError(path, cause, "replay them one by one, or give each robot's topics a namespace")
                last[name] = path

    def _messages(
        self, path: Path, names: Collection[str], by_fields: Collection[str]
    ) -> Iterator[tuple[str, int, Any]]:
        reader, unreadable, count = self._readers[path], 0, 0
        wanted = [one for one in reader.connections if one.topic in names and one.msgtype == self.types[one.topic]]
        try:
            for connection, nanoseconds, data in reader.messages(wanted) if wanted else ():
                count += 1
                if connection.topic in by_fields:
                    message = self.definition(connection.topic).decode(data)
                else:
                    message = decode_standard(data, connection.msgtype, isinstance(reader, rosbag1.Reader))
                if message:
                    yield connection.topic, nanoseconds, message
                else:
                    unreadable += 1
            if count < (stated := sum(one.msgcount for one in wanted)):
                self.notes.append(f"{path.name} gave only {count} of the {stated} messages that it lists")
        except Exception as error:  # on damaged bytes, whatever SQLite, struct or a decompressor raises comes through
            self.notes.append(f"{path.name} is damaged, and was read as far as it goes ({str(error)[:100]})")
        if unreadable:
            self.notes.append(f"{path.name}: skipped {unreadable} messages that cannot be decoded")
