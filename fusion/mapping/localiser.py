"""A robot's pose between merges: the newest merged keypose, carried through the keyframes since by an EKF."""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from covey.fusion.filter.state import ENSEMBLE_SIZE, Estimate, PositionBelief, Status
from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.matrices import square_root
from covey.fusion.kernels.rotations import (
    IDENTITY,
    Quaternion,
    from_rotation_vector,
    multiply,
    normalised,
    quaternion,
    rotate,
)
from covey.fusion.mapping.keyframes import Keyframe, Observation
from covey.fusion.mapping.reckoning import OdometryEdge, OdometryPose
from covey.fusion.mapping.submaps import Fix, Landmark, MapMember
from covey.fusion.world.consensus import GATE_CHI2

MAX_KEYFRAMES = 2000  # since the last merge
TRACKING = 10.0  # s after the last keyframe that saw a mapped landmark
MAP_SIGMA = 0.05  # m; a landmark's error beside the others near it
SLIP = 0.5  # of the way since the last fix, which wheels may have lost
SLIP_MEMORY = 10  # keyframes over which the usual slip is learnt
PATIENCE = 3  # keyframes in a row that must contradict the pose before one landmark alone is believed
MIN_VARIANCE = 1e-6  # m²

_Belief = tuple[Array, Quaternion, Array]
"""A position, an attitude and their covariance."""


