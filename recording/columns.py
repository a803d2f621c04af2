"""Reads a log's table under the headings that its covey.yaml gives, and proposes those where they are missing."""

import re
from array import array
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from covey.files.errors import InputError
from covey.files.headings import MissingColumn, name_and_unit
from covey.files.settings import SettingError
from covey.files.tables import Columns, Table, read_csv, read_sample
from covey.files.units import LENGTH
from covey.files.wording import abridged, suggest
from covey.recording.node_ids import by_position, named
from covey.recording.proposals import UNKNOWN, as_regex, means, propose
from covey.recording.settings import ColumnKeys, TableKeys

MAX_PEER_COLUMNS = 256
_FALSE = ("0", "0.0", "0,0", "false", "no")


class NeedsKeys(Exception):
    """A table lacks a column. It holds the error, and the keys that would probably mend it."""

    def __init__(self, error: InputError, keys: dict[str, object]) -> None:
        self.error, self.keys = error, keys


def read_table(
    path: Path, key: str, required: Columns, optional: Columns, keys: TableKeys | None, anchors: Collection[str]
) -> tuple[Table, list[str]]:
    """Return the table in covey's own columns, and notes. With `keys`, it need have no column `id`."""
    given, columns = keys or TableKeys(), required | optional
    for column in sorted({*given.aliases(), *["range"] * bool(given.range)} - columns.keys()):
        raise SettingError(("columns", key, column), "is no column of this table", suggest(column, columns))
    if keys and "t" in required and not keys.id and ("id" in keys.model_fields_set or not _may_have_ids(path, keys)):
        required = _without(required, "id")
    try:
        if given.is_per_peer:
            table, notes = _read_per_peer(path, _without(required, "peer", "range"), optional, given, anchors)
        else:
            table, notes = _read(path, required, optional, given.aliases()), []
    except MissingColumn as error:
        if not read_sample(path):
            raise InputError(path, "is empty, or has no header", "export it again", error.args[3]) from None
        raise NeedsKeys(error, _proposal(path, required, optional, given)) from None

    turns = [heading for heading in table.unused if means(heading, "wz")]
    if "wz" in optional and "wz" not in table.numbers and len(turns) == 1:
        table = read_csv(path, required, optional, {**table.aliases, "wz": turns[0]})
        notes.append(f"{path.name}: took the column '{turns[0]}' as the turn rate, wz")
    if not (valid := np.array([cell.lower() not in _FALSE for cell in table.texts.pop("valid", ())], bool)).all():
        table = _rows_of(table, valid)
        notes.append(f"{path.name}: left out {len(valid) - len(table)} ranges that are marked as not valid")
    return table, notes


def per_peer(keys: ColumnKeys, headings: Collection[str]) -> dict[str, str]:
    """Return each peer's heading, with the unit that the keys give."""
    assert keys.range
    if "" not in keys.range:
        return keys.range
    pattern, unit = as_regex(keys.range[""]), name_and_unit(keys.range[""])[1]
    taken = {name_and_unit(heading)[0].lower() for heading in keys.aliases().values()} | {"t", "id"}
    names = [name for name, _ in map(name_and_unit, headings) if name.lower() not in taken]
    found = ((re.fullmatch(pattern, name, re.IGNORECASE), name) for name in names)
    return {match[1].strip(): f"{name} ({unit})" if unit else name for match, name in found if match}


def _rows_of(table: Table, rows: np.ndarray) -> Table:
    """Return the rows that a mask or a list of numbers chooses."""
    chosen = np.arange(len(table))[rows].tolist()
    return replace(
        table,
        lines=array("I", (table.lines[row] for row in chosen)),
        numbers={name: column[chosen] for name, column in table.numbers.items()},
        texts={name: [column[row] for row in chosen] for name, column in table.texts.items()},
    )


def _read_per_peer(
    path: Path, required: Columns, optional: Columns, keys: TableKeys, anchors: Collection[str]
) -> tuple[Table, list[str]]:
    """Read a table with a column of ranges for each peer, as one with a row for each range."""
    assert keys.range
    headings = per_peer(keys, list(sample := read_sample(path)))
    if name_and_unit(keys.range.get("", ""))[0] == "*":
        headings = {peer: heading for peer, heading in headings.items() if named(peer, anchors)}
    if not 0 < len(headings) <= MAX_PEER_COLUMNS:
        cause = f"has {len(headings) or 'no'} columns like '{keys.range.get('', '')}'"
        raise MissingColumn(path, f"{cause} (it has {abridged(list(sample), 12)[:200] or 'nothing'})", "", None)
    slots = {f"range of {peer}": heading for peer, heading in headings.items()}
    table = _read(path, required, optional | {"peer": None} | dict.fromkeys(slots, LENGTH), keys.aliases() | slots)

    ranges = table.stack(*slots)  # a radio writes 0, −1 or nothing for a peer that it does not hear
    heard = [peer for peer, column in zip(headings, ranges.T, strict=True) if (column > 0).any()]
    shifted, note = by_position(heard, anchors) if "" in keys.range else ({}, "")
    peers = [shifted.get(peer, peer) for peer in headings]
    rows, columns = np.nonzero(ranges > 0)
    stated = table.stated | ({"range"} if slots.keys() <= table.stated else set())
    numbers = {name: column for name, column in table.numbers.items() if name not in slots}
    aliases = {**keys.aliases(), "range": next(iter(keys.range.values()))}
    table = _rows_of(replace(table, numbers=numbers, stated=stated, aliases=aliases), rows)
    table.numbers["range"], table.texts["peer"] = ranges[rows, columns], [peers[at] for at in columns.tolist()]
    return table, [f"{path.name} {note}"] if note else []


def _read(path: Path, required: Columns, optional: Columns, aliases: Mapping[str, str]) -> Table:
    """An optional column that the keys name must be there, though its cells may be empty."""
    table = read_csv(path, required, optional, aliases)
    for column, heading in aliases.items():
        if column not in table.numbers and column not in table.texts:
            raise MissingColumn(path, f"has no column '{heading}' (it also has {abridged(table.unused, 12)[:200]})")
    return table


def _may_have_ids(path: Path, keys: TableKeys) -> bool:
    """Two robots' rows must not pass for one's, because their column was not named."""
    taken = {name_and_unit(heading)[0] for heading in (*keys.aliases().values(), *(keys.range or {}).values())}
    sample = {name: cells for name, cells in read_sample(path).items() if name_and_unit(name)[0] not in taken}
    return bool(propose(sample, ["id"]))


def _proposal(path: Path, required: Columns, optional: Columns, keys: TableKeys) -> dict[str, object]:
    sample = read_sample(path)
    present = {name_and_unit(heading)[0].lower() for heading in sample}
    kept = {name: alias for name, alias in keys.aliases().items() if name_and_unit(alias)[0].lower() in present}
    taken = {name_and_unit(alias)[0] for alias in kept.values()}
    free = {heading: cells for heading, cells in sample.items() if name_and_unit(heading)[0] not in taken}
    found = propose(free, [column for column in required | optional if column not in kept]) | kept
    spared = {"id"} if "t" in required else set()
    spared |= {"peer"} if "*" in found.get("range", "") else set()
    found |= {column: UNKNOWN for column in required if column not in found and column not in spared}
    proposal: dict[str, object] = {"file": keys.file} if keys.file else {}
    proposal |= {column: heading for column, heading in found.items() if heading.lower() != column}
    return proposal or {"id": None}


def _without(columns: Columns, *names: str) -> Columns:
    return {name: units for name, units in columns.items() if name not in names}
