"""Pose graphs in g2o's text format, in the plane and in space. TORO's records are read too."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from covey.files.errors import InputError
from covey.files.text import read_lines
from covey.fusion.graph.poses import PLANAR, SPATIAL
from covey.fusion.kernels.arrays import Array

MAX_BYTES = 128 * 2**20
MAX_POSES, MAX_EDGES = 50_000, 200_000
LARGEST_VALUE, LARGEST_INFORMATION = 1e9, 1e18
QUATERNION_SLACK = 0.1  # in its length: room for rounding, but not for columns out of order

VERTEX = {PLANAR: "VERTEX_SE2", SPATIAL: "VERTEX_SE3:QUAT"}
EDGE = {PLANAR: "EDGE_SE2", SPATIAL: "EDGE_SE3:QUAT"}
POSE_COLUMNS = {PLANAR: ["x", "y", "yaw"], SPATIAL: ["x", "y", "z", "qx", "qy", "qz", "qw"]}
DIMENSIONS = {PLANAR: "2-D", SPATIAL: "3-D"}
POINT = {PLANAR: "VERTEX_XY", SPATIAL: "VERTEX_TRACKXYZ"}
SIGHTING = {PLANAR: "EDGE_SE2_XY", SPATIAL: "EDGE_SE3_TRACKXYZ"}
SENSOR = "PARAMS_SE3OFFSET"
_TORO = {"VERTEX2": VERTEX[PLANAR], "EDGE2": EDGE[PLANAR], "VERTEX3": VERTEX[SPATIAL], "EDGE3": EDGE[SPATIAL]}
_TORO_ORDER = (0, 1, 4, 2, 5, 3)  # it writes xx xy yy tt xt yt
_SIZES = {tag: size for tags in (VERTEX, EDGE, SIGHTING) for size, tag in tags.items()}
_NO_MEASUREMENT = re.compile(r"PARAMS_\w+|VERTEX_(XY|XYZ|TRACKXYZ)|ROBOTLASER\d|[FR]LASER")
_LEFT_OUT = re.compile(r"EQUIV|EDGE_\w*(PRIOR|GRAVITY)\w*|EDGE_(BEARING_SE2_XY|PROJECT_\w+)")


class Vertex(NamedTuple):
    pose: tuple[float, ...]
    line: int


class Edge(NamedTuple):
    first: int
    second: int
    pose: tuple[float, ...]
    information: tuple[float, ...]
    """The upper triangle, by rows."""
    line: int


class PointEdge(NamedTuple):
    """A landmark's place as seen from a pose, in the body frame."""

    pose: int
    landmark: int
    place: tuple[float, ...]
    information: tuple[float, ...]
    line: int


@dataclass
class G2oFile:
    """The vertices and edges of one g2o file."""

    path: Path
    size: int = 0
    """A pose's degrees of freedom; 0 if the file has no pose and no edge."""
    first_line: int = 0
    vertices: dict[int, Vertex] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    fixed: list[int] = field(default_factory=list)
    sightings: list[PointEdge] = field(default_factory=list)
    sensors: dict[int, tuple[float, ...]] = field(default_factory=dict)
    """The poses in the body frame of those that make the sightings in space."""
    left_out: Counter[str] = field(default_factory=Counter)
    """How many records there are of each kind that a merge cannot use."""


class _BadRecord(Exception):
    """Holds the cause and the fix."""


def read_g2o(path: Path) -> G2oFile:
    file = G2oFile(path)
    for line, text in enumerate(read_lines(path, MAX_BYTES), 1):
        if words := text.partition("#")[0].split():
            try:
                _add_record(file, words[0], words[1:], line)
            except _BadRecord as error:
                raise InputError(path, error.args[0], error.args[1], line) from None
    _check_information(path, file.edges, file.size)
    _check_information(path, file.sightings, 2 if file.size == PLANAR else 3)
    return file