class Localiser:
    """An error-state EKF that predicts by odometry, and corrects by observations of mapped landmarks.

    Its covariance is that of the pose on the map. The map's own covariance is added when the estimate is read.
    Landmarks that agree with each other against the pose show that the wheels have slipped, and the pose gives way.
    """

    def __init__(self, start: OdometryPose, fix: Fix | None, planar: bool) -> None:
        self._free = np.array([1.0, 1, 0, 0, 0, 1] if planar else [1.0] * 6)
        self._keyframes: deque[Keyframe] = deque(maxlen=MAX_KEYFRAMES)
        self._landmarks: Mapping[str, Landmark] = {}
        self._last_seen = -math.inf
        self._slip_variance = 0.0  # of the share of each step that is lost, as far as that has been seen
        position, attitude, *sigmas = fix or Fix((0.0, 0.0, 0.0), IDENTITY, 0.0, 0.0)
        self._restart(start, np.array(position), attitude, np.diag(np.repeat(sigmas, 3) ** 2 * self._free))

    def add(self, keyframe: Keyframe) -> None:
        self._keyframes.append(keyframe)
        self._follow(keyframe)

    def adopt(self, member: MapMember, landmarks: Mapping[str, Landmark]) -> bool:
        """Restart from a merged keypose and replay the keyframes since. Return False if it is too old for that."""
        if not self._keyframes or not self._keyframes[0].number <= member.keypose <= self._keyframes[-1].number:
            return False
        while self._keyframes[0].number < member.keypose:
            self._keyframes.popleft()
        self._landmarks = landmarks
        self._restart(self._keyframes[0].pose, member.pose[:3], quaternion(member.pose[3:].tolist()), member.cov)
        for keyframe in list(self._keyframes)[1:]:
            self._follow(keyframe)
        return True

    def estimate(self, now: OdometryPose, velocity: Array) -> Estimate:
        """Predict the estimate to `now`. `velocity` is in the body frame."""
        position, attitude, covariance = self._predicted(self._at.edge_to(now))
        carried = _lever_arm_jacobian(position - self._merged_at)
        covariance = covariance + carried @ self._map_covariance @ carried.T
        of_position = covariance[:3, :3] + MIN_VARIANCE * np.eye(3) + self._miss**2 * np.diag(self._free[:3])
        velocity = np.array(rotate(attitude, velocity.tolist()))
        belief = PositionBelief(position, velocity, square_root(of_position), np.zeros((3, ENSEMBLE_SIZE)), 0.0)
        status = Status.TRACKING if now.t - self._last_seen < TRACKING else Status.DEAD_RECKONING
        status = Status.LOST if self._contradictions > 1 else status
        attitude_sigma = np.minimum(np.sqrt(abs(covariance.diagonal()[3:])), math.pi)
        return Estimate(position, attitude, velocity, of_position, attitude_sigma, status, belief)

    def _restart(self, at: OdometryPose, position: Array, attitude: Quaternion, map_covariance: Array) -> None:
        self._at, self._position, self._attitude, self._covariance = at, position, attitude, np.zeros((6, 6))
        self._merged_at, self._map_covariance = position, map_covariance
        self._unfixed, self._contradictions, self._miss = 0.0, 0, 0.0  # m driven; keyframes; m by which it seems off

    def _predicted(self, edge: OdometryEdge) -> _Belief:
        shift = np.array(rotate(self._attitude, edge.shift))
        transition, noise = (
            _lever_arm_jacobian(shift),
            np.repeat([edge.shift_variance, edge.turn_variance], 3) * self._free,
        )
        covariance = transition @ self._covariance @ transition.T + np.diag(noise)
        covariance[:3, :3] += self._slip_variance * np.outer(shift, shift)
        return self._position + shift, normalised(multiply(self._attitude, edge.turn)), covariance

    def _follow(self, keyframe: Keyframe) -> None:
        edge = self._at.edge_to(keyframe.pose)
        self._position, self._attitude, self._covariance = prior = self._predicted(edge)
        self._at, self._unfixed = keyframe.pose, self._unfixed + math.hypot(*edge.shift)
        mapped = [
            (observation, self._landmarks[observation.thing].mean)
            for observation in keyframe.observations
            if isinstance(observation.thing, str) and observation.thing in self._landmarks
        ]
        if not mapped:
            return
        fits = sum(self._correct(*pair) for pair in mapped)
        slipped = 2 * fits <= len(mapped) and self._give_way(prior, mapped, fits)
        if fits or slipped:
            lost = min(math.dist(prior[0], self._position) / max(self._unfixed, MAP_SIGMA), 1.0) if slipped else 0.0
            self._slip_variance += (lost**2 - self._slip_variance) / (2 if slipped else SLIP_MEMORY)
            self._last_seen, self._unfixed, self._contradictions, self._miss = self._at.t, 0.0, 0, 0.0

    def _give_way(self, prior: _Belief, mapped: list[tuple[Observation, Array]], fits: int) -> bool:
        """Correct again from a wider prior. Keep that if more landmarks then fit, and return whether they do."""
        position, attitude, covariance = prior
        misses = [math.dist(place, position + rotate(attitude, one.point)) for one, place in mapped]
        miss, is_patient = float(np.median(misses)), self._contradictions < PATIENCE - 1
        sigma = min(miss, SLIP * self._unfixed + MAP_SIGMA) if is_patient else miss
        reach = float(np.median([math.hypot(*one.point) for one, _ in mapped]))
        widened = covariance + np.diag(np.repeat([sigma, 0.0 if is_patient else sigma / reach], 3) ** 2 * self._free)
        before = self._position, self._attitude, self._covariance
        # The most typical landmark goes first, for the first is believed whatever it says.
        self._position, self._attitude, self._covariance = position, attitude, widened
        order = np.argsort(abs(np.subtract(misses, miss)), kind="stable").tolist()
        if sum(self._correct(*mapped[index]) for index in order) > max(fits, is_patient):
            return True
        self._position, self._attitude, self._covariance = before
        if not fits:
            self._contradictions, self._miss = self._contradictions + 1, sigma
        return False

    def _correct(self, observation: Observation, place: Array) -> bool:
        """Fuse one observation, and return whether it has passed the gate."""
        arm = np.array(rotate(self._attitude, observation.point))
        jacobian, innovation, line = (
            _lever_arm_jacobian(arm)[:3],
            place - self._position - arm,
            np.outer(arm, arm) / (arm @ arm),
        )
        noise = observation.along**2 * line + observation.across**2 * (np.eye(3) - line) + MAP_SIGMA**2 * np.eye(3)
        weight = np.linalg.inv(jacobian @ self._covariance @ jacobian.T + noise)
        if passed := bool(innovation @ weight @ innovation < GATE_CHI2):
            gain = self._covariance @ jacobian.T @ weight
            step = gain @ innovation
            self._position = self._position + step[:3]
            self._attitude = multiply(from_rotation_vector(step[3:].tolist()), self._attitude)
            covariance = self._covariance - gain @ jacobian @ self._covariance
            self._covariance = (covariance + covariance.T) / 2
        return passed


def _lever_arm_jacobian(arm: Array) -> Array:
    """Return the Jacobian that carries a pose's error along a rigid lever arm: [[I, −[arm]×], [0, I]]."""
    (x, y, z), matrix = arm.tolist(), np.eye(6)
    matrix[:3, 3:] = (0, z, -y), (-z, 0, x), (y, -x, 0)
    return matrix
