"""Reads a vendor's message type by the names of its fields, such as `nodes.dis`. A list makes a row for each item."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from covey.files.headings import name_and_unit, plain_unit
from covey.files.settings import SettingError
from covey.files.units import LENGTH, NO_UNIT, SPEED, TIME, TURN_RATE, Units
from covey.files.wording import suggest
from covey.recording.bags.messages import IMUS, NUMBERS, POSES, TWISTS, Row
from covey.recording.columns import per_peer
from covey.recording.proposals import propose
from covey.recording.settings import ColumnKeys

Leaves = Mapping[str, int]
"""The fields of a type that hold numbers or text, each with the number of lists that it lies in."""

_TURN = dict.fromkeys(("wx", "wy", "wz"), TURN_RATE)
_IDS = dict.fromkeys(("id", "peer"), NO_UNIT)
# By the column that tells it: the standard type that a topic then stands for, and the columns that it may have.
_STANDS_FOR: dict[str, tuple[str, dict[str, Units]]] = {
    "range": (NUMBERS[0], {"range": LENGTH, "sigma": LENGTH, "valid": NO_UNIT} | _IDS),
    "vx": (TWISTS[0], dict.fromkeys(("vx", "vy", "vz"), SPEED) | _TURN),
    "wz": (IMUS[0], _TURN),
    "x": (POSES[0], dict.fromkeys("xyz", LENGTH) | dict.fromkeys(("qx", "qy", "qz", "qw"), NO_UNIT)),
}
_NOOPLOOP = {
    "Tagframe0": {"id": "id", "range": "dis_arr"},
    "Anchorframe0": {"id": "nodes.id", "range": "nodes.dis_arr"},
    "Nodeframe4": {"id": "tags.id", "peer": "tags.anchors.id", "range": "tags.anchors.dis"},
    "(Aoa)?Nodeframe[0235]": {"id": "id", "peer": "nodes.id", "range": "nodes.dis"},
}
_ROLES = {1: "A", 2: "T"}  # Nooploop numbers anchors and tags apart
_STANDARD = re.compile(r"(std|sensor|geometry|nav|tf2?|rosgraph|diagnostic|visualization|nav2)_msgs/|rcl_interfaces/")


class FieldRow(NamedTuple):
    """What one message, or one item of its list, gives. `id` and `peer` are as the radio writes them."""

    numbers: Row
    id: str = ""
    peer: str = ""


def built_in(kind: str, leaves: Leaves) -> ColumnKeys | None:
    """Return the fields of one of Nooploop's types, whichever package it has been copied to."""
    for name, fields in _NOOPLOOP.items():
        if re.fullmatch(f".*/Link_?track_?{name}", kind, re.IGNORECASE) and leaves.keys() >= {*fields.values()}:
            return ColumnKeys.model_validate(fields)
    return None


def is_standard(kind: str) -> bool:
    return bool(_STANDARD.match(kind))


def guess(leaves: Leaves) -> dict[str, str]:
    """Propose the fields of a type that seems to hold ranges to radios, or nothing."""
    own = {leaf: list[str]() for leaf in leaves if not leaf.startswith("header.")}
    # In `ranges.id`, the list's name must not make every field a range.
    ranges = propose({leaf.rpartition(".")[2]: [] for leaf in own}, ["range"]).get("range")
    if ranges is None:
        return {}
    field = ranges if "*" in ranges else max((leaf for leaf in own if leaf.rpartition(".")[2] == ranges), key=len)
    found = {"range": field} | propose(
        {leaf: [] for leaf in own if leaf != field}, ["id", "valid"] + ["peer"] * ("*" not in field)
    )
    if "peer" in found and leaves[found["peer"]] < leaves[field]:  # one id for a list of ranges is their measurer's
        found.setdefault("id", found["peer"])
        del found["peer"]
    return found if "peer" in found or "*" in field or leaves[field] else {}


