"""Reads a folder of CSV files that users export from their own robots. docs/logs.md defines them."""

import difflib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covey.files.errors import InputError
from covey.files.names import checked_name, natural_order
from covey.files.places import MAX_COORDINATE
from covey.files.tables import Columns, Table, read_csv
from covey.files.text import find_file
from covey.files.units import ANGLE, LENGTH, NO_UNIT, SPEED, TIME, TURN_RATE
from covey.files.wording import abridged
from covey.fusion.kernels.arrays import Array
from covey.recording.log import Log, Streams
from covey.recording.plausibility import check_motion, check_ranges, check_times

INPUTS = ("ranges.csv", "cmd_vel.csv")
MAX_IDS = 10_000
QUATERNION = ("qx", "qy", "qz", "qw")
QUATERNION_SLACK = 0.05  # in its length

_ID: Columns = {"id": None}
_STAMP: Columns = {"t": TIME, "id": None}
_PLACE: Columns = dict.fromkeys("xyz", LENGTH)
_ATTITUDE: Columns = dict.fromkeys(QUATERNION, NO_UNIT)
_FILES: dict[str, tuple[Columns, Columns]] = {
    "ranges.csv": (_STAMP | {"peer": None, "range": LENGTH}, {"sigma": LENGTH, "bearing": ANGLE}),
    "cmd_vel.csv": (
        _STAMP | {"vx": SPEED},
        {"vy": SPEED, "vz": SPEED, "wx": TURN_RATE, "wy": TURN_RATE, "wz": TURN_RATE},
    ),
    "gyro.csv": (_STAMP | {"wz": TURN_RATE}, {"wx": TURN_RATE, "wy": TURN_RATE}),
    "start.csv": (_ID | _PLACE | _ATTITUDE | {"sigma_position": LENGTH, "sigma_attitude": ANGLE}, {}),
    "truth.csv": (_STAMP | _PLACE, _ATTITUDE),
}
_OTHER_FILES = ("anchors.csv", "landmarks.csv", "covey.yaml")


def is_log_folder(folder: Path) -> bool:
    return any(find_file(folder, name).is_file() for name in INPUTS)


def read_log_folder(folder: Path) -> Log:
    paths = {name: find_file(folder, name) for name in _FILES}
    tables = {name: read_csv(path, *_FILES[name]) for name, path in paths.items() if path.exists()}
    nodes: dict[str, Streams] = defaultdict(Streams)
    anchors = read_places(folder / "anchors.csv")
    notes = (
        [note for table in tables.values() for note in table.notes()] + _misnamed(folder) + _warnings(tables, anchors)
    )

    for name, row in _one_row_each(tables.get("start.csv"), *"xyz", *QUATERNION, "sigma_position", "sigma_attitude"):
        nodes[name].start = row
    if table := tables.get("ranges.csv"):
        values, peers = table.stack("t", "range", "sigma", "bearing", default=np.nan), table.texts["peer"]
        # Ranges of one time are put in order too, so that the order of the file's rows has no effect at all.
        for name, rows in _rows_by_id(table, values[:, 1], _numbered(peers)[1]):
            nodes[name].ranges, nodes[name].peers = values[rows], [peers[row] for row in rows]
    for name, values in _split(tables.get("cmd_vel.csv"), "t", "vx", "vy", "vz", "wx", "wy", "wz"):
        nodes[name].commands = values
    for name, values in _split(tables.get("gyro.csv"), "t", "wx", "wy", "wz"):
        nodes[name].gyro = values

    for name, values in _split(tables.get("truth.csv"), "t", *"xyz", *QUATERNION):
        if name in nodes:
            has_attitude = (abs(np.linalg.norm(values[:, 4:], axis=1) - 1) < QUATERNION_SLACK).all()
            nodes[name].truth = values if has_attitude else values[:, :4]
            if values[:, 4:].any() and not has_attitude:
                notes.append(f"truth.csv: not every row of '{name}' has a unit quaternion, so attitude is not scored")
        else:
            notes.append(f"truth.csv: no other file has rows of '{name}'")

    log = Log(
        anchors, dict(nodes), notes=notes, skipped_rows=sum(len(table.skipped_lines) for table in tables.values())
    )
    log.true_landmarks = read_places(folder / "landmarks.csv")
    log.sort_out_peers()
    if unheard := anchors.keys() - nodes.keys() - {peer for node in nodes.values() for peer in {*node.peers}}:
        notes.append(f"anchors.csv: there is no range to {abridged(sorted(unheard, key=natural_order))}")
    return log


