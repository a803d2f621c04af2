"""Several robots' g2o files as one graph: whose each pose is, and which edges are links."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from covey.files.errors import InputError
from covey.fusion.graph.pose_graph import Graph, Sightings
from covey.fusion.graph.poses import PLANAR, from_rows, inverse
from covey.fusion.kernels.arrays import Array, Indices, Mask
from covey.recording.g2o import (
    DIMENSIONS,
    MAX_EDGES,
    MAX_POSES,
    POSE_COLUMNS,
    Edge,
    G2oFile,
    PointEdge,
    information_matrices,
    read_g2o,
)

MAX_ROBOTS, MAX_LINKS = 64, 50_000
MAX_PIECES = 256
SAME = 1e-4  # m and rad: two copies of a link differ by their rounding alone


@dataclass(frozen=True)
class RobotGraphs:
    """Several robots' pose graphs and the links between them, read as one graph."""

    graph: Graph
    ids: list[int]
    """Of each pose: robot by robot, and rising."""
    robots: Indices
    """Whose each pose is."""
    held: list[int]
    """For each robot, the pose that defines its frame."""
    edges: list[Edge]
    """As the files have them."""
    notes: list[str]
    sightings: list[PointEdge]
    """Of landmarks, as the files have them."""

    def seen_from(self, poses: Mask) -> tuple[Sightings, list[int], list[PointEdge]]:
        """Return the sightings from those poses, with their landmarks' ids and their records."""
        numbers = {name: number for number, name in enumerate(self.ids)}
        records = [one for one in self.sightings if poses[numbers[one.pose]]]
        landmarks = {name: number for number, name in enumerate(sorted({one.landmark for one in records}))}
        seen = Sightings(
            np.array([numbers[one.pose] for one in records], np.int64),
            np.array([landmarks[one.landmark] for one in records], np.int64),
            np.reshape([(*one.place, 0.0)[:3] for one in records], (-1, 3)),
            information_matrices(records, 2 if self.graph.size == PLANAR else 3),
        )
        return seen, list(landmarks), records


def read_robot_graphs(paths: Sequence[Path], links_path: Path | None) -> RobotGraphs:
    files = _read_all(paths, links_path)
    size, owners = files[0].size, _owners(files[: len(paths)])
    ids = sorted(owners, key=lambda name: (owners[name], name))
    numbers = {name: number for number, name in enumerate(ids)}

    own, links, notes = [], [], []
    for robot, file in enumerate(files):
        loose = []
        for edge in file.edges:
            sides = (owners.get(edge.first), owners.get(edge.second))
            if sides == (robot, robot):
                own.append(edge)
            elif None not in sides:
                links.append(edge)
            elif robot < len(paths):  # as when only some of a team's files are merged
                loose.append(edge)
            else:
                cause = f"pose {edge.first if sides[0] is None else edge.second} is in no robot's graph"
                raise InputError(file.path, cause, "correct the id, or add that robot's file", edge.line)
        if loose:
            where = f"{len(loose)} in all, from line {loose[0].line}"
            notes.append(f"{file.path}: edges to poses that no file holds are left out ({where})")
    if len(ids) > MAX_POSES or len(links) > MAX_LINKS:
        cause = f"{len(ids):,} poses and {len(links):,} links are over the limit of {MAX_POSES:,} and {MAX_LINKS:,}"
        raise InputError("the graphs", cause, "keep only key frames")

    edges = own + _without_copies(links, size)
    guesses = np.full((len(ids), 4, 4), np.nan)
    for file in files[: len(paths)]:
        guesses[[numbers[name] for name in file.vertices]] = _poses([v.pose for v in file.vertices.values()], size)
    ends = np.array([(numbers[edge.first], numbers[edge.second]) for edge in edges], dtype=np.int64).reshape(-1, 2)
    measured, information = _poses([edge.pose for edge in edges], size), information_matrices(edges, size)
    graph = Graph(guesses, ends, measured, information, np.arange(len(edges)) >= len(own))
    if (pieces := len(np.unique(graph.components(~graph.is_link)[ends]))) > MAX_PIECES:
        cause = f"the robots' own edges form {pieces} separate pieces, and the limit is {MAX_PIECES}"
        raise InputError("the graphs", cause, "put each robot's odometry in its own file")

    robots = np.array([owners[name] for name in ids])
    held = [
        next((numbers[name] for name in file.fixed if owners.get(name) == robot), int(np.searchsorted(robots, robot)))
        for robot, file in enumerate(files[: len(paths)])
    ]
    return RobotGraphs(graph, ids, robots, held, edges, notes, _sightings(files, owners, notes))