class FieldReader:
    """Makes rows of one topic's messages, as the standard type that it stands for would give them."""

    def __init__(self, topic: str, keys: ColumnKeys, leaves: Leaves, with_roles: bool = False) -> None:
        self._key, self._leaves, self._with_roles = ("fields", topic), leaves, with_roles
        given = keys.aliases()
        if not (telling := next((one for one in _STANDS_FOR if one in given or (one == "range" and keys.range)), None)):
            raise SettingError(self._key, "names no measurement", "give range, vx, wz or x")
        self.stands_for, self._columns = _STANDS_FOR[telling]
        for column in sorted(given.keys() - self._columns.keys() - {"t"}):
            raise SettingError((*self._key, column), f"does not go with {telling}", suggest(column, self._columns))
        self._fields = {name: self._field(name, text) for name, text in given.items()}
        per = per_peer(keys, leaves) if keys.is_per_peer else {"": given["range"]} if telling == "range" else {}
        self._ranges = {peer: self._field("range", text) for peer, text in per.items()}
        if telling == "range" and not self._ranges:
            raise SettingError((*self._key, "range"), "matches no field", suggest("range", leaves))
        depth = max((depth for _, _, depth in self._ranges.values()), default=0)
        for column, (path, _, own) in self._fields.items():
            if own > (0 if column == "t" else depth):
                fix = f"give the number of one item, as in {'.'.join(path)}.0"
                raise SettingError((*self._key, column), "lies in a list", fix)
        self.is_positional = "peer" not in given and (depth > 0 or "*" in (keys.range or {}).get("", ""))
        """Whether the peers are told by their place in a list, or by the numbers of the fields."""

    def stamp(self, message: Any) -> float | None:
        return self._number(message, "t", ()) if "t" in self._fields else None

    def rows(self, message: Any) -> Iterator[FieldRow]:
        if not self._ranges:
            numbers = tuple(self._number(message, column, ()) for column in self._columns)
            yield FieldRow(numbers + (0.0,) * 3 * (self.stands_for in IMUS))
        for peer, (path, factor, _) in self._ranges.items():
            for at, distance in _items(message, path):
                unheard = "peer" not in self._fields and (bool(at) or bool(peer)) and not float(distance) > 0
                if unheard or ("valid" in self._fields and not self._number(message, "valid", at)):
                    continue
                far = peer or self._label(message, "peer", at) or ("A" * self._with_roles + str(at[-1]) if at else "")
                numbers = float(distance) * factor, self._number(message, "sigma", at) ** 2
                yield FieldRow(numbers, self._label(message, "id", at), far)

    def _field(self, column: str, text: str) -> tuple[list[str], float, int]:
        """Return a field's path, the factor to SI, and the number of lists that it runs through."""
        name, unit = name_and_unit(text)
        path = re.sub(r"\[(\d+)]", r".\1", name).split(".")
        leaf = ".".join(part for part in path if not part.isdecimal())
        units = TIME if column == "t" else self._columns[column]
        if leaf not in self._leaves or len(path) - len(leaf.split(".")) > self._leaves[leaf]:
            raise SettingError((*self._key, column), f"the type has no field '{name}'", suggest(leaf, self._leaves))
        if unit and plain_unit(unit) not in units:
            raise SettingError((*self._key, column), f"'{unit}' is not its unit", suggest(unit, units))
        return path, units.get(plain_unit(unit), 1.0), self._leaves[leaf] - sum(map(str.isdecimal, path))

    def _number(self, message: Any, column: str, at: tuple[int, ...]) -> float:
        if column not in self._fields:
            return 0.0
        path, factor, _ = self._fields[column]
        value = _value(message, path, at)
        return math.nan if value is None else float(value) * factor

    def _label(self, message: Any, column: str, at: tuple[int, ...]) -> str:
        if column not in self._fields:
            return ""
        path = self._fields[column][0]
        role = _value(message, [*path[:-1], "role"], at) if self._with_roles else None
        value = _value(message, path, at)
        return "?" if value is None else _ROLES.get(role or 0, "") + str(value).strip().lstrip("/")[:40]


def _items(value: Any, path: Sequence[str], at: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Any]]:
    """Yield each value at the end of a path, with its place in the lists on the way."""
    if isinstance(value, list | np.ndarray):
        if path and path[0].isdecimal():
            yield from _items(value[int(path[0])], path[1:], at) if int(path[0]) < len(value) else ()
        else:
            for index, item in enumerate(value):
                yield from _items(item, path, (*at, index))
    elif not path:
        yield at, value
    elif hasattr(value, path[0]):
        yield from _items(getattr(value, path[0]), path[1:], at)


def _value(message: Any, path: Sequence[str], at: tuple[int, ...]) -> Any:
    """Return the value that goes with the item at `at`, or None if its list is too short."""
    return next((value for own, value in _items(message, path) if own == at[: len(own)]), None)
