"""covey's decentralized particle filter: the published one, made robust, self-calibrating and honest."""

import numpy as np

from covey.fusion import kernels
from covey.fusion.calibration import Calibration
from covey.fusion.ensemble import Ensemble, covering
from covey.fusion.geometry import ATTITUDE, POSITION, VELOCITY, cross_matrix, dot, matrix
from covey.fusion.kernels import Array, Indices
from covey.fusion.linear import Measurements, kalman_gain, linearise
from covey.fusion.links import Links
from covey.fusion.model import MEMBERS, Beacon, Estimate, Setup, Sightings, Status
from covey.fusion.odometry import Motion
from covey.fusion.pose_filter import RESAMPLE_BELOW, PoseFilter, invertible
from covey.fusion.trust import Trust, trust

BANDWIDTH = 0.5
GATE = 3.5  # standard deviations, past which the likelihood is flat
MOST_SHARPNESS = 6.0  # the information that one pass may add, in units of what the cloud holds
MOST_PASSES = 8
LINEAR_ATTITUDE = 0.3  # rad
LONGEST_MEMORY = 1000.0  # s


class Dpf(PoseFilter):
    def __init__(self, setup: Setup, random: np.random.Generator) -> None:
        super().__init__(setup, random)
        self._calibration = Calibration(len(setup.anchors))
        self._ensemble = Ensemble(self.cloud.covariance, random)
        self._links = Links()
        self._searching: Status | None = Status.STARTING
        self._memory = 0.0
        self._standing = True

    def step(self, motion: Motion, seen: Sightings) -> Estimate:
        if len(seen) and not self.placed:
            self._place_among(seen)
        position, prior = self._predict(motion)
        self._links.advance(motion.dt)
        self.since_range += motion.dt

        if len(seen):
            self._update(seen, position, prior)
        else:
            self.cloud.summarise()
        if self.cloud.effective_share < RESAMPLE_BELOW:
            self.cloud.resample(BANDWIDTH)
        if (shift := self._calibration.revise(motion.dt)) is not None:
            self.cloud.shift(shift)

        if (miss := self._links.contradiction()) is not None:
            self._scatter(self.cloud.position, miss + float(np.sqrt(self.cloud.covariance[:3, :3].trace())))
            self._links.forget()
            self._searching = self._searching or Status.LOST
        if self._searching:
            # The search is far from linear, so the cloud is the only measure of the error.
            self._ensemble.restart(self.cloud.covariance)
        return self._estimate()

    def corrected(self, distance: Array, link: Indices) -> Array:
        return self._calibration.ranges(distance, link)

    def calibration(self) -> dict[str, float]:
        return self._calibration.summary()

    def _predict(self, motion: Motion) -> tuple[Array, Array]:
        """Move the cloud. Returns its mean position and covariance, which cost less to carry along than to measure."""
        before = self.cloud.covariance
        moved, transition, noise_root = self._move(motion)
        self._ensemble.predict(transition, noise_root)
        noise = noise_root @ noise_root.T
        prior = transition @ before @ transition.T + noise
        # An error lasts about as long as prediction takes to add as much again.
        variance = before[POSITION, POSITION].trace()
        growth = max(prior[POSITION, POSITION].trace() - variance, noise[POSITION, POSITION].trace(), 1e-12)
        self._memory = min(motion.dt * variance / growth, LONGEST_MEMORY)
        return self.cloud.position + moved, prior

    def _move(self, motion: Motion) -> tuple[Array, Array, Array]:
        """Returns the mean's displacement, and the step's linear form: its transition and its noise's square root."""
        cloud, dt, sigma = self.cloud, motion.dt, self._noise(motion)
        displacement, turn = self._calibration.motion(motion)
        rotation = matrix(cloud.attitude)
        moved = rotation @ displacement
        self._standing = not displacement.any()
        cloud.predict(dt, displacement / dt, turn, sigma)

        transition = np.diag([1.0, 1, 1, 0, 0, 0, 1, 1, 1])
        transition[POSITION, ATTITUDE] = cross_matrix(-moved)
        transition[VELOCITY, ATTITUDE] = transition[POSITION, ATTITUDE] / dt
        noise_root = np.eye(9, 6, -3) * sigma * cloud.free[3:]
        noise_root[POSITION] = dt * noise_root[VELOCITY]
        self._calibration.predict(transition, motion, rotation, cloud.free)
        return moved, transition, noise_root

    def _geometry(self, seen: Sightings) -> tuple[Array, Array]:
        """Where each peer was, and where this node's antenna was in its present body frame."""
        return seen.peer, seen.past.place_of(self.setup.antenna)

    def _update(self, seen: Sightings, position: Array, prior: Array) -> None:
        distance = np.where(seen.own, self.corrected(seen.distance, seen.link), seen.distance)
        rotation = matrix(self.cloud.attitude)
        measured = linearise(seen, *self._geometry(seen), distance, position, rotation, self.setup.bearing_noise)
        trusted = trust(measured, seen, self._links.interval(seen.link), measured.noise)
        effect = self._calibration.effect_on(measured, seen)
        variance = trusted.variance + dot(effect @ self._calibration.covariance, effect)
        expected = variance + dot(measured.jacobian @ prior, measured.jacobian)
        precision = (measured.residual**2 < GATE**2 * expected) / trusted.discounted

        self._weigh(measured, trusted, variance, prior)

        linear = self._is_linear(measured, trusted, prior)
        gain = kalman_gain(prior, measured.jacobian, precision)
        self._ensemble.update(gain, measured.jacobian, trusted.unshared, trusted.peer_errors)
        self._calibration.update(measured, effect, precision, gain, learn=linear and not self._searching)
        self._links.note(measured, seen, expected)
        if precision.any():
            self.since_range = 0.0
            self._searching = None if linear else self._searching

    def _weigh(self, measured: Measurements, trusted: Trust, variance: Array, covariance: Array) -> None:
        """Weigh the particles. A likelihood far sharper than the cloud would leave a handful of them, so it is applied
        in parts, with resampling between; and the flat tail begins only past the cloud's own spread."""
        cloud, left = self.cloud, 1.0
        for passes_left in reversed(range(MOST_PASSES)):
            spread = dot(measured.jacobian @ covariance, measured.jacobian)
            part = min(left, MOST_SHARPNESS / max(float(spread @ (1 / trusted.discounted)), 1e-12))
            weights = np.column_stack([part / 2 / trusted.discounted, GATE**2 * (variance + spread)])
            axes = kernels.body_axes(cloud.particles)
            for weigh, exact, rows in (
                (kernels.weigh_ranges, measured.exact[0], weights[: measured.ranges]),
                (kernels.weigh_bearings, measured.exact[1], weights[measured.ranges :]),
            ):
                if len(rows):
                    rows = np.concatenate([exact, rows], axis=1)
                    rows[:, POSITION] -= cloud.origin
                    weigh(cloud.particles, axes, cloud.log_weights, rows.astype(np.float32))
            cloud.summarise()
            left -= part
            if left <= 0 or not passes_left:
                return
            cloud.resample(BANDWIDTH)
            covariance = cloud.covariance

    def _is_linear(self, measured: Measurements, trusted: Trust, prior: Array) -> bool:
        """Whether the cloud is small enough that circles about most peers look straight, and its course is known."""
        variances = prior.diagonal()
        bend = variances[POSITION].sum() / (2 * measured.reach[: measured.ranges])
        straight = 2 * np.count_nonzero(bend**2 < trusted.variance[: measured.ranges]) > measured.ranges
        return bool(straight and (self._standing or variances[ATTITUDE].max() < LINEAR_ATTITUDE**2))

    def _status(self) -> Status:
        status = super()._status()
        known_start = self._searching is Status.STARTING and self.setup.prior is not None
        if known_start and status is Status.DEAD_RECKONING:
            return status
        return self._searching or status

    def _estimate(self) -> Estimate:
        cloud, errors, calibration = self.cloud, self._ensemble.errors, self._calibration
        uncalibrated = calibration.sensitivity @ calibration.covariance @ calibration.sensitivity.T

        def honest(jacobian: Array) -> Array:
            own = covering(invertible(jacobian @ cloud.covariance @ jacobian.T), jacobian @ errors)
            return own + jacobian @ uncalibrated @ jacobian.T

        antenna, jacobian = self._antenna()
        at_antenna = honest(jacobian)
        covariance = honest(np.eye(3, 9)) if self.setup.antenna.any() else at_antenna
        root = kernels.square_root(at_antenna)
        beacon = Beacon(antenna, cloud.velocity, root, np.linalg.solve(root, jacobian @ errors), self._memory)
        variances = np.maximum(cloud.covariance.diagonal(), dot(errors, errors) / MEMBERS) + uncalibrated.diagonal()
        attitude_sigma = np.minimum(np.sqrt(abs(variances[ATTITUDE])), np.pi)
        return Estimate(
            cloud.position, cloud.attitude, cloud.velocity, covariance, attitude_sigma, self._status(), beacon
        )
