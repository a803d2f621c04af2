"""Condenses a few seconds of sightings into one observation of each landmark or robot, from one keypose."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from covey.fusion.kernels.rotations import Triple
from covey.fusion.mapping.reckoning import OdometryEdge, OdometryPose
from covey.fusion.mapping.submaps import Fix, SeenRobot

GATE_SIGMAS = 4.5  # from the median of a thing's sightings
RARE = 4  # a name that is seen this many times less often than another is most likely a wrong data association
MAX_LANDMARKS, MAX_ROBOTS = 24, 2  # the nearest, in one keyframe
MAX_SIGHTINGS = 4096
MIN_SIGMA = 2e-3  # m
ROUNDING = 5e-4  # of a distance, in a 16-bit float


class Sighting(NamedTuple):
    """One detection of a landmark or robot."""

    t: float
    place: Triple
    """Its position in the odometry frame."""
    along: float
    """The standard deviation along the line of sight."""
    across: float


class Observation(NamedTuple):
    """The mean of one thing's sightings, in a keypose's frame."""

    thing: str | SeenRobot
    point: Triple
    along: float
    across: float
    sightings: int
    t: float
    """The seconds after the keypose."""


class Keyframe(NamedTuple):
    """A keypose with all that was observed around it."""

    number: int
    pose: OdometryPose
    edge: OdometryEdge
    """The odometry from the keyframe before."""
    observations: list[Observation]
    fix: Fix | None


class SightingWindow:
    """Collects the sightings around one keypose."""

    def __init__(self) -> None:
        self._landmarks: dict[str, list[Sighting]] = defaultdict(list)
        self._robots: dict[tuple[str, int], list[tuple[SeenRobot, Sighting]]] = defaultdict(list)
        self._count = 0

    def add(self, thing: str | SeenRobot, sighting: Sighting) -> None:
        self._count += 1
        if self._count > MAX_SIGHTINGS:
            return
        if isinstance(thing, SeenRobot):
            self._robots[thing[:2]].append((thing, sighting))
        else:
            self._landmarks[thing].append(sighting)

    def observations(self, pose: OdometryPose, velocity_noise: float, gyro_noise: float) -> list[Observation]:
        def drift(point: Triple, seconds: float) -> tuple[float, float]:
            """Return the variances that odometry adds, along and across the line of sight."""
            along = velocity_noise**2 * seconds
            return along, along + (gyro_noise * math.hypot(*point)) ** 2 * seconds

        def observed(thing: str | SeenRobot, sightings: list[Sighting]) -> Observation:
            count = len(sightings)
            t, along, across = np.mean([(one.t - pose.t, one.along, one.across) for one in sightings], axis=0).tolist()
            point = pose.local(np.mean([one.place for one in sightings], axis=0).tolist())
            # Of a random walk from the keypose, this is what stays in the mean of the sightings.
            seconds = abs(t) / 2 + np.mean([abs(one.t - pose.t) for one in sightings]) / 3
            least = MIN_SIGMA**2 + (ROUNDING * math.hypot(*point)) ** 2
            along, across = (
                math.sqrt(sigma**2 / count + more + least)
                for sigma, more in zip((along, across), drift(point, seconds), strict=True)
            )
            return Observation(thing, point, along, across, count, t)

        def inliers(sightings: list[Sighting]) -> list[Sighting]:
            middle = np.median([one.place for one in sightings], axis=0).tolist()
            reach = [
                GATE_SIGMAS**2
                * (max(one.along, one.across) ** 2 + drift(pose.local(middle), abs(one.t - pose.t))[1] + MIN_SIGMA**2)
                for one in sightings
            ]
            return [one for one, most in zip(sightings, reach, strict=True) if math.dist(one.place, middle) ** 2 < most]

        kept = {name: inliers(sightings) for name, sightings in self._landmarks.items()}
        most = max(map(len, kept.values()), default=0)
        landmarks = [observed(name, sightings) for name, sightings in kept.items() if RARE * len(sightings) > most]
        # A robot moves, so its sighting nearest in time stands alone.
        nearest = (min(sightings, key=lambda pair: abs(pair[1].t - pose.t)) for sightings in self._robots.values())
        robots = [observed(peer, [sighting]) for peer, sighting in nearest]
        return _nearest(landmarks, MAX_LANDMARKS) + _nearest(robots, MAX_ROBOTS)


def _nearest(observations: list[Observation], most: int) -> list[Observation]:
    """Return the `most` nearest observations, less any that is too near to have a bearing."""
    distinct = (one for one in observations if math.hypot(*one.point) > 2 * one.across)
    return sorted(distinct, key=lambda one: math.hypot(*one.point))[:most]
