"""All that is asked of GTSAM. Each call takes edges that are all connected, and holds one of their poses still."""

from typing import Any

import gtsam
import numpy as np

from covey.fusion.graph.gauss_newton import gauss_newton
from covey.fusion.graph.pose_graph import Graph
from covey.fusion.graph.poses import PLANAR, SPATIAL, from_rows, inverse, to_rows
from covey.fusion.kernels.arrays import Array, Indices

MAX_ITERATIONS = 100
ROUGH, EXACT = 1e-4, 1e-9  # the share by which a step must lower the cost, for another to follow
FEW_LOOPS = 1.1  # edges per pose, under which QR costs little, and a long track can be too much for Cholesky
STALLED = 1e-2  # a damping this high at the end shows that its steps were refused
MANY_POSES = 5000  # from which a second start is not worth Levenberg-Marquardt's time
MAX_CONTRAST = 1e4  # between the weights of the initialisation, which fails on stiffer ones
HELD = 1e-6  # m and rad: the standard deviation of the pose that is held

# GTSAM puts rotation first in space. Either order is its own inverse.
_ORDER = {PLANAR: [0, 1, 2], SPATIAL: [3, 4, 5, 0, 1, 2]}


class Unsolvable(Exception):
    """The numbers of a graph are beyond double precision."""


class Solver:
    """Optimises connected subsets of one pose graph's edges with GTSAM."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._planar = graph, graph.size == PLANAR
        between = gtsam.BetweenFactorPose2 if self._planar else gtsam.BetweenFactorPose3
        self._factors = [
            between(first, second, measured, gtsam.noiseModel.Gaussian.Information(information, False))
            for (first, second), measured, information in zip(
                graph.ends.tolist(), self._natives(graph.measured), self._reordered(graph.information), strict=True
            )
        ]

    def refine(self, poses: Array, edges: Indices, tolerance: float = ROUGH) -> None:
        """Run Levenberg-Marquardt on `poses`, in place, and Gauss-Newton after it if it stalls."""
        members = np.unique(self._graph.ends[edges])
        settings = gtsam.LevenbergMarquardtParams()
        settings.setMaxIterations(MAX_ITERATIONS)
        settings.setRelativeErrorTol(tolerance)
        settings.setAbsoluteErrorTol(1e-14)
        # The usual damping is stiffer than a long track, which then takes many steps to bend.
        settings.setlambdaInitial(1e-9)
        if len(edges) < FEW_LOOPS * len(members):
            settings.setLinearSolverType("MULTIFRONTAL_QR")
        factors, values = self.problem(poses, edges, members[0])
        optimizer = gtsam.LevenbergMarquardtOptimizer(factors, values, settings)
        solved = optimizer.optimize()
        poses[members] = from_rows(gtsam.utilities.extractPose2(solved)) if self._planar else _matrices(solved)
        if optimizer.iterations() >= MAX_ITERATIONS or optimizer.lambda_() > STALLED:
            poses[:] = gauss_newton(self._graph, poses, edges).poses

    def solve(self, poses: Array, edges: Indices) -> None:
        """Optimise in place from `poses` (unless some are NaN) and from a chordal initialisation; keep the better."""
        members = np.unique(self._graph.ends[edges])
        afresh = poses.copy()
        afresh[members] = self._rotations_first(edges, int(members[0]))
        has_converged = self._optimise(afresh, edges, persist=True)
        if np.isfinite(poses[members]).all():
            poses[members] = inverse(poses[members[0]]) @ poses[members]
            self._optimise(poses, edges, persist=not has_converged or len(members) < MANY_POSES)
            if self._graph.chi_squared(poses, edges) <= self._graph.chi_squared(afresh, edges):
                return
        if not np.isfinite(afresh[members]).all():
            raise Unsolvable
        poses[members] = afresh[members]

    def _optimise(self, poses: Array, edges: Indices, persist: bool) -> bool:
        """Return whether Gauss-Newton converged. If not, and with `persist`, Levenberg-Marquardt tries too."""
        optimum = gauss_newton(self._graph, poses, edges)
        if persist and not optimum.has_converged:
            self.refine(poses, edges, EXACT)
        if not self._graph.chi_squared(poses, edges) < optimum.chi_squared:
            poses[:] = optimum.poses
        return optimum.has_converged

    def covariances(self, poses: Array, edges: Indices, held: int) -> Array:
        """Return the marginal covariance of each pose of those edges, in rising order, along its own axes."""
        members = np.unique(self._graph.ends[edges]).tolist()
        if not members:
            return np.zeros((1, self._graph.size, self._graph.size))
        try:
            marginals = gtsam.Marginals(*self.problem(poses, edges, held))
            return self._reordered(np.array([marginals.marginalCovariance(member) for member in members]))
        except RuntimeError:
            raise Unsolvable from None

    def problem(self, poses: Array, edges: Indices, held: int) -> tuple[Any, Any]:
        """Return GTSAM's factor graph, with the prior last, and its values."""
        factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for edge in edges.tolist():
            factors.add(self._factors[edge])
        prior = gtsam.PriorFactorPose2 if self._planar else gtsam.PriorFactorPose3
        noise = gtsam.noiseModel.Isotropic.Sigma(self._graph.size, HELD)
        factors.add(prior(int(held), self._natives(poses[[held]])[0], noise))
        members = np.unique(self._graph.ends[edges])
        for member, pose in zip(members.tolist(), self._natives(poses[members]), strict=True):
            values.insert(member, pose)
        return factors, values

    def _rotations_first(self, edges: Indices, held: int) -> Array:
        """Initialise by chordal relaxation. It serves in the plane too, where LAGO takes only diagonal information."""
        graph, factors = self._graph, gtsam.NonlinearFactorGraph()
        diagonal = np.diagonal(graph.information[edges], axis1=1, axis2=2)
        shift, turn = (part.mean(axis=1) for part in np.split(diagonal, [2 if self._planar else 3], axis=1))
        precisions = np.repeat(np.column_stack([turn, shift]) / np.median(turn), 3, axis=1)
        precisions = precisions.clip(1 / MAX_CONTRAST, MAX_CONTRAST)
        for edge, precision in zip(edges.tolist(), precisions, strict=True):
            (first, second), noise = graph.ends[edge].tolist(), gtsam.noiseModel.Diagonal.Precisions(precision)
            factors.add(gtsam.BetweenFactorPose3(first, second, gtsam.Pose3(graph.measured[edge]), noise))
        factors.add(gtsam.PriorFactorPose3(held, gtsam.Pose3(), gtsam.noiseModel.Unit.Create(SPATIAL)))
        try:
            poses = _matrices(gtsam.InitializePose3.initialize(factors))
        except RuntimeError:
            raise Unsolvable from None
        return inverse(poses[0]) @ poses

    def _natives(self, poses: Array) -> list[Any]:
        if self._planar:
            return [gtsam.Pose2(*row) for row in to_rows(poses, PLANAR).tolist()]
        # Through a quaternion, for GTSAM never re-orthonormalises a rotation.
        return [gtsam.Pose3(pose) for pose in from_rows(to_rows(poses, SPATIAL))]

    def _reordered(self, matrices: Array) -> Array:
        order = _ORDER[self._graph.size]
        return matrices[:, order][:, :, order]


def _matrices(values: Any) -> Array:
    rows = gtsam.utilities.extractPose3(values)
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = rows[:, :9].reshape(-1, 3, 3), rows[:, 9:]
    return poses
