"""covey's decentralized particle filter: the published one, made robust, self-calibrating and honest."""

import math

import numpy as np

from covey.fusion.filter import innovation_monitor, linear, particles, slopes
from covey.fusion.filter.calibration import Calibration
from covey.fusion.filter.ensemble import Ensemble
from covey.fusion.filter.inflation import inflate
from covey.fusion.filter.pose_filter import RESAMPLE_BELOW, PoseFilter
from covey.fusion.filter.reporting import report
from covey.fusion.filter.state import LINEARISED, POSITION, Estimate, Motion, Setup, Status
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import IDENTITY, Triple, dot, plus, rotate, scaled

BANDWIDTH = 0.5
GATE_SIGMAS = 3.0  # standard deviations, past which the likelihood is flat
MAX_INFORMATION_PER_PASS = 6.0  # the information that one pass may add, in units of what the cloud holds
MAX_TEMPERING_PASSES = 8
CAUTIOUS_STEPS = 8  # over which a search comes to take ranges at full weight, so that no wild few can decide it
KNOWN_COURSE = 0.3  # rad


class Dpf(PoseFilter):
    def __init__(self, setup: Setup, random: np.random.Generator) -> None:
        super().__init__(setup, random)
        self._calibration = Calibration(len(setup.anchors), self.cloud.free)
        self._ensemble = Ensemble(self.cloud.covariance, random)
        self._covariance = self.cloud.covariance  # as last reported
        self._links = innovation_monitor.new_links()
        self._searching: Status | None = Status.STARTING
        self._knows_course = True
        self._steps_searched = 0
        self._now = 0.0
        self.side: tuple[Array, Array] | None = None
        """A point and a normal: the side of a plane to which the search is held."""
        self.relocalisations = 0
        """How many times it has been lost."""
        self.located = False
        """Whether the cloud is small beside the distances to the peers."""
        self.rows: Records = np.zeros(0, LINEARISED)
        """Of the last step that had any."""

    def step(self, motion: Motion, ranges: Records) -> Estimate:
        cloud, ensemble, calibration = self.cloud, self._ensemble, self._calibration
        self._now += motion.dt
        self._since_range += motion.dt
        self.place(ranges)
        if (
            len(ranges)
            and self._status() is Status.DEAD_RECKONING
            and self._position_sigma() > ranges["distance"].max()
        ):
            self._relocalise(self._position_sigma())  # it has drifted farther than its peers are away

        # The mean and covariance cost less to carry through the motion than to measure again.
        moved, transition, noise_root = self._move(motion)
        position = plus(cloud.position.tolist(), moved)
        prior, correlation_time = linear.predicted(cloud.covariance, transition, noise_root, motion.dt)
        ensemble.predict(transition, noise_root)

        if len(ranges):
            calibration.correct_ranges(ranges)
            rows = self.rows = linear.linearise(ranges, position, cloud.attitude, self.setup.bearing_noise)
            inflate(rows, ranges, prior, self._links, self._now, self.setup.velocity_noise)
            effect = calibration.effect_on(rows, ranges)
            self._weigh(rows, ranges, prior)

            gain, jacobian, fused = linear.kalman_gain(rows, prior, GATE_SIGMAS)
            straight = linear.circles_look_straight(rows, prior)
            self.located = fused and straight and self._steps_searched >= CAUTIOUS_STEPS
            settled = self.located and self._knows_course
            ensemble.update(rows, gain, jacobian)
            calibration.update(rows, effect, gain, jacobian, learn=settled and not self._searching)
            self._since_range = 0.0 if fused else self._since_range
            self._searching = None if settled else self._searching
            if miss := innovation_monitor.monitor(self._links, rows, ranges, self._now, self._since_range):
                self._relocalise(miss)
        else:
            cloud.summarise()

        if (shift := calibration.revise(motion.dt)) is not None:
            cloud.shift(shift)
        if self._searching:  # a search is far from linear, so the cloud is the only measure of its error
            ensemble.restart(cloud.covariance)
        self._covariance, correlation_time = calibration.widen(ensemble.covariance(cloud.covariance), correlation_time)
        return report(
            cloud, self._covariance, ensemble.perturbations, self.setup.antenna, self._status(), correlation_time
        )

    def calibration(self) -> dict[str, float]:
        return self._calibration.summary()

    def errors(self) -> Array:
        return self._ensemble.perturbations + self._calibration.perturbations(self._lasting)

    def pool(self, other: "Dpf") -> None:
        self.cloud.pool(other.cloud)
        self._ensemble.restart(self.cloud.covariance)

    def _move(self, motion: Motion) -> tuple[Triple, Array, Array]:
        """Returns the mean's displacement, and the step's linear form: its transition and its noise's square root."""
        cloud, dt, sigmas = self.cloud, motion.dt, self._noise(motion)
        displacement, turn = self._calibration.correct_motion(motion)
        if sliding := self._calibration.sliding(motion):
            sigmas[:2] = math.hypot(sigmas[0], slopes.UNEVENNESS * sliding / dt**1.5)
        moved = rotate(cloud.attitude, displacement)
        transition, noise_root = linear.driven_step(dt, moved, sigmas)
        sideways = linear.sideways_variance(transition, cloud.covariance)
        self._knows_course = sideways <= KNOWN_COURSE**2 * dot(moved, moved)
        moved = plus(moved, slopes.linear_slide(transition, dt, sliding, cloud.attitude))
        self._calibration.predict(transition, dt, motion.displacement, cloud.attitude)
        cloud.predict(dt, scaled(displacement, 1 / dt), turn, sigmas)
        slopes.slide(cloud.particles, dt, sliding)
        return moved, transition, noise_root

    def _weigh(self, rows: Records, ranges: Records, covariance: Array) -> None:
        """A likelihood far sharper than the cloud would leave a handful of particles. So it is applied in parts, with
        resampling between them."""
        self._steps_searched += 1
        cloud, left = self.cloud, min(self._steps_searched / CAUTIOUS_STEPS, 1.0)
        for _ in range(MAX_TEMPERING_PASSES):
            blurred, whole = linear.relative_information(rows, covariance, GATE_SIGMAS)
            power = min(left * whole, MAX_INFORMATION_PER_PASS, blurred) / blurred
            particles.weigh(
                cloud.particles, cloud.log_weights, cloud.position, covariance, ranges, rows, power, GATE_SIGMAS
            )
            if self.side is not None:
                cloud.keep_side(*self.side)
            cloud.summarise(RESAMPLE_BELOW, BANDWIDTH)
            left, covariance = left - power * blurred / whole, cloud.covariance
            if left < 1e-6:
                return

    def _position_sigma(self) -> float:
        return math.sqrt(self._covariance[POSITION, POSITION].trace())

    def _relocalise(self, miss: float) -> None:
        spread = math.sqrt(self.cloud.covariance[POSITION, POSITION].trace())
        self._scatter(self.cloud.position, miss + spread, IDENTITY, math.inf)
        self._links["bias"] = 0
        self._calibration.forget()  # it may be the cause, or have learnt from a wrong pose
        self.relocalisations, self._steps_searched = self.relocalisations + 1, 0
        self._searching = self._searching or Status.LOST

    def _status(self) -> Status:
        status = super()._status()
        has_start = math.isfinite(self.setup.prior.position_sigma)
        if has_start and self._searching is Status.STARTING and status is Status.DEAD_RECKONING:
            return status
        return self._searching or status