def information_matrices(edges: Sequence[Edge | PointEdge], size: int) -> Array:
    matrices, (rows, columns) = np.zeros((len(edges), size, size)), np.triu_indices(size)
    entries = np.reshape([edge.information for edge in edges], (-1, len(rows)))
    matrices[:, rows, columns] = matrices[:, columns, rows] = entries
    return matrices


def format_g2o(size: int, vertices: Iterable[tuple[int, Iterable[float]]], edges: Iterable[Edge]) -> str:
    """Format a graph as g2o, so that every number reads back exactly."""
    records = [(VERTEX[size], name, *pose) for name, pose in vertices]
    records += [(EDGE[size], edge.first, edge.second, *edge.pose, *edge.information) for edge in edges]
    return "".join(f"{' '.join(map(str, record))}\n" for record in records)


def format_landmarks(size: int, places: Iterable[tuple[int, Sequence[float]]], sightings: Iterable[PointEdge]) -> str:
    sensor, axes = ((), 2) if size == PLANAR else ((0,), 3)
    records: list[tuple[object, ...]] = [(SENSOR, 0, 0, 0, 0, 0, 0, 0, 1)] * len(sensor)
    records += [(POINT[size], name, *place[:axes]) for name, place in places]
    records += [(SIGHTING[size], one.pose, one.landmark, *sensor, *one.place, *one.information) for one in sightings]
    return "".join(f"{' '.join(map(str, record))}\n" for record in records)


