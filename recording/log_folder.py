"""Reads a folder of CSV files that users export from their own robots. docs/logs.md defines them."""

import difflib
import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covey.files.errors import InputError
from covey.files.names import checked_name, natural_order
from covey.files.places import MAX_COORDINATE, Point
from covey.files.settings import SettingError
from covey.files.tables import Columns, Table, read_csv
from covey.files.text import find_file
from covey.files.units import ANGLE, LENGTH, NO_UNIT, SPEED, TIME, TURN_RATE
from covey.files.wording import abridged, suggest
from covey.files.yaml_file import read_yaml
from covey.fusion.kernels.arrays import Array
from covey.recording.clock_steps import mend_clock_steps
from covey.recording.columns import NeedsKeys, read_table
from covey.recording.log import Log, Streams
from covey.recording.node_ids import named
from covey.recording.plausibility import check_motion, check_ranges, check_times
from covey.recording.proposals import UNKNOWN, as_keys
from covey.recording.settings import TABLES, LogSettings, TableKeys

INPUTS = ("ranges.csv", "cmd_vel.csv")
MAX_IDS = 10_000
MAX_LISTED = 100  # files that are not read
MAX_ARM = 100.0  # m
QUATERNION = ("qx", "qy", "qz", "qw")
QUATERNION_SLACK = 0.05  # in its length

_ID: Columns = {"id": None}
_STAMP: Columns = {"t": TIME, "id": None}
_PLACE: Columns = dict.fromkeys("xyz", LENGTH)
_ATTITUDE: Columns = dict.fromkeys(QUATERNION, NO_UNIT)
_FILES: dict[str, tuple[Columns, Columns]] = {
    "anchors.csv": (_ID | _PLACE, {}),
    "ranges.csv": (
        _STAMP | {"peer": None, "range": LENGTH},
        {"sigma": LENGTH, "bearing": ANGLE, "valid": None, "tag": None, "peer_tag": None},
    ),
    "cmd_vel.csv": (
        _STAMP | {"vx": SPEED},
        {"vy": SPEED, "vz": SPEED, "wx": TURN_RATE, "wy": TURN_RATE, "wz": TURN_RATE},
    ),
    "gyro.csv": (_STAMP | {"wz": TURN_RATE}, {"wx": TURN_RATE, "wy": TURN_RATE}),
    "start.csv": (_ID | _PLACE | _ATTITUDE | {"sigma_position": LENGTH, "sigma_attitude": ANGLE}, {}),
    "truth.csv": (_STAMP | _PLACE, _ATTITUDE),
}
_OTHER_FILES = ("antennas.csv", "landmarks.csv", "covey.yaml")
_NOT_USED = {
    "height.csv": "heights are not fused; for a robot at one height, set motion: planar and height",
    "scans.csv": "a replay does not localise or map by scans",
}


def is_log_folder(folder: Path) -> bool:
    if any(find_file(folder, name).is_file() for name in INPUTS):
        return True
    return (settings := find_file(folder, "covey.yaml")).is_file() and "columns" in read_yaml(settings).data


def read_log_folder(folder: Path, settings: LogSettings | None = None) -> Log:
    settings = settings or LogSettings()
    tables, anchors, notes = _read_tables(folder, settings)
    notes = [note for table in tables.values() for note in table.notes()] + notes
    notes += _name_robots(tables, settings) + _unused_columns(tables)
    inputs = [tables[name] for name in ("ranges.csv", "cmd_vel.csv", "gyro.csv") if tables.get(name)]
    diagnoses = mend_clock_steps(inputs, tables.get("truth.csv"))
    notes += _warnings(tables, anchors)
    nodes: dict[str, Streams] = defaultdict(Streams)

    for name, row in _one_row_each(tables.get("start.csv"), *"xyz", *QUATERNION, "sigma_position", "sigma_attitude"):
        nodes[name].start = row
    if table := tables.get("ranges.csv"):
        values, peers = table.stack("t", "range", "sigma", "bearing", default=np.nan), table.texts["peer"]
        # Ranges of one time are put in order too, so that the order of the file's rows has no effect at all.
        for name, rows in _rows_by_id(table, values[:, 1], _numbered(peers)[1]):
            nodes[name].ranges, nodes[name].peers = values[rows], [peers[row] for row in rows]
            if table.texts.keys() & {"tag", "peer_tag"}:
                own, far = (table.texts.get(column) or [""] * len(table) for column in ("tag", "peer_tag"))
                nodes[name].tags = [(_tag(own[row]), _tag(far[row])) for row in rows]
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
    log.true_landmarks, log.diagnoses = read_places(folder / "landmarks.csv"), diagnoses
    read = [table.path.name for table in tables.values()] + [keys.file or "" for keys in settings.columns.values()]
    _note_unused_files(folder, read, log)
    _read_antennas(folder, settings, log)
    _match_peers(log)
    log.sort_out_peers()
    if unheard := anchors.keys() - nodes.keys() - {peer for node in nodes.values() for peer in {*node.peers}}:
        notes.append(f"anchors.csv: there is no range to {abridged(sorted(unheard, key=natural_order))}")
    return log


