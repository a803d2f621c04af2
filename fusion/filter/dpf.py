"""covey's decentralized particle filter: the published one, made robust, self-calibrating and honest."""

import math

import numpy as np

from covey.fusion.filter import linear, links, particles, slopes
from covey.fusion.filter.calibration import Calibration
from covey.fusion.filter.ensemble import Ensemble
from covey.fusion.filter.pose_filter import RESAMPLE_BELOW, PoseFilter
from covey.fusion.filter.reporting import report
from covey.fusion.filter.state import LINEARISED, POSITION, Estimate, Motion, Setup, Status
from covey.fusion.filter.trust import discount
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import IDENTITY, Triple, dot, plus, rotate, scaled

BANDWIDTH = 0.5
GATE = 3.0  # standard deviations, past which the likelihood is flat
MAX_SHARPNESS = 6.0  # the information that one pass may add, in units of what the cloud holds
MAX_PASSES = 8
CAUTIOUS_STEPS = 8  # over which a search comes to take ranges at full weight, so that no wild few can decide it
KNOWN_COURSE = 0.3  # rad


class Dpf(PoseFilter):
    def __init__(self, setup: Setup, random: np.random.Generator) -> None:
        super().__init__(setup, random)
        self._calibration = Calibration(len(setup.anchors), self.cloud.free)
        self._ensemble = Ensemble(self.cloud.covariance, random)
        self._covariance = self.cloud.covariance  # as last reported
        self._links = links.new_links()
        self._searching: Status | None = Status.STARTING
        self._knows_course = True
        self._steps_searched = 0
        self._now = 0.0
        self.side: tuple[Array, Array] | None = None
        """A point and a normal: the side of a plane to which the search is held."""
        self.searches = 0
        """How many times it has been lost."""
        self.located = False
        """Whether the cloud is small beside the distances to the peers."""
        self.measured: Records = np.zeros(0, LINEARISED)
        """Of the last step that had any."""

    def step(self, motion: Motion, seen: Records) -> Estimate:
        cloud, ensemble, calibration = self.cloud, self._ensemble, self._calibration
        self._now += motion.dt
        self._since_range += motion.dt
        self.place(seen)
        if len(seen) and self._status() is Status.DEAD_RECKONING and self._doubt() > seen["distance"].max():
            self._search_again(self._doubt())  # it has drifted farther than its peers are away

        # The mean and covariance cost less to carry through the motion than to measure again.
        moved, transition, noise_root = self._move(motion)
        position = plus(cloud.position.tolist(), moved)
        prior, memory = linear.predicted(cloud.covariance, transition, noise_root, motion.dt)
        ensemble.predict(transition, noise_root)

        if len(seen):
            calibration.correct_ranges(seen)
            measured = self.measured = linear.linearise(seen, position, cloud.attitude, self.setup.bearing_noise)
            discount(measured, seen, prior, self._links, self._now, self.setup.velocity_noise)
            effect = calibration.effect_on(measured, seen)
            self._weigh(measured, seen, prior)

            gain, jacobian, fused = linear.kalman_gain(measured, prior, GATE)
            straight = linear.circles_look_straight(measured, prior)
            self.located = fused and straight and self._steps_searched >= CAUTIOUS_STEPS
            settled = self.located and self._knows_course
            ensemble.update(measured, gain, jacobian)
            calibration.update(measured, effect, gain, jacobian, learn=settled and not self._searching)
            self._since_range = 0.0 if fused else self._since_range
            self._searching = None if settled else self._searching
            if miss := links.note(self._links, measured, seen, self._now, self._since_range):
                self._search_again(miss)
        else:
            cloud.summarise()

        if (shift := calibration.revise(motion.dt)) is not None:
            cloud.shift(shift)
        if self._searching:  # a search is far from linear, so the cloud is the only measure of its error
            ensemble.restart(cloud.covariance)
        self._covariance, memory = calibration.widen(ensemble.covariance(cloud.covariance), memory)
        return report(cloud, self._covariance, ensemble.errors, self.setup.antenna, self._status(), memory)

    def calibration(self) -> dict[str, float]:
        return self._calibration.summary()

    def errors(self) -> Array:
        return self._ensemble.errors + self._calibration.errors(self._lasting)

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

    def _weigh(self, measured: Records, seen: Records, covariance: Array) -> None:
        """A likelihood far sharper than the cloud would leave a handful of particles. So it is applied in parts, with
        resampling between them."""
        self._steps_searched += 1
        cloud, left = self.cloud, min(self._steps_searched / CAUTIOUS_STEPS, 1.0)
        for _ in range(MAX_PASSES):
            blurred, whole = linear.sharpness(measured, covariance, GATE)
            power = min(left * whole, MAX_SHARPNESS, blurred) / blurred
            particles.weigh(cloud.particles, cloud.log_weights, cloud.position, covariance, seen, measured, power, GATE)
            if self.side is not None:
                cloud.keep_side(*self.side)
            cloud.summarise(RESAMPLE_BELOW, BANDWIDTH)
            left, covariance = left - power * blurred / whole, cloud.covariance
            if left < 1e-6:
                return

    def _doubt(self) -> float:
        return math.sqrt(self._covariance[POSITION, POSITION].trace())

    def _search_again(self, miss: float) -> None:
        spread = math.sqrt(self.cloud.covariance[POSITION, POSITION].trace())
        self._scatter(self.cloud.position, miss + spread, IDENTITY, math.inf)
        self._links["drift"] = 0
        self._calibration.forget()  # it may be the cause, or have learnt from a wrong pose
        self.searches, self._steps_searched = self.searches + 1, 0
        self._searching = self._searching or Status.LOST

    def _status(self) -> Status:
        status = super()._status()
        has_start = math.isfinite(self.setup.prior.position_sigma)
        if has_start and self._searching is Status.STARTING and status is Status.DEAD_RECKONING:
            return status
        return self._searching or status