def read_places(path: Path) -> dict[str, tuple[float, float, float]]:
    """Read places from a table of id, x, y and z, if there is one."""
    table = read_csv(path, _ID | _PLACE, {}) if (path := find_file(path.parent, path.name)).exists() else None
    return {name: (float(x), float(y), float(z)) for name, (x, y, z) in _one_row_each(table, "x", "y", "z")}


def _warnings(tables: dict[str, Table], anchors: dict[str, tuple[float, float, float]]) -> list[str]:
    ranges, *motions = (tables.get(name) for name in ("ranges.csv", "cmd_vel.csv", "gyro.csv"))
    notes = check_times([table for table in (ranges, *motions) if table], tables.get("truth.csv"))
    notes += check_ranges(ranges, anchors) if ranges else []
    return notes + [note for table in motions if table for note in check_motion(table)]


def _misnamed(folder: Path) -> list[str]:
    """Note files whose names are nearly right. Most are optional, so they would not otherwise be missed."""
    absent = [name for name in (*_FILES, *_OTHER_FILES) if not find_file(folder, name).exists()]
    others = sorted(path.name for path in folder.iterdir() if path.name.lower() not in (*_FILES, *_OTHER_FILES))
    return [
        f"{other} was not read; if it is meant as {name}, call it that"
        for other in others[:100]
        for name in difflib.get_close_matches(other.lower(), absent, n=1, cutoff=0.75)
    ]


def _numbered(words: list[str]) -> tuple[list[str], NDArray[np.int32]]:
    """Return the different words in order, and each word's number among them."""
    numbers = {word: number for number, word in enumerate(sorted({*words}, key=natural_order))}
    return list(numbers), np.fromiter(map(numbers.__getitem__, words), np.int32, len(words))


def _rows_by_id(table: Table, *ties: NDArray[Any]) -> Iterator[tuple[str, NDArray[np.intp]]]:
    """Return each id's rows, in order of time, and then of the last of `ties`."""
    if len({*table.texts["id"]}) > MAX_IDS:
        raise InputError(table.path, f"has over {MAX_IDS:,} different ids", "check the column 'id'")
    names, ids = _numbered(table.texts["id"])
    order = np.lexsort((*ties, table.numbers.get("t", ids), ids))
    for name, rows in zip(names, np.split(order, np.cumsum(np.bincount(ids))), strict=False):
        try:
            checked_name(name)
        except ValueError as error:
            raise InputError(table.path, f"'{name[:40]}' cannot be an id", str(error), table.lines[rows[0]]) from None
        yield name, rows


def _split(table: Table | None, *columns: str) -> Iterator[tuple[str, Array]]:
    if table:
        values = table.stack(*columns)
        for name, rows in _rows_by_id(table):
            yield name, values[rows]


def _one_row_each(table: Table | None, *columns: str) -> Iterator[tuple[str, Array]]:
    """Read a table that describes each node once, and of which no row can be spared."""
    if table is None:
        return
    table.refuse_skipped()
    values = table.stack(*columns)
    for name, rows in _rows_by_id(table):
        line = table.lines[rows[-1]]
        if len(rows) > 1:
            raise InputError(table.path, f"'{name}' stands twice", "keep one row", line)
        row = values[rows[0]]
        if abs(row[:3]).max() > MAX_COORDINATE:
            raise InputError(table.path, f"a coordinate is over {MAX_COORDINATE:,.0f} m", "give metres", line)
        if len(row) > 3 and abs(np.linalg.norm(row[3:7]) - 1) > QUATERNION_SLACK:
            raise InputError(table.path, "qx, qy, qz, qw is not a unit quaternion", "for no turn, write 0,0,0,1", line)
        if len(row) > 3 and not (0 <= row[7] <= 1e5 and 0 <= row[8] <= 1e3):
            raise InputError(table.path, "a sigma is negative or far too large", "give metres and radians", line)
        yield name, row
