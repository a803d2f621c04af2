"""Turns an agent's own views into the records that it shares."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from covey.agents.behaviours.frames import Transform
from covey.agents.behaviours.interface import Lidar
from covey.agents.settings import Noise
from covey.agents.topics import Topic
from covey.agents.world import records
from covey.agents.world.line_of_sight import LineOfSight
from covey.agents.world.outbox import Outbox
from covey.agents.world.records import Fields
from covey.agents.world.shared_world import SharedWorld
from covey.fusion.filter.state import Estimate
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import IDENTITY, Quaternion, Triple, rotate
from covey.fusion.world import cells
from covey.fusion.world.cells import Tile
from covey.fusion.world.ledger import MAX_ENTITIES
from covey.fusion.world.measurements import to_world
from covey.fusion.world.summaries import Segments
from covey.fusion.world.targets import MAX_TARGETS, Miss
from covey.fusion.world.tracks import Tracker
from covey.sensors.samples import Vector, View

REFRESH = {Topic.POSE: 2.0, Topic.LANDMARK: 15.0, Topic.TRACK: 1.0, Topic.MISS: 1.0, Topic.TILE: 5.0}  # s
MIN_SETTLE_TIME, MAX_SETTLE_TIME = 0.6, 3.0  # s out of view, after which a thing's record is final and urgent
MISSES = 2  # views in a row, for a sensor may blink
STALE_SCAN = 1.5  # s


class Viewpoint(NamedTuple):
    """All that is known of the pose that a view was taken from."""

    then: tuple[Triple, Quaternion]
    """That pose, in the body frame of `estimate`."""
    estimate: Estimate
    errors: Array
    """The pose's error ensemble."""


