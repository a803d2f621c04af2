"""Reads one recorded life into arrays: its dead reckoning, and what it measured. Times are in scenario time."""

import math
from array import array
from collections import Counter
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from covey.agents.agent import MAX_SPEED, MAX_TURN_RATE
from covey.agents.events import Event, Tick
from covey.agents.range_buffer import MAX_RANGE, MIN_SIGMA
from covey.fusion.filter.odometry import OdometryBuffer
from covey.fusion.filter.state import MIN_REACH, RANGE_MEASUREMENT
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import IDENTITY, multiply, normalised, plus, rotate
from covey.fusion.smoothing.inputs import MEASUREMENT, Path
from covey.runtime.life import Birth, RecordedLife
from covey.sensors.clock_filter import ClockFilter
from covey.sensors.samples import Command, Exchange, Gyro, Ranges, View

STEP = 0.1  # s between the poses of the dead reckoning
LAG = 1.0  # s for which it waits for late samples
LANDMARK = "landmark "  # before a landmark's name, which may be a node's too

_NO_RANGES = np.zeros(0, RANGE_MEASUREMENT)
_FIELDS = ("t", "peer", "distance", "sigma", "bearing", "elevation", "angle_sigma", "is_sighting")


class Reckoning:
    """Dead-reckons through a whole life, with the odometry buffer that the node itself has."""

    def __init__(self, birth: Birth) -> None:
        node, self._t = birth.node, birth.started - birth.clock_offset
        timeouts = node.gyro_timeout or math.inf, node.command_timeout or math.inf
        self._buffer, self._planar = OdometryBuffer(self._t, *timeouts, node.antenna), node.motion == "planar"
        self._rows = array("d", (self._t, 0, 0, 0, *IDENTITY, 0, 0))
        self.has_commands = False

    def add(self, t: float, sample: Gyro | Command) -> None:
        if (w := sample.w) and len(w) == 3 and math.hypot(*w) < MAX_TURN_RATE:
            add = self._buffer.gyro.add if isinstance(sample, Gyro) else self._buffer.add_commanded_turn
            add(t, (0.0, 0.0, w[2]) if self._planar else w)
        if isinstance(sample, Command) and len(v := sample.v) == 3 and math.hypot(*v) < MAX_SPEED:
            self._buffer.commands.add(t, (v[0], v[1], 0.0) if self._planar else v)
            self.has_commands = True

    def advance(self, until: float) -> None:
        while self._t < until:
            self._t += STEP
            motion = self._buffer.advance(self._t, _NO_RANGES)
            x, y, z, qx, qy, qz, qw, distance, angle = self._rows[-9:]
            position = plus((x, y, z), rotate((qx, qy, qz, qw), motion.displacement))
            self._rows.extend((self._t, *position, *normalised(multiply((qx, qy, qz, qw), motion.turn))))
            self._rows.extend((distance + motion.blind_distance**2, angle + motion.blind_angle**2))

    def result(self) -> tuple[Path, Array]:
        """Return the path, and the cumulative variances of distance and angle that missing samples have added."""
        rows = np.frombuffer(self._rows).reshape(-1, 10)
        return Path(rows[:, 0], rows[:, 1:4], rows[:, 4:8]), rows[:, 8:]


class ReadLife:
    """What one life recorded. `names` numbers the peers, and gains those that are new."""

    def __init__(self, life: RecordedLife, names: dict[str, int], reckon: bool = True) -> None:
        self.birth, self._names, self._rows = life.birth, names, array("d")
        self.start = self.end = life.birth.started - life.birth.clock_offset
        self.reckoning = Reckoning(life.birth) if reckon and not life.birth.node.is_anchor else None
        self._clock_filter = ClockFilter(max(life.birth.node.noise.range, MIN_SIGMA), Counter())
        self.states_sigmas = False
        """Whether its ranges come with sigmas of their own, so that `noise.range` is not used for them."""
        self._life = life

    def read(self) -> Iterator[int]:
        """Read the recording, and yield each step's count of events, so that the caller can stop early."""
        for _, events in self._life.steps():
            for event in events:
                if math.isfinite(event.t):
                    self._take(event.t - self.birth.clock_offset, event)
            yield len(events)
        if self.reckoning:
            self.reckoning.advance(max(self.end, self.start + STEP / 2))

    @property
    def has_odometry(self) -> bool:
        chosen = self.birth.node.filter.motion_model
        return self.reckoning is not None and self.reckoning.has_commands and chosen != "constant_velocity"

    def __len__(self) -> int:
        return len(self._rows) // len(_FIELDS)

    def measurements(self) -> Records:
        """Return the valid measurements, whose `peer` is a number of `names`."""
        columns = dict(zip(_FIELDS, np.frombuffer(self._rows).reshape(-1, len(_FIELDS)).T, strict=True))
        distance, sigma = columns["distance"], columns["sigma"]
        sigma = np.where(np.isnan(sigma), self.birth.node.noise.range, sigma)
        # Zero, and far below it, are what radios write when they fail.
        valid = (
            (sigma >= 0) & (sigma < MAX_RANGE) & (distance > -1 - 5 * sigma) & (distance < MAX_RANGE) & (distance != 0)
        )
        columns["sigma"] = np.maximum(sigma, MIN_SIGMA)
        columns["bearing"] = np.where(abs(columns["bearing"]) < MAX_RANGE, columns["bearing"], np.nan)
        rows = np.zeros(valid.sum(), MEASUREMENT)
        for field, column in columns.items():
            rows[field] = column[valid]
        return rows

    def _take(self, t: float, event: Event) -> None:
        if isinstance(event, Gyro | Command) and self.reckoning:
            self.reckoning.add(t, event)
        elif isinstance(event, Tick):
            self.end = max(self.end, t)
            if self.reckoning:
                self.reckoning.advance(t - LAG)
        elif isinstance(event, Ranges):
            self.states_sigmas |= any(map(math.isfinite, event.sigmas or ()))
            self._add_ranges(t, event)
        elif isinstance(event, Exchange) and (ranges := self._clock_filter.range(event)):
            self._add_ranges(t, ranges)
        elif isinstance(event, View) and self.birth.node.mapping:
            self._add_sightings(t, event)

    def _add_ranges(self, t: float, sample: Ranges) -> None:
        angle_sigma = max(self.birth.node.noise.bearing, MIN_SIGMA)
        sigmas, bearings = (given or repeat(math.nan) for given in (sample.sigmas, sample.bearings))
        for peer, distance, sigma, bearing in zip(sample.peers, sample.ranges, sigmas, bearings, strict=False):
            self._rows.extend((t, self._number(peer), distance, sigma, bearing, math.nan, angle_sigma, False))

    def _add_sightings(self, t: float, view: View) -> None:
        """Add each point as a range with angles. Those of robots are left out where they are among the ranges."""
        node = self.birth.node
        points = {LANDMARK + name: point for name, point in view.landmarks.items()}
        for name, point in (points | dict({} if view.polar else view.robots or {})).items():
            if len(point) == 3:
                x, y, z = (*point[:2], 0.0) if node.motion == "planar" else point
                distance = max(math.hypot(x, y, z), MIN_REACH)
                sigma = node.noise.range if view.polar else node.noise.sighting
                angle_sigma = max(node.noise.bearing if view.polar else sigma / distance, MIN_SIGMA)
                angles = math.atan2(y, x), math.nan if node.motion == "planar" else math.atan2(z, math.hypot(x, y))
                self._rows.extend((t, self._number(name), distance, sigma, *angles, angle_sigma, True))

    def _number(self, name: str) -> int:
        return self._names.setdefault(name, len(self._names))
