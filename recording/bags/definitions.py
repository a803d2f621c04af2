"""Decodes messages: by the definitions that a bag holds or that are given beside it, or as ROS's standard types."""

import contextlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from rosbags.interfaces import Connection, MessageDefinitionFormat, Nodetype
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from covey.files.errors import InputError
from covey.files.text import read_text
from covey.recording.bags.fields import Leaves
from covey.recording.bags.messages import TRANSFORMS

MAX_DEPTH, MAX_LEAVES = 8, 1000  # of one type
MAX_FILES, MAX_BYTES = 1000, 2**20  # of definitions in a folder, and of each


class Definition:
    """One message type, as its connection or a folder of .msg files defines it."""

    def __init__(self, connection: Connection, is_ros1: bool, folder: Path | None) -> None:
        """`leaves` is empty if the type is not known."""
        self._kind, self._is_ros1 = connection.msgtype, is_ros1
        self._types = get_typestore(Stores.EMPTY)
        self.leaves: Leaves = {}
        given = _in_folder(folder) if folder else {}
        with contextlib.suppress(Exception):  # the parser of a damaged definition may raise anything
            standard = standard_types(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE).fielddefs
            self._known = {**standard, **given, **_in_bag(connection)}
            needed: set[str] = set()
            leaves = dict(zip(range(MAX_LEAVES), self._leaves_of(self._kind, needed), strict=False))
            self._types.register({name: self._known[name] for name in needed})
            self.leaves = {".".join(path): lists for path, lists in leaves.values()}

    def decode(self, data: bytes) -> Any:
        with contextlib.suppress(Exception):
            return (self._types.deserialize_ros1 if self._is_ros1 else self._types.deserialize_cdr)(data, self._kind)
        return None

    def _leaves_of(self, kind: str, needed: set[str], depth: int = 0) -> Iterator[tuple[tuple[str, ...], int]]:
        needed.add(kind)
        for name, (node, detail) in self._known[kind][1] if depth < MAX_DEPTH else ():
            is_list = node in (Nodetype.ARRAY, Nodetype.SEQUENCE)
            item: Any = detail[0] if is_list else (node, detail)
            inner = self._leaves_of(item[1], needed, depth + 1) if item[0] == Nodetype.NAME else [((), 0)]
            yield from (((name, *path), lists + is_list) for path, lists in inner)


def decode_standard(data: bytes, kind: str, is_ros1: bool) -> Any:
    """Decode by the standard types, for older ROS 2 bags define none. Range has gained a field since Humble."""
    for store in (Stores.ROS1_NOETIC,) if is_ros1 else (Stores.ROS2_JAZZY, Stores.ROS2_HUMBLE):
        with contextlib.suppress(Exception):
            types = standard_types(store)
            return types.deserialize_ros1(data, kind) if is_ros1 else types.deserialize_cdr(data, kind)
    return None


@cache
def standard_types(store: Stores) -> Typestore:
    types = get_typestore(store)
    if TRANSFORMS[0] not in types.types:
        types.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TRANSFORMS[0]))
    return types


def _in_bag(connection: Connection) -> dict[str, Any]:
    text, found = connection.msgdef.data, dict[str, Any]()
    if connection.msgdef.format == MessageDefinitionFormat.MSG and text:
        return get_types_from_msg(text, connection.msgtype)
    for part in filter(str.strip, text.split("=" * 80 + "\n")):
        found |= get_types_from_idl(part.partition("\n")[2] if part.startswith("IDL: ") else part)
    return found


def _in_folder(folder: Path) -> dict[str, Any]:
    """Read PACKAGE/msg/NAME.msg, where `folder` is that `msg`, the package, or a folder of packages."""
    paths = sorted(path for pattern in ("*.msg", "msg/*.msg", "*/msg/*.msg") for path in folder.resolve().glob(pattern))
    if not 0 < len(paths) <= MAX_FILES:
        raise InputError(folder, f"holds {len(paths) or 'no'} .msg files", "name the package that defines the messages")
    found: dict[str, Any] = {}
    for path in paths:
        text = read_text(path, MAX_BYTES)
        try:
            found |= get_types_from_msg(text, f"{path.parent.parent.name}/msg/{path.stem}")
        except Exception:
            raise InputError(path, "is not a message's definition", "mend it, or move it away") from None
    return found
