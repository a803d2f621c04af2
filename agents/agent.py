"""A node that moves, and works out its own pose."""

import contextlib
import math
from collections import deque
from typing import Any

import numpy as np

from covey.agents.ambiguity_advice import advice
from covey.agents.behaviours import post
from covey.agents.behaviours.frames import FrameChange
from covey.agents.behaviours.host import Host, Surroundings
from covey.agents.behaviours.interface import Behaviour, Lidar, Relative, is_settled, relative_places
from covey.agents.events import Action, Drive, Ordered, Pose
from covey.agents.frames.framing import framing_of
from covey.agents.frames.group import frame_advice
from covey.agents.navigation_message import Navigation
from covey.agents.neighbours import Peer
from covey.agents.node import Node
from covey.agents.positioning import Positioning
from covey.agents.range_buffer import MIN_SIGMA
from covey.agents.safety import SafetyCheck
from covey.agents.scans import Scans
from covey.agents.settings import NodeSettings, PriorSigma, Start
from covey.agents.topics import Topic
from covey.agents.views import MAX_THINGS, Views
from covey.agents.world.reporter import Reporter, Viewpoint
from covey.agents.world.shared_world import SharedWorld
from covey.agents.world.snapshot import Snapshot, snapshot
from covey.bus.envelope import Refused
from covey.bus.journal import Record
from covey.fusion.diagnosis.symptoms import Cause
from covey.fusion.filter.methods import Method
from covey.fusion.filter.odometry import OdometryBuffer
from covey.fusion.filter.state import POSITION, WINDOW, Estimate, Motion, Prior, Setup, Status
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import IDENTITY, from_rotation_vector, inverse, multiply, normalised
from covey.sensors.samples import Command, Gyro, Scan, View

MAX_TURN_RATE = 100.0  # rad/s
MAX_SPEED = 1000.0  # m/s
KNOWN_ATTITUDE = 0.5  # rad; with a larger sigma than this, what it sees cannot be placed
NEAREST_WITHIN = 1.5  # s of ranges, of which the least is taken for the nearest neighbour
OBSTACLE_REACH, OBSTACLE_PERIOD = 4.0, 1.0  # m, s


