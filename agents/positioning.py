"""An agent's filter, and the one that stands in for it while the robot moves with no velocity commands.

Silence alone proves nothing, for some robots send commands only while they move. So during a silence a
constant-velocity filter runs beside the usual one, and takes over once the ranges show that the robot has moved.
"""

import dataclasses
import math

import numpy as np

from covey.agents.settings import NodeSettings
from covey.fusion.filter.ambiguity.fixity import Fixity
from covey.fusion.filter.ambiguity.watched_filter import WatchedFilter
from covey.fusion.filter.methods import Method, make_filter
from covey.fusion.filter.odometry import PATIENCE
from covey.fusion.filter.pose_filter import PoseFilter
from covey.fusion.filter.state import Estimate, Motion, Prior, Setup, Status
from covey.fusion.kernels.arrays import Records
from covey.fusion.kernels.rotations import IDENTITY

MOVED_SIGMAS, MOVED = 4.0, 0.3  # a robot has left its place if it is this far from it, both in sigmas and in m
AT_REST_AFTER = 5.0  # s in one place, after which a robot that has had commands is taken to stand again


class Positioning:
    """Gives the agent its estimate at each step. `method` takes the place of the one that the settings name."""

    def __init__(self, settings: NodeSettings, setup: Setup, life: int, method: Method | None = None) -> None:
        self._name, self._setup = settings.filter.method, setup
        seed = [settings.seed, life, *settings.name.encode()]
        self._random = np.random.default_rng([*seed, 256])  # apart from the filter's, which watching leaves alone
        has_odometry = setup.motion_model != "constant_velocity" and self._name != "range_only"
        method = method or make_filter(self._name, setup, np.random.default_rng(seed))
        self._usual = WatchedFilter(method, has_odometry, self._random, watch=self._name != "dead_reckoning")
        self._may_fall_back = (
            settings.filter.motion_model == "auto"
            and setup.motion_model == "odometry"
            and self._name in ("dpf", "ekf")
            and settings.is_placed
            and isinstance(method, PoseFilter)
        )
        self._timeout = (settings.command_timeout or math.inf) + PATIENCE
        self._last_command = self._last_gyro = -math.inf
        self._stand_in: WatchedFilter | None = None
        self._last: Estimate | None = None
        self._rest: tuple[float, Estimate] | None = None
        self._dead_reckoned: Estimate | None = None
        self.active = self._usual
        """The filter whose estimate was last given out."""

    @property
    def lacks_commands(self) -> bool:
        """Whether the robot has moved with no commands, and so goes by ranges alone."""
        return self.active is not self._usual

    def heard_command(self, t: float) -> None:
        self._last_command = max(self._last_command, t)

    def heard_gyro(self, t: float) -> None:
        self._last_gyro = t

    def step(self, t: float, motion: Motion, ranges: Records, fixities: np.ndarray) -> Estimate:
        """Take one step. `fixities` holds each link's Fixity."""
        is_silent = self._last_command == -math.inf or t - self._last_command > self._timeout
        if self._may_fall_back and is_silent:
            self._last = self._step_in_silence(t, motion, ranges, fixities)
        else:
            if self.lacks_commands:
                self._hand_back(t)
            self._stand_in = self._rest = None
            self._last = self._usual.step(motion, ranges, fixities)
        return self._last

    def _step_in_silence(self, t: float, motion: Motion, ranges: Records, fixities: np.ndarray) -> Estimate:
        stand_in = self._stand_in = self._stand_in or self._make_stand_in()
        if self.lacks_commands:
            self._dead_reckoned = self._usual.step(motion, ranges[:0], fixities)  # the gyro still keeps the attitude
            estimate = stand_in.step(motion, ranges, fixities)
            self._has_moved(t, estimate)
            if self._last_command > -math.inf and self._rest and t - self._rest[0] > AT_REST_AFTER:
                self._hand_back(t)
            return estimate

        by_ranges = stand_in.step(motion, ranges.copy(), fixities)  # each filter corrects them by its own calibration
        estimate = self._usual.step(motion, ranges, fixities)
        if self._has_moved(t, by_ranges) or (estimate.status is Status.LOST and by_ranges.status is not Status.LOST):
            self.active, self._dead_reckoned = stand_in, estimate
            return by_ranges
        return estimate

    def _make_stand_in(self) -> WatchedFilter:
        prior = self._setup.prior
        if self._last:
            sigma = math.inf if self._usual.fixity is Fixity.FREE else math.sqrt(self._last.covariance.trace())
            prior = Prior(self._last.position, sigma, IDENTITY, math.inf)
        setup = dataclasses.replace(self._setup, prior=prior, motion_model="constant_velocity")
        return WatchedFilter(make_filter(self._name, setup, self._random.spawn(1)[0]), False, self._random)

    def _has_moved(self, t: float, estimate: Estimate) -> bool:
        """Return whether the stand-in has left the place where it last rested. If so, this is its new place."""
        if estimate.status is not Status.TRACKING:
            return False
        _, rest = self._rest = self._rest or (t, estimate)
        way = estimate.position - rest.position
        chi2 = way @ np.linalg.solve(estimate.covariance + rest.covariance, way)
        if chi2 > MOVED_SIGMAS**2 and math.hypot(*way) > MOVED:
            self._rest = t, estimate
            return True
        return False

    def _hand_back(self, t: float) -> None:
        """Put the usual filter where the stand-in is, with the attitude that the gyro has kept, if there is one."""
        assert self._last and self._dead_reckoned
        has_gyro = t - self._last_gyro < self._timeout and self._last_gyro > -math.inf
        attitude_sigma = float(self._dead_reckoned.attitude_sigma.max()) if has_gyro else math.inf
        sigma = math.sqrt(self._last.covariance.trace())
        self._usual.restart(Prior(self._last.position, sigma, self._dead_reckoned.attitude, attitude_sigma))
        self.active = self._usual
