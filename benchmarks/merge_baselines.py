"""python -m benchmarks.merge_baselines lm|gnc FOLDER: GTSAM's own optimisers, on a case of merge_cases.py.

Both get a better start than a user has: each robot at its own optimum, with its first pose where it belongs. GNC is
also told that the robots' own edges are true. The poses and the kept edges go to FOLDER/METHOD.npz.
"""

import sys
from pathlib import Path

import gtsam
import numpy as np

from covey.fusion.graph.poses import PLANAR, inverse
from covey.fusion.graph.solver import Solver
from covey.recording.robot_graphs import read_robot_graphs


def main(method, folder):
    read = read_robot_graphs(sorted(folder.glob("r?.g2o")), folder / "links.g2o")
    graph, optimum = read.graph, np.load(folder / "optimum.npy")
    solver, poses = Solver(graph), graph.guesses.copy()
    for robot, held in enumerate(read.held):
        mine = read.robots == robot
        solver.solve(poses, np.flatnonzero(~graph.is_link & mine[graph.ends[:, 0]]))
        poses[mine] = optimum[held] @ inverse(poses[held]) @ poses[mine]

    count = len(read.edges)
    factors, values = solver.problem(poses, np.arange(count), 0)
    if method == "lm":
        values, kept = gtsam.LevenbergMarquardtOptimizer(factors, values).optimize(), np.ones(count, dtype=bool)
    else:
        settings = gtsam.GncLMParams()
        settings.setKnownInliers([*np.flatnonzero(~graph.is_link).tolist(), count])
        optimiser = gtsam.GncLMOptimizer(factors, values, settings)
        values, kept = optimiser.optimize(), optimiser.getWeights()[:count] > 0.5
    if graph.size == PLANAR:
        poses[:, :2, 3] = gtsam.utilities.extractPose2(values)[:, :2]
    else:
        poses[:, :3, 3] = gtsam.utilities.extractPose3(values)[:, 9:]
    np.savez(folder / f"{method}.npz", poses=poses, kept=graph.ends[kept])


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
