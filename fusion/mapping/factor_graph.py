"""All that the mapping asks of GTSAM: the keyposes and points of some tracks, as a factor graph."""

from collections.abc import Sequence
from typing import Any

import gtsam
import numpy as np
from numpy.typing import NDArray

from covey.fusion.kernels.arrays import Array
from covey.fusion.mapping.tracks import Tracks

HUBER = 2.0  # standard deviations
HELD = 1e-3  # m and rad: what holds a frame's first pose, and a planar robot to its plane
MAX_ITERATIONS = 50

_POINT, _OFFSET = 1 << 32, 2 << 32  # where these variables' keys begin; a keypose's is its number
_noise = gtsam.noiseModel
_LEVEL = _noise.Diagonal.Sigmas(np.array([HELD / 10, HELD / 10, 1e6, 1e6, 1e6, HELD / 10]), False)


class FactorGraph:
    """The odometry, priors and bearing-range factors of some tracks, for GTSAM to optimise."""

    def __init__(self, tracks: Tracks, members: Sequence[int], planar: bool, anchored: bool) -> None:
        """Unless it is `anchored` by its fixes, the first keypose stays where it is."""
        self._tracks, self._planar, self._anchored = tracks, planar, anchored
        self._keyposes = tracks.keyposes(members)

    def optimise(self, poses: Array, points: Array, links: NDArray[Any], robust: bool, tolerance: float) -> None:
        """Run Levenberg-Marquardt in place, until a step lowers the cost by less than the share `tolerance`."""
        settings = gtsam.LevenbergMarquardtParams()
        settings.setMaxIterations(MAX_ITERATIONS)
        settings.setRelativeErrorTol(tolerance)
        settings.setlambdaInitial(1e-7)
        self._factors, values = self._graph(poses, points, links, robust)
        self._values = gtsam.LevenbergMarquardtOptimizer(self._factors, values, settings).optimize()
        rows, used = gtsam.utilities.extractPose3(self._values), np.unique(links["point"])
        poses[self._keyposes, :3, :3], poses[self._keyposes, :3, 3] = rows[:, :9].reshape(-1, 3, 3), rows[:, 9:]
        points[used] = gtsam.utilities.extractPoint3(self._values).reshape(-1, 3)[: len(used)]

    def covariances(self, keyposes: Sequence[int], points: Sequence[int]) -> tuple[list[Array], list[Array]]:
        """Return the marginals at the last optimum. A pose's is of position, then rotation, both in the map's frame."""
        marginals, of_poses = gtsam.Marginals(self._factors, self._values), []
        for keypose in keyposes:
            to_frame = np.kron([[0, 1], [1, 0]], self._values.atPose3(keypose).rotation().matrix())
            of_poses.append(to_frame @ marginals.marginalCovariance(keypose) @ to_frame.T)
        return of_poses, [marginals.marginalCovariance(_POINT + point) for point in points]

    def _graph(self, poses: Array, points: Array, links: NDArray[Any], robust: bool) -> tuple[Any, Any]:
        tracks, factors, values = self._tracks, gtsam.NonlinearFactorGraph(), gtsam.Values()
        heights: dict[int, float] = {}
        for keypose in self._keyposes.tolist():
            values.insert(keypose, pose := _pose(poses[keypose]))
            if self._planar:  # stiff edges would do the same, but leave GTSAM's Cholesky too few digits
                height = heights.setdefault(tracks.owner[keypose], pose.z())
                level = gtsam.Pose3(gtsam.Rot3.Yaw(pose.rotation().yaw()), np.array([pose.x(), pose.y(), height]))
                factors.addPriorPose3(keypose, level, _LEVEL)
            if keypose and tracks.owner[keypose - 1] == tracks.owner[keypose]:
                noise = _pose_noise(*tracks.edge_sigmas[keypose].tolist())
                factors.add(gtsam.BetweenFactorPose3(keypose - 1, keypose, gtsam.Pose3(tracks.edges[keypose]), noise))
            if self._anchored and (fix := tracks.fixes.get(keypose)):
                x, y, z, w = fix.attitude
                stated = gtsam.Pose3(gtsam.Rot3.Quaternion(w, x, y, z), np.array(fix.position))
                factors.addPriorPose3(keypose, stated, _pose_noise(fix.position_sigma, fix.attitude_sigma))
        if not self._anchored:
            first = int(self._keyposes[0])
            factors.addPriorPose3(first, values.atPose3(first), _pose_noise(HELD, HELD))

        for point in np.unique(links["point"]).tolist():
            values.insertPoint3(_POINT + point, points[point])
        huber = _noise.mEstimator.Huber.Create(HUBER)
        for (keypose, point, local, along, across, sightings), reach in zip(
            links.tolist(), np.linalg.norm(links["local"], axis=1).tolist(), strict=True
        ):
            if sightings:
                noise = _noise.Diagonal.Sigmas(np.array([across / reach, across / reach, along]), False)
                noise = _noise.Robust.Create(huber, noise) if robust else noise
                factors.add(gtsam.BearingRangeFactor3D(keypose, _POINT + point, gtsam.Unit3(local), reach, noise))
            else:  # the robot itself, which may be too near its keypose to have a bearing
                values.insertPoint3(_OFFSET + point, local)
                factors.addPriorPoint3(_OFFSET + point, local, _noise.Isotropic.Sigma(3, HELD))
                noise = _noise.Isotropic.Sigma(3, along)
                factors.add(gtsam.ReferenceFrameFactorPoint3Pose3(_OFFSET + point, keypose, _POINT + point, noise))
        return factors, values


def _pose_noise(shift: float, turn: float) -> Any:
    return _noise.Diagonal.Sigmas(np.array([max(turn, HELD)] * 3 + [max(shift, HELD)] * 3), False)


def _pose(matrix: Array) -> Any:
    """Convert a matrix to a Pose3. GTSAM never re-orthonormalises a rotation, so that is done here."""
    return gtsam.Pose3(gtsam.Rot3.ClosestTo(matrix[:3, :3]), matrix[:3, 3])