class Agent(Node):
    """At each step it updates its pose, tells its neighbours, shares what it has seen, and lets its behaviour steer."""

    def __init__(
        self,
        settings: NodeSettings,
        life: int,
        now: float,
        behaviour: type[Behaviour] | None = None,
        method: Method | None = None,
    ) -> None:
        """`method` takes the place of the one that the settings name."""
        super().__init__(settings, life, now)
        setup = _setup(settings)
        self._framing = framing_of(settings, life, now, setup.prior, self.neighbours)
        self._positioning = Positioning(settings, setup, life, method or self._framing.group)
        timeouts = settings.gyro_timeout or math.inf, settings.command_timeout or math.inf
        self._odometry = OdometryBuffer(now, *timeouts, settings.antenna)
        self._planar = settings.motion == "planar"
        self._post = post.Post(self.name, lambda key, body: self._anti_entropy.write(self._last_step, key, body))
        self._host = Host(behaviour, settings, life, now, self._post) if behaviour else None
        self._safety = SafetyCheck(settings, self.counters, self.frame)
        self._last_ranges: deque[Records] = deque(maxlen=math.ceil(NEAREST_WITHIN * settings.filter.rate))
        self._estimate: Estimate | None = None
        self._untold_change: FrameChange | None = None
        self._views, self._scans, self._next_obstacles = Views(self.counters), Scans(), now
        self._reporter = Reporter(settings.noise, self.world, now, self.counters)

    @property
    def _filter(self) -> Method:
        return self._positioning.active.method

    def calibration(self) -> dict[str, float]:
        return self._filter.calibration()

    def particles(self, most: int) -> Array:
        """Return evenly spaced particles, as rows of x, y, z and relative weight. It draws no random number."""
        if self.settings.mapping and not self.settings.anchors:  # its pose comes from the graph
            return np.empty((0, 4))
        clouds, parts = self._filter.clouds(), [np.empty((0, 4))]
        for cloud in clouds:
            chosen = np.linspace(0, cloud.count - 1, min(most // len(clouds), cloud.count), dtype=int)
            weights = np.exp(cloud.log_weights[chosen] - cloud.log_weights.max())
            parts.append(np.column_stack([cloud.position + cloud.particles[POSITION, chosen].T, weights]))
        return np.concatenate(parts)

    def snapshot(self, offset: float) -> Snapshot | None:
        if not self.settings.world:
            return None
        return snapshot(self.name, self.life, self.world, self._reporter, self._last_step, offset)

    def relative(self) -> dict[str, Relative]:
        if (own := self._estimate) is None:
            return {}
        around = self._surroundings(self._last_step)
        return relative_places(own.position, own.attitude, own.covariance, own.attitude_sigma, *around[:3])

    def stop_reason(self) -> str | None:
        return self._safety.reason

    def behaviour_report(self) -> dict[str, Any]:
        return self._host.report() if self._host else {}

    def _obey(self, orders: Ordered) -> None:
        self._safety.held = orders.held
        if self._host:
            self._host.obey(orders)

    def _take_sight(self, sample: View | Scan) -> None:
        if isinstance(sample, Scan):
            self._scans.add(sample)
            if sample.has_sight():
                self._safety.scanned(sample.t)
        elif self.settings.world:
            self._views.add(sample)
        else:
            raise Refused("samples_unused")

    def _admit(self, now: float, record: Record) -> None:
        if record.key[0] in (Topic.BEHAVIOUR, Topic.LIFE) and self._host:
            self._post.admit(record)
        else:
            super()._admit(now, record)

    def _take_track(self, peer: Peer, t: float, message: Navigation) -> None:
        self._framing.hear(peer, t, message)

    def _take_motion(self, sample: Gyro | Command) -> None:
        t, vector = sample[:2]
        is_gyro = type(sample) is Gyro
        if len(vector) != 3 or not math.hypot(*vector) < (MAX_TURN_RATE if is_gyro else MAX_SPEED):
            raise Refused("samples_malformed")
        if isinstance(sample, Gyro):
            self._positioning.heard_gyro(t)
            self._odometry.gyro.add(t, (0.0, 0.0, vector[2]) if self._planar else vector)
        else:
            self._positioning.heard_command(t)
            self._odometry.commands.add(t, (vector[0], vector[1], 0.0) if self._planar else vector)
            if len(w := sample.w) == 3 and math.hypot(*w) < MAX_TURN_RATE:
                self._safety.echoed(sample)
                self.health.command = sample
                self._odometry.add_commanded_turn(t, (0.0, 0.0, w[2]) if self._planar else w)
        if t < self._last_step - WINDOW:
            self.counters["samples_late"] += 1

    def _step(self, t: float, ranges: Records) -> list[Action]:
        if self.settings.filter.method == "dead_reckoning":
            ranges = ranges[:0]
        motion = self._odometry.advance(t, ranges)
        ranges, framing = self.health.screen(t, motion, ranges), self._framing
        self._last_ranges.append(ranges)
        framing.advance(t, motion, ranges)
        ranges, unused = self.neighbours.split(ranges)
        estimate = self._locate(t, motion, ranges)
        self.health.observe(estimate, self._filter)
        if len(unused):  # they still tell the peers at their other ends where those are
            ranges = np.concatenate([ranges, unused], dtype=ranges.dtype)
        belief, estimate = estimate.belief, self._in_frame(t, estimate)
        track, self._estimate = framing.group.message() if framing.group else b"", estimate
        navigation = self._announce(t, belief, ranges, self._positioning.active.fixity, framing.adrift, track)
        actions = [Pose(t, self.frame, estimate), navigation, *self._share(t, estimate)]
        drive = self._steer(t, estimate, self._host) if self._host else self._safety.check(t, estimate, None)
        return [*actions, drive] if drive else actions

    def _in_frame(self, t: float, estimate: Estimate) -> Estimate:
        """Return the pose to give out, and follow it into another frame."""
        framing = self._framing
        estimate = framing.give(t, estimate, self._positioning)
        if change := framing.change:
            reporter = self._reporter
            self._change_frame(t, change)
            if self.settings.world and estimate.attitude_sigma.max() <= KNOWN_ATTITUDE:
                self._reporter.take_over(reporter, change.transform, t, estimate, self._errors())
        self.frame_change, self._untold_change = self._untold_change, None
        if framing.by_group and framing.group and estimate.status is Status.AMBIGUOUS and not self.settings.anchors:
            self.health.note(Cause.AMBIGUOUS, why=frame_advice(framing.group.unplaced()))
        return estimate

    def _surroundings(self, t: float) -> Surroundings:
        if (group := self._framing.group) is None:
            return Surroundings(self.neighbours.placed(t), {}, {}, self._nearest)
        said = self.neighbours.placed(t) if self.neighbours.frame == self.frame else {}
        neighbours = said | group.neighbours() if self._framing.by_group and self.settings.anchors else said
        return Surroundings(neighbours, group.relative(), group.unplaced(), self._nearest)

    def _nearest(self) -> float:
        return float(min(ranges["distance"].min(initial=math.inf) for ranges in self._last_ranges))

    def _steer(self, t: float, estimate: Estimate, host: Host) -> Drive | None:
        """Step the behaviour, and pass its command through the safety check."""
        around, radius = self._surroundings(t), self.settings.width / 2
        scan = self._scans.last_turn(t, self._odometry.looking_back, estimate, around.neighbours.values(), radius)
        wanted = host.step(t, estimate, around, scan, self.world)
        self._note_obstacles(t, scan, estimate)
        return self._safety.check(
            t, estimate, wanted, bool(host.error), self._scans.show_the_way(wanted.v), host.is_probing
        )

    def _note_obstacles(self, t: float, scan: Lidar | None, estimate: Estimate) -> None:
        """Pass some of the scan's points on to the world model, which marks their cells as blocked."""
        if scan and self.settings.world and t >= self._next_obstacles:
            self._reporter.note_scan(t, scan, estimate)
            points = scan.points[(scan.ranges < OBSTACLE_REACH) & ~scan.on_robot][::4][:MAX_THINGS]
            self._views.add(View(t, {}, {}, obstacles=[(x, y, 0.0) for x, y in points.tolist()]))
            self._next_obstacles = t + OBSTACLE_PERIOD

    def _locate(self, t: float, motion: Motion, ranges: Records) -> Estimate:
        estimate = self._positioning.step(t, motion, ranges, self.neighbours.fixities)
        if ambiguity := self._positioning.active.ambiguity:
            self.health.note(Cause.AMBIGUOUS, why=advice(ambiguity, self.neighbours, self._planar))
        if self._positioning.lacks_commands:
            self.health.note(Cause.NO_COMMANDS)
        return self.health.qualify(estimate)

    def _errors(self) -> Array:
        group = self._framing.group
        return group.errors() if group and self._framing.by_group else self._filter.errors()

    def _share(self, t: float, estimate: Estimate) -> list[Action]:
        if self.settings.world:
            for view in self._views.until(t):
                self._see(view, estimate)
            self.world.review(t)
            for key, body in self._reporter.due(t, estimate, self._anti_entropy.generation):
                self._anti_entropy.write(t, key, body)
        return []

    def _see(self, view: View, estimate: Estimate) -> None:
        if not is_settled(estimate.status, self.frame) or estimate.attitude_sigma.max() > KNOWN_ATTITUDE:
            self.counters["views_unplaced"] += 1
        else:
            self._reporter.see(view, Viewpoint(self._odometry.looking_back(view.t), estimate, self._errors()))

    def _change_frame(self, now: float, change: FrameChange) -> None:
        self._enter_frame(now, change.new)
        self._untold_change = change
        if self._host:
            self._host.change_frame(change)

    def _enter_frame(self, now: float, frame: str) -> None:
        """What was known in the old frame is dropped, and what others wrote in the new one is taken in."""
        self.frame = frame
        if not self.settings.anchors:  # among anchors, the filters go on talking of `world`
            self.neighbours.enter_frame(frame)
        self._safety.frame_changed(frame)
        self.world = SharedWorld(self.world.settings, frame, now)
        self._reporter = Reporter(self.settings.noise, self.world, now, self.counters)
        for record in self._anti_entropy.records():
            with contextlib.suppress(Refused):
                self.world.admit(now, record)


def prior_of(settings: NodeSettings) -> Prior:
    start = settings.start or Start(known_to=PriorSigma(position=None, attitude=None))
    x, y, z, w = attitude = normalised(start.orientation)
    heading = from_rotation_vector((0.0, 0.0, math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)))
    if settings.motion == "planar":
        attitude = heading
    if not settings.is_placed:  # its frame begins where it does, and a stated tilt gives the vertical
        tilt = IDENTITY if settings.motion == "planar" else multiply(inverse(heading), attitude)
        return Prior(np.array([0.0, 0.0, settings.height]), 0.0, tilt, 0.0)
    position_sigma, attitude_sigma = (math.inf if sigma is None else sigma for _, sigma in start.known_to)
    return Prior(np.array(start.position), position_sigma, attitude, attitude_sigma)


def _setup(settings: NodeSettings) -> Setup:
    return Setup(
        particles=settings.filter.particles,
        planar=settings.motion == "planar",
        height=settings.height,
        antenna=settings.antenna,
        anchors=np.reshape(list(settings.anchors.values()), (-1, 3)),
        prior=prior_of(settings),
        bearing_noise=max(settings.noise.bearing, MIN_SIGMA),
        gyro_noise=settings.noise.gyro,
        velocity_noise=settings.noise.velocity,
        side=settings.side,
        motion_model="odometry" if settings.filter.motion_model == "auto" else settings.filter.motion_model,
    )
