"""A node that moves, and works out its own pose."""

import math

import numpy as np

from covey.agents.behaviours import Waypoints
from covey.agents.events import Action, Pose
from covey.agents.neighbours import STALE
from covey.agents.node import LEAST_SIGMA, Heard, Node
from covey.agents.settings import NodeSettings
from covey.bus.envelope import Refused
from covey.fusion.geometry import IDENTITY
from covey.fusion.kernels import normalised
from covey.fusion.methods import METHODS
from covey.fusion.model import Prior, Setup, Sightings
from covey.fusion.odometry import WINDOW, Odometry
from covey.sensors.samples import Command, Gyro

MOST_TURN_RATE = 100.0  # rad/s
MOST_SPEED = 1000.0  # m/s


class Agent(Node):
    def __init__(self, settings: NodeSettings, life: int, now: float) -> None:
        super().__init__(settings, life, now)
        random = np.random.default_rng([settings.seed, life, *settings.name.encode()])
        self._filter = METHODS[settings.filter.method](_setup(settings), random)
        self._odometry = Odometry(now, settings.gyro_timeout or math.inf, settings.command_timeout or math.inf)
        self._planar = settings.motion == "planar"
        self._behaviour = settings.route and Waypoints(settings.route, self._planar, 1 / settings.filter.rate)

    def calibration(self) -> dict[str, float]:
        return self._filter.calibration()

    def _take_motion(self, sample: Gyro | Command) -> None:
        vector, most = (sample.w, MOST_TURN_RATE) if isinstance(sample, Gyro) else (sample.v, MOST_SPEED)
        if len(vector) != 3 or not math.hypot(*vector) < most:
            raise Refused("samples_malformed")
        if isinstance(sample, Gyro):
            self._odometry.add_gyro(sample.t, (0.0, 0.0, vector[2]) if self._planar else vector)
        else:
            self._odometry.add_command(sample.t, (vector[0], vector[1], 0.0) if self._planar else vector)
        if sample.t < self._last_step - WINDOW:
            self.counters["samples_late"] += 1

    def _step(self, t: float, heard: list[Heard]) -> list[Action]:
        ranges = np.array([one[:6] for one in heard]).reshape(-1, 6)
        link = ranges[:, 1].astype(np.int64)
        staleness = self.neighbours.staleness(link, ranges[:, 0])
        usable = (abs(staleness) < STALE) & (self.settings.filter.method != "dead_reckoning")
        if unplaced := np.count_nonzero(abs(staleness) >= STALE):
            self.counters["ranges_unplaced"] += int(unplaced)

        times, _, distance, sigma, bearing, own = ranges[usable].T
        motion, past = self._odometry.advance(t, times)
        peers = self.neighbours.at(link[usable], staleness[usable])
        fixed = link[usable] < self.neighbours.anchors
        seen = Sightings(
            link[usable], t - times, distance, sigma, bearing, own > 0, past, fixed, *peers, abs(staleness[usable])
        )
        estimate = self._filter.step(motion, seen)

        corrected = self._filter.corrected(ranges[:, 2], link).tolist()
        actions: list[Action] = [Pose(t, self.frame, estimate), self._announce(t, estimate.beacon, heard, corrected)]
        if self._behaviour:
            actions.append(self._behaviour.drive(estimate))
        return actions


def _setup(settings: NodeSettings) -> Setup:
    planar, start = settings.motion == "planar", settings.start
    prior = None
    if start is not None:
        x, y, z, w = start.orientation
        heading = math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
        attitude = (0.0, 0.0, math.sin(heading / 2), math.cos(heading / 2)) if planar else start.orientation
        prior = Prior(np.array(start.position), start.known_to.position, normalised(attitude), start.known_to.attitude)
    elif not settings.anchors:
        prior = Prior(np.array([0.0, 0.0, settings.height]), 0.0, IDENTITY, 0.0)
    return Setup(
        particles=settings.filter.particles,
        planar=planar,
        height=settings.height,
        antenna=np.array(settings.antenna),
        anchors=np.reshape(list(settings.anchors.values()), (-1, 3)),
        prior=prior,
        bearing_noise=max(settings.noise.bearing, LEAST_SIGMA),
        gyro_noise=settings.noise.gyro,
        velocity_noise=settings.noise.velocity,
    )