def read_places(path: Path) -> dict[str, tuple[float, float, float]]:
    """Read places from a table of id, x, y and z, if there is one."""
    return _places(read_csv(path, _ID | _PLACE)) if (path := find_file(path.parent, path.name)).exists() else {}


def _places(table: Table) -> dict[str, Point]:
    return {name: (float(x), float(y), float(z)) for name, (x, y, z) in _one_row_each(table, "x", "y", "z")}


def _warnings(tables: dict[str, Table], anchors: dict[str, tuple[float, float, float]]) -> list[str]:
    ranges, *motions = (tables.get(name) for name in ("ranges.csv", "cmd_vel.csv", "gyro.csv"))
    notes = check_times([table for table in (ranges, *motions) if table], tables.get("truth.csv"))
    notes += check_ranges(ranges, anchors) if ranges else []
    return notes + [note for table in motions if table for note in check_motion(table)]


def _read_tables(folder: Path, settings: LogSettings) -> tuple[dict[str, Table], dict[str, Point], list[str]]:
    """Return the tables by covey's names, the anchors, and notes. One error gives all the keys that are needed."""
    tables: dict[str, Table] = {}
    anchors, notes, needs = dict(settings.anchors), list[str](), dict[str, NeedsKeys]()
    given: dict[str, TableKeys] = {str(key): keys for key, keys in settings.columns.items()}
    for name, columns in _FILES.items():
        keys = given.get(key := name.removesuffix(".csv"))
        path = find_file(folder, keys.file if keys and keys.file else name)
        if name == "gyro.csv" and not path.exists() and not keys:
            path = find_file(folder, "imu.csv")
        if keys and not path.exists():
            files = [one.name for one in folder.iterdir()]
            raise SettingError(("columns", key, "file"), f"there is no {path.name}", suggest(path.name, files))
        if not path.exists():
            continue
        try:
            tables[name], more = read_table(path, key, *columns, keys, anchors)
        except NeedsKeys as need:
            if path.name.lower() == "imu.csv" and not keys:  # it was not asked for
                continue
            if key not in TABLES:
                raise need.error from None
            needs[key] = need
            continue
        notes += more
        if name == "anchors.csv":
            anchors = _places(tables.pop(name)) | anchors
    if needs:
        raise _asking_for_keys(folder, settings, needs, bool(anchors))
    return tables, anchors, notes


def _asking_for_keys(folder: Path, settings: LogSettings, needs: dict[str, NeedsKeys], has_anchors: bool) -> InputError:
    (path, cause, _, line), *others = (need.error.args for need in needs.values())
    cause += "".join(f", and {other.name} {why}" for other, why, _, _ in others)
    written = {key: keys.model_dump(exclude_unset=True) for key, keys in settings.columns.items()}
    for keys in written.values():
        keys |= {"range": keys["range"][""]} if "" in (keys.get("range") or ()) else {}
    proposed = as_keys("columns", written | {key: need.keys for key, need in needs.items()})
    fix = f"if this is what the columns hold, write {proposed} in {folder / 'covey.yaml'}"
    if any(UNKNOWN in need.keys.values() for need in needs.values()):
        fix += f", with a heading for each {UNKNOWN}"
    if not has_anchors and "ranges" in needs and "anchors" not in needs:
        fix += ", and 'anchors: {NAME: [x, y, z], ...}' if there are any"
    return InputError(path, cause, fix, line)


