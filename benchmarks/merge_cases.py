"""Inputs for `covey merge` whose answer is known: one graph cut into robots, with false links among the true."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from covey.fusion.graph.poses import PLANAR, SPATIAL, from_rows, inverse, to_rows
from covey.fusion.graph.solver import Solver
from covey.recording.g2o import Edge, format_g2o, read_g2o
from covey.recording.robot_graphs import read_robot_graphs

RUN = 10  # false links in a row, in the style "runs"


@dataclass
class Whole:
    """A clean graph whose ids count from 0."""

    size: int
    edges: list
    optimum: np.ndarray


@dataclass
class Case:
    robots: list[Path]
    links: Path
    true: list
    false: list
    optimum: np.ndarray
    """In the first robot's frame."""

    @property
    def arguments(self):
        return [*self.robots, "--links", self.links]

    def rmse(self, poses):
        """With no alignment but the first robot's frame."""
        return float(np.sqrt(((poses - self.optimum)[:, :3, 3] ** 2).sum(axis=1).mean()))

    def score(self, folder):
        """The RMSE, which is infinite if a pose is missing; the false links kept; and the true ones lost."""
        merged = read_g2o(folder / "merged.g2o")
        kept = {edge[:3] for edge in merged.edges}
        poses = from_rows(np.array([merged.vertices[name].pose for name in sorted(merged.vertices)]))
        rmse = self.rmse(poses) if len(poses) == len(self.optimum) else np.inf
        return rmse, sum(edge[:3] in kept for edge in self.false), sum(edge[:3] not in kept for edge in self.true)


def solved(path):
    read = read_robot_graphs([path], None)
    poses = read.graph.guesses.copy()
    Solver(read.graph).solve(poses, np.arange(len(read.edges)))
    return Whole(read.graph.size, read.edges, poses)


def random_pose(random, size, reach):
    turn = [random.uniform(-np.pi, np.pi)] if size == PLANAR else Rotation.random(random_state=random).as_quat()
    return from_rows(np.array([[*random.uniform(-reach, reach, 2 if size == PLANAR else 3), *turn]]))[0]


def edge(first, second, pose, information, size):
    return Edge(int(first), int(second), tuple(to_rows(pose[None], size)[0].tolist()), information, 0)


def cut(whole, folder, seed, false_share=0.0, style="scattered", robots=4, more_false=()):
    """Cut at random places, and give each robot its dead reckoning in a random frame.

    A false link has the information of a true one. In the style "scattered" it has any rotation and up to 5 m of
    shift on each axis; under "copied", a true link's value; under "runs", it is one of ten that agree.
    """
    random, count, size = np.random.default_rng(seed), len(whole.optimum), whole.size
    starts = (np.arange(1, robots) + random.uniform(-0.2, 0.2, robots - 1)) * count / robots
    owner = np.searchsorted(starts, np.arange(count))
    true = [edge for edge in whole.edges if owner[edge.first] != owner[edge.second]]

    false, wanted = [], round(len(true) * false_share / (1 - false_share))
    while len(false) < wanted:
        (first, second), model = random.integers(count - RUN, size=2), true[random.integers(len(true))]
        pose = random_pose(random, size, 5) if style == "scattered" else from_rows(np.array([model.pose]))[0]
        frame = whole.optimum[first] @ pose @ inverse(whole.optimum[second])
        # One that is within a metre of the truth by chance is not false.
        if np.linalg.norm((frame @ whole.optimum[second] - whole.optimum[second])[:3, 3]) > 1:
            for a, b in zip(range(first, first + (RUN if style == "runs" else 1)), range(second, count), strict=False):
                if owner[a] != owner[b]:
                    seen = inverse(whole.optimum[a]) @ frame @ whole.optimum[b]
                    false.append(edge(a, b, seen, model.information, size))
    false = false[:wanted] + list(more_false)

    folder.mkdir(parents=True, exist_ok=True)
    steps = {edge.first: from_rows(np.array([edge.pose]))[0] for edge in whole.edges if edge.second == edge.first + 1}
    paths, frames = [folder / f"r{robot + 1}.g2o" for robot in range(robots)], []
    for robot, path in enumerate(paths):
        names, track = np.flatnonzero(owner == robot).tolist(), [random_pose(random, size, 100)]
        for name in names[:-1]:
            track.append(track[-1] @ steps[name])
        own = [edge for edge in whole.edges if owner[edge.first] == owner[edge.second] == robot]
        path.write_text(format_g2o(size, zip(names, to_rows(np.array(track), size).tolist(), strict=True), own))
        frames.append(track[0])
    links = true + false
    (folder / "links.g2o").write_text(format_g2o(size, [], [links[k] for k in random.permutation(len(links))]))
    return Case(paths, folder / "links.g2o", true, false, frames[0] @ inverse(whole.optimum[0]) @ whole.optimum)


def drive(path, seed, size, count, closures):
    """A winding drive of 1 m steps, with noise as stated: 2 cm and 2 mrad per edge. `closures` are pairs of poses."""
    random = np.random.default_rng(seed)
    heading = np.cumsum(np.repeat(random.normal(0, 0.02, count // 50 + 1), 50)[:count] + 2 * np.pi / count)
    truth = from_rows(np.column_stack([np.cumsum(np.cos(heading)), np.cumsum(np.sin(heading)), heading]))
    pairs = np.array([(name, name + 1) for name in range(count - 1)] + list(closures))
    sigmas = np.repeat([0.02, 0.002], [2, 1] if size == PLANAR else [3, 3])
    noise = random.normal(0, sigmas, (len(pairs), size))
    if size == SPATIAL:
        noise = np.hstack([noise[:, :3], Rotation.from_rotvec(noise[:, 3:]).as_quat()])
    seen = inverse(truth[pairs[:, 0]]) @ truth[pairs[:, 1]] @ from_rows(noise)
    information = tuple(np.diag(sigmas**-2)[np.triu_indices(size)].tolist())
    edges = [edge(*pair, pose, information, size) for pair, pose in zip(pairs, seen, strict=True)]
    path.write_text(format_g2o(size, [], edges))
    return solved(path)