def _add_record(file: G2oFile, tag: str, words: list[str], line: int) -> None:
    if tag == "FIX":
        if not words:
            raise _BadRecord("FIX names no pose", "give an id, or remove the line")
        file.fixed += map(_id, words)
        return
    if tag == SENSOR and len(words) == 8:
        file.sensors[_id(words[0])] = _pose(words[1:])
    if _NO_MEASUREMENT.fullmatch(tag):
        return
    if _LEFT_OUT.fullmatch(tag):
        file.left_out[tag[:40]] += 1
        return
    if tag in _TORO:
        tag, words = _TORO[tag], _from_toro(tag, words)
    if tag not in _SIZES:
        raise _BadRecord(f"unknown record '{tag[:40]}'", f"remove the line, or use one of {', '.join(_SIZES)} and FIX")
    size = _SIZES[tag]
    if not file.size:
        file.size, file.first_line = size, line
    if size != file.size:
        cause = f"{tag} is {DIMENSIONS[size]}, but line {file.first_line} is {DIMENSIONS[file.size]}"
        raise _BadRecord(cause, "use one kind throughout")

    if tag == SIGHTING[size]:
        _add_sighting(file, words, line)
        return

    columns = POSE_COLUMNS[size]
    ids, entries = (1, 0) if tag == VERTEX[size] else (2, size * (size + 1) // 2)
    if len(words) != ids + len(columns) + entries:
        layout = f"two ids, {' '.join(columns)}, and the {entries} entries of the information's upper triangle"
        cause = f"{tag} has {len(words)} values, and needs {ids + len(columns) + entries}"
        raise _BadRecord(cause, f"give {layout if entries else 'an id and ' + ' '.join(columns)}")
    names = [_id(word) for word in words[:ids]]
    pose = _pose(words[ids : ids + len(columns)])
    if entries:
        if names[0] == names[1]:
            raise _BadRecord(f"the edge joins pose {names[0]} to itself", "correct an id, or remove the line")
        information = tuple(_number(word, LARGEST_INFORMATION) for word in words[-entries:])
        file.edges.append(Edge(names[0], names[1], pose, information, line))
    elif (earlier := file.vertices.setdefault(names[0], Vertex(pose, line))).pose != pose:
        raise _BadRecord(f"pose {names[0]} has another value on line {earlier.line}", "remove one of the two")
    if len(file.vertices) > MAX_POSES or len(file.edges) > MAX_EDGES:
        raise _BadRecord(f"is over the limit of {MAX_POSES:,} poses or {MAX_EDGES:,} edges", "keep only key frames")


def _from_toro(tag: str, words: list[str]) -> list[str]:
    """Return a record's values in g2o's order. In space, TORO has roll, pitch and yaw."""
    ids, count = {"VERTEX2": (1, 4), "EDGE2": (2, 11), "VERTEX3": (1, 7), "EDGE3": (2, 29)}[tag]
    if len(words) != count:
        raise _BadRecord(f"{tag} has {len(words)} values, and needs {count}", "give its ids, pose and information")
    if tag.endswith("2"):
        return words[:5] + [words[5 + at] for at in _TORO_ORDER if ids == 2]
    turn = Rotation.from_euler("xyz", [_number(word, LARGEST_VALUE) for word in words[ids + 3 : ids + 6]])
    return [*words[: ids + 3], *map(repr, turn.as_quat().tolist()), *words[ids + 6 :]]


def _add_sighting(file: G2oFile, words: list[str], line: int) -> None:
    ids, axes, entries = (2, 2, 3) if file.size == PLANAR else (3, 3, 6)
    if len(words) != ids + axes + entries:
        cause = f"{SIGHTING[file.size]} has {len(words)} values, and needs {ids + axes + entries}"
        raise _BadRecord(
            cause, f"give {ids} ids, a place, and the {entries} entries of the information's upper triangle"
        )
    pose, landmark, *sensor = map(_id, words[:ids])
    place = tuple(_number(word, LARGEST_VALUE) for word in words[ids:-entries])
    seen = PointEdge(
        pose, landmark, place, tuple(_number(word, LARGEST_INFORMATION) for word in words[-entries:]), line
    )
    if sensor:
        if sensor[0] not in file.sensors:
            raise _BadRecord(f"no {SENSOR} above has the id {sensor[0]}", f"add '{SENSOR} {sensor[0]} 0 0 0 0 0 0 1'")
        mount = file.sensors[sensor[0]]
        turn = Rotation.from_quat(mount[3:]).as_matrix()
        information = (turn @ information_matrices([seen], 3)[0] @ turn.T)[np.triu_indices(3)]
        seen = seen._replace(place=tuple((turn @ place + mount[:3]).tolist()), information=tuple(information.tolist()))
    file.sightings.append(seen)
    if len(file.sightings) > MAX_EDGES:
        raise _BadRecord(f"is over the limit of {MAX_EDGES:,} sightings", "keep only key frames")


def _pose(words: list[str]) -> tuple[float, ...]:
    pose = tuple(_number(word, LARGEST_VALUE) for word in words)
    if len(pose) > 3 and abs((length := math.hypot(*pose[3:])) - 1) > QUATERNION_SLACK:
        raise _BadRecord(f"the quaternion has length {length:.3g}", "give a unit quaternion, as qx qy qz qw")
    return pose


def _id(word: str) -> int:
    if not (word.isascii() and word.isdigit() and len(word) <= 20 and int(word) < 2**64):
        raise _BadRecord(f"'{word[:40]}' is not an id", "give a whole number from 0 to 2^64 - 1, in digits alone")
    return int(word)


def _number(word: str, largest: float) -> float:
    try:
        number = float(word)
    except ValueError:
        raise _BadRecord(f"'{word[:40]}' is not a number", "write it as in -1.5 or 2e-3") from None
    if not abs(number) <= largest:
        raise _BadRecord(f"'{word[:40]}' is out of range", f"give a finite number within ±{largest:g}")
    return number


def _check_information(path: Path, edges: Sequence[Edge | PointEdge], size: int) -> None:
    if not edges:
        return
    matrices = information_matrices(edges, size)
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    # Scaled to a unit diagonal, so that the test does not depend on units.
    roots = np.sqrt(np.maximum(diagonals, 1 / LARGEST_INFORMATION))
    least = np.linalg.eigvalsh(matrices / roots[:, :, None] / roots[:, None, :])[:, 0]
    if len(bad := np.flatnonzero((least <= 1e-12) | (diagonals.min(axis=1) < 1 / LARGEST_INFORMATION))):
        fix = "give the upper triangle of the inverse covariance, row by row"
        raise InputError(path, "the information matrix is not positive definite", fix, edges[bad[0]].line)