def _name_robots(tables: dict[str, Table], settings: LogSettings) -> list[str]:
    """Give the rows of a table with no `id` to the only robot."""
    nameless = [table for table in tables.values() if "id" not in table.texts]
    others = [table for name, table in tables.items() if "id" in table.texts and name != "ranges.csv"]
    robots = sorted({name for table in others for name in table.texts["id"]} | settings.robots.keys()) or ["r1"]
    for table in nameless:
        if len(robots) > 1:
            cause = f"has no column 'id', so its rows could be of any of {abridged(robots)}"
            raise InputError(table.path, cause, "add the column, or name it under columns in covey.yaml")
        table.texts["id"] = robots * len(table)
    return [f"{table.path.name} has no column 'id', so its rows are {robots[0]}'s" for table in nameless]


def _unused_columns(tables: dict[str, Table]) -> list[str]:
    return [
        f"{table.path.name}: the {'columns' if len(table.unused) > 1 else 'column'} {abridged(table.unused, 8)[:200]} "
        f"{'are' if len(table.unused) > 1 else 'is'} not used"
        for table in tables.values()
        if table.unused
    ]


def _note_unused_files(folder: Path, read: Collection[str], log: Log) -> None:
    """Most files are optional, so one whose name is nearly right would not otherwise be missed."""
    known = (*_FILES, *_OTHER_FILES)
    absent = [name for name in known if not find_file(folder, name).exists()]
    others = sorted(path.name for path in folder.iterdir() if path.name.lower() not in known and path.name not in read)
    for other in others[:MAX_LISTED]:
        if why := _NOT_USED.get(other.lower()):
            log.diagnoses.append({"kind": "unused_input", "subjects": [other], "text": f"{other} is not used: {why}"})
        elif other.lower() == "imu.csv":
            log.notes.append(f"{other} is not used: it serves only as t,id,wx,wy,wz, where there is no gyro.csv")
        elif near := difflib.get_close_matches(other.lower(), absent, n=1, cutoff=0.75):
            log.notes.append(f"{other} was not read; if it is meant as {near[0]}, call it that")
        elif other.lower().endswith((".csv", ".tsv")):
            log.notes.append(f"{other} was not read, for it is none of a log's files")


def _read_antennas(folder: Path, settings: LogSettings, log: Log) -> None:
    if (path := find_file(folder, "antennas.csv")).exists():
        (table := read_csv(path, _ID | {"tag": None} | _PLACE)).refuse_skipped()
        rows = table.lines, table.texts["id"], map(_tag, table.texts["tag"]), table.stack(*"xyz").tolist()
        for line, name, tag, (x, y, z) in zip(*rows, strict=True):
            if name not in log.nodes:
                log.notes.append(f"{path.name}: no other file has rows of '{name[:40]}'")
            elif tag in log.nodes[name].antennas or math.hypot(x, y, z) > MAX_ARM:
                cause = f"the tag '{tag[:40]}' stands twice, or is over {MAX_ARM:g} m from its body"
                raise InputError(path, cause, "give each tag one row, in metres", line)
            else:
                log.nodes[name].antennas[tag] = x, y, z
    for name, robot in settings.robots.items():
        if name not in log.nodes:
            raise SettingError(("robots", name), "has no rows in the log", suggest(name, log.nodes))
        log.nodes[name].antennas |= robot.antennas if robot else {}
    for name, node in log.nodes.items():
        tags = {tag for tag, _ in node.tags} - {""}
        if (unplaced := sorted(tags - node.antennas.keys())) and len(tags | node.antennas.keys()) > 1:
            log.notes.append(f"antennas.csv lacks {name}'s tags {abridged(unplaced)}, so they are taken as one")


def _tag(cell: str) -> str:
    """Pandas writes 20 as 20.0 in a column that has empty cells."""
    return cell.removesuffix(".0")


def _match_peers(log: Log) -> None:
    """Where a radio writes 3 for the anchor a3, give the peer its name."""
    everyone, matched = log.anchors.keys() | log.nodes.keys(), dict[str, str]()
    for node in log.nodes.values():
        if len(labels := {*node.peers} - everyone) <= MAX_IDS and not np.isfinite(node.ranges[:, 3]).any():
            names = {label: name for label in labels if (name := named(label, log.anchors, log.nodes))}
            node.peers, matched = [names.get(peer, peer) for peer in node.peers], matched | names
    if pairs := [f"{label} as {matched[label]}" for label in sorted(matched, key=natural_order)]:
        log.notes.append(f"took the peer {abridged(pairs, 3)}")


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