def _sightings(files: list[G2oFile], owners: dict[int, int], notes: list[str]) -> list[PointEdge]:
    """Gather the sightings of landmarks, and note the records that are left out."""
    seers: dict[int, set[int]] = defaultdict(set)
    for file in files:
        if file.left_out:
            kinds = ", ".join(f"{count} {tag}" for tag, count in file.left_out.most_common(5))
            notes.append(f"{file.path}: records that a merge cannot use are left out ({kinds})")
        for one in file.sightings:
            if one.pose not in owners or one.landmark in owners:
                cause = (
                    f"landmark {one.landmark} has a pose's id" if one.pose in owners else f"there is no pose {one.pose}"
                )
                raise InputError(file.path, cause, "correct the id", one.line)
            seers[one.landmark].add(owners[one.pose])
    if shared := sum(len(robots) > 1 for robots in seers.values()):
        notes.append(f"{shared} landmarks have the same id in several robots' graphs, and each is taken to be one")
    return [one for file in files for one in file.sightings]


def _read_all(paths: Sequence[Path], links_path: Path | None) -> list[G2oFile]:
    if len(paths) > MAX_ROBOTS:
        raise InputError("the graphs", f"{len(paths)} robots are over the limit of {MAX_ROBOTS}", "merge in stages")
    files: list[G2oFile] = []
    for path in [*paths, *([links_path] if links_path else [])]:
        file = read_g2o(path)
        if any(path.samefile(other.path) for other in files):
            raise InputError(path, "is given twice", "name each robot's file once, and the links only after --links")
        files.append(file)
        if not file.size and len(files) <= len(paths):
            raise InputError(path, "holds no pose and no edge", "give a g2o file with one robot's graph")
        if file.size and file.size != files[0].size:
            cause = f"is {DIMENSIONS[file.size]}, but {paths[0]} is {DIMENSIONS[files[0].size]}"
            raise InputError(path, cause, "use one kind throughout", file.first_line)
        if sum(len(file.edges) for file in files) > MAX_EDGES:
            raise InputError(path, f"brings the edges over the limit of {MAX_EDGES:,}", "keep only key frames")
    return files


def _owners(files: list[G2oFile]) -> dict[int, int]:
    """Give each pose to the file with the strongest claim, for a link inside a file names another robot's pose."""
    vertex, step_from, step_to, mention = 3, 2, 1, 0
    claims: dict[int, dict[int, tuple[int, int]]] = defaultdict(dict)  # by id and robot: the strength, and the line
    for robot, file in enumerate(files):
        made = [(name, vertex, record.line) for name, record in file.vertices.items()]
        for edge in file.edges:
            low, high = sorted((edge.first, edge.second))
            if high - low == 1:
                made += [(low, step_from, edge.line), (high, step_to, edge.line)]
            elif not file.vertices:
                made += [(low, mention, edge.line), (high, mention, edge.line)]
        for name, strength, line in made:
            if strength > claims[name].get(robot, (-1, 0))[0]:
                claims[name][robot] = strength, line

    owners = {}
    fix = "give each robot its own ids, and pass a file of links with --links"
    for name, claim in claims.items():
        strongest = max(strength for strength, _ in claim.values())
        owners[name], *others = (robot for robot, (strength, _) in claim.items() if strength == strongest)
        if others:
            cause = f"id {name} is used by {files[owners[name]].path}:{claim[owners[name]][1]} too"
            raise InputError(files[others[0]].path, cause, fix, claim[others[0]][1])
    for robot, file in enumerate(files):
        for edge in file.edges:
            sides = (owners.get(edge.first), owners.get(edge.second))
            if robot not in sides and None not in sides:
                cause = f"id {edge.first} is used by {files[owners[edge.first]].path} too"
                raise InputError(file.path, cause, fix, edge.line)
    return owners


def _without_copies(links: list[Edge], size: int) -> list[Edge]:
    """Drop a link's second copy, which the other robot may hold reversed. One measurement must not vouch for itself."""
    poses = _poses([link.pose for link in links], size)
    backward = np.array([link.first > link.second for link in links], dtype=bool)
    poses[backward] = inverse(poses[backward])
    distinct: dict[frozenset[int], list[int]] = defaultdict(list)
    for number, link in enumerate(links):
        earlier = distinct[frozenset((link.first, link.second))]
        if not earlier or np.abs(poses[earlier] - poses[number]).max(axis=(1, 2)).min() > SAME:
            earlier.append(number)
    return [links[number] for number in sorted(number for numbers in distinct.values() for number in numbers)]


def _poses(rows: list[tuple[float, ...]], size: int) -> Array:
    return from_rows(np.reshape(rows, (-1, len(POSE_COLUMNS[size]))))