class Reporter:
    """Keeps an agent's own landmark summaries, target tracks and cells, and offers each change to its outbox."""

    def __init__(self, noise: Noise, model: SharedWorld, now: float, counters: Counter[str]) -> None:
        self._settings, self._noise, self._model, self._counters = model.settings, noise, model, counters
        self._outbox = Outbox(now)
        self._landmarks: dict[str, Segments] = {}
        self._trackers: dict[str, Tracker] = {}
        self._misses: Counter[str] = Counter()
        self._tiles: dict[Tile, tuple[int, int]] = {}
        self._last_view, self._settle_time = -math.inf, MAX_SETTLE_TIME
        self._generation = 0
        self.last_sighting = -math.inf
        self._sight: LineOfSight | None = None

    def see(self, view: View, viewpoint: Viewpoint) -> None:
        if view.t > self._last_view:
            self._settle_time = min(max(1.5 * (view.t - self._last_view), MIN_SETTLE_TIME), MAX_SETTLE_TIME)
            self._last_view = view.t
        if view.landmarks:
            self._see_landmarks(view, self._measurements(view, view.landmarks.values(), viewpoint))
        if view.targets:
            self._see_targets(view, self._measurements(view, view.targets.values(), viewpoint))
        estimate = viewpoint.estimate
        centre = estimate.position + rotate(estimate.attitude, viewpoint.then[0])
        if (reach := view.reach - 2 * math.sqrt(estimate.covariance.trace())) > 0:
            self._miss_targets(view, Miss(view.t, centre, reach))
            for tile, bits in self._in_sight(view.t, centre, reach).items():
                self._mark(view.t, tile, bits & ~self._model.cells.searched.get(tile, 0), 0)
        if view.obstacles:
            for x, y, _ in self._measurements(view, view.obstacles, viewpoint)["place"].tolist():
                tile, bit = cells.locate(x, y, self._settings.cell)
                self._mark(view.t, tile, 0, bit)

    def take_over(self, old: "Reporter", transform: Transform, t: float, estimate: Estimate, errors: Array) -> None:
        """Share again, in a new frame, the landmarks and the cells that this agent had found in the last.

        Each landmark counts as one sighting from the present pose, so that it gets that pose's error too.
        """
        to_body = transform.then(Transform.of_pose(estimate.position, estimate.attitude).inverse())
        pose = estimate.position, estimate.attitude, estimate.covariance, estimate.attitude_sigma
        for name, segments in old._landmarks.items():
            mean, covariance, _, _ = segments.summary(segments.most_seen())
            sigmas, point = (math.sqrt(covariance.diagonal().max()), 0.0, 0.0), to_body.apply(mean[None])
            measurements = to_world(point, sigmas, ((0.0, 0.0, 0.0), IDENTITY), *pose, errors)
            self._see_landmarks(View(t, {name: point[0].tolist()}, {}), measurements)
        searched, blocked = ({tile: bits[part] for tile, bits in old._tiles.items()} for part in (0, 1))
        for tile, bits in cells.moved(searched, *transform, self._settings.cell).items():
            self._mark(t, tile, bits, 0)
        for tile, bits in cells.moved(blocked, *transform, self._settings.cell, keep_all=True).items():
            self._mark(t, tile, 0, bits)

    def note_scan(self, t: float, scan: Lidar, estimate: Estimate) -> None:
        """From now on, cells count as searched only as far as the walls that the lidar has lately shown."""
        self._sight = LineOfSight(t, scan, estimate)

    def due(self, now: float, estimate: Estimate, generation: int) -> Iterator[tuple[bytes, bytes]]:
        """Return the keys and bodies to write at this step."""
        self._generation = generation
        self._offer(now, records.key(Topic.POSE), lambda _: records.of_pose(estimate), math.inf)
        return self._outbox.due(now)

    def observations(self) -> int:
        """Count the landmark sightings in all of this agent's summaries."""
        return sum(segments.observations() for segments in self._landmarks.values())

    def _in_sight(self, t: float, centre: Array, reach: float) -> dict[Tile, int]:
        if self._sight and t - self._sight.t > STALE_SCAN:
            return {}
        return (self._sight.disc if self._sight else cells.disc)(centre[0], centre[1], reach, self._settings.cell)

    def _measurements(self, view: View, points: Iterable[Vector], viewpoint: Viewpoint) -> Records:
        noise, (then, estimate, errors) = self._noise, viewpoint
        sigmas = (0.0, noise.range, noise.bearing) if view.polar else (noise.sighting, 0.0, 0.0)
        flat = np.fromiter(chain.from_iterable(points), float).reshape(-1, 3)
        pose = estimate.position, estimate.attitude, estimate.covariance, estimate.attitude_sigma
        return to_world(flat, sigmas, then, *pose, errors)

    def _see_landmarks(self, view: View, measurements: Records) -> None:
        self.last_sighting = max(self.last_sighting, view.t)
        for index, name in enumerate(view.landmarks):
            if name not in self._landmarks and len(self._landmarks) >= MAX_ENTITIES:
                self._counters["sightings_over_limit"] += 1
                continue
            segments = self._landmarks.get(name) or self._landmarks.setdefault(name, Segments())
            segment, is_news = segments.add(measurements, index, self._settings.tolerance)
            if segment < 0:
                self._counters["sightings_contradicting"] += 1
                continue
            fields = partial(_summary_fields, segments, segment)
            self._offer(
                view.t, records.key(Topic.LANDMARK, name, segment), fields, 0.0 if is_news else self._settle_time
            )

    def _see_targets(self, view: View, measurements: Records) -> None:
        for name, one in zip(view.targets, measurements, strict=True):
            if name not in self._trackers and len(self._trackers) >= MAX_TARGETS:
                self._counters["sightings_over_limit"] += 1
                continue
            track = (self._trackers.get(name) or self._trackers.setdefault(name, Tracker())).add(view.t, one)
            self._offer(view.t, records.key(Topic.TRACK, name), partial(records.of_track, track), self._settle_time)

    def _miss_targets(self, view: View, miss: Miss) -> None:
        missed = self._model.targets.contradicted_by(miss, view.targets)
        self._misses = Counter({name: self._misses[name] + 1 for name in missed})
        for name, count in self._misses.items():
            if count >= MISSES:
                self._offer(view.t, records.key(Topic.MISS, name), partial(records.of_miss, miss), self._settle_time)

    def _mark(self, t: float, tile: Tile, searched: int, blocked: int) -> None:
        old = self._tiles.get(tile, (0, 0))
        new = old[0] | searched, old[1] | blocked
        if new != old and (tile in self._tiles or len(self._tiles) < cells.MAX_TILES):
            self._tiles[tile] = new
            self._offer(
                t, records.tile_key(tile), lambda _: records.of_tile(self._settings.cell, *new), MAX_SETTLE_TIME
            )

    def _offer(self, t: float, key: bytes, fields: Callable[[float], Fields], settle_time: float) -> None:
        def encode(now: float) -> bytes:
            return records.body(self._model.frame, self._generation, fields(now))

        self._outbox.offer(t, key, encode, REFRESH[Topic(key[0])], settle_time)


def _summary_fields(segments: Segments, segment: int, _: float) -> Fields:
    return records.of_summary(segments.summary(segment))
