"""Cuts a robot's run into keyframes, and those into submaps."""

import math
from collections.abc import Sequence

import numpy as np

from covey.fusion.kernels.arrays import MAX_HALF
from covey.fusion.mapping.keyframes import Keyframe, Sighting, SightingWindow
from covey.fusion.mapping.reckoning import OdometryPose
from covey.fusion.mapping.submaps import KEYPOSE, OBSERVATION, Fix, SeenRobot, Submap

KEYFRAME_PERIOD = 3.0  # s, at the most
MAX_THINGS, MAX_OBSERVATIONS = 60, 200  # past either a submap is cut early, so that it fits in a record
MIN_SIGMA = 1e-3  # m or rad


class SubmapBuilder:
    """Builds one robot's keyframes and submaps as it drives.

    Keyposes lie a period apart from the start. Each takes the sightings within half a period of it.
    """

    def __init__(
        self, start: OdometryPose, fix: Fix | None, seconds: float, velocity_noise: float, gyro_noise: float
    ) -> None:
        self._per_submap = math.ceil(seconds / KEYFRAME_PERIOD)
        self._period, self._noise = seconds / self._per_submap, (velocity_noise, gyro_noise)
        self._began, self._number = start.t, 0
        self._before, self._window = start, SightingWindow()
        self._keypose: tuple[OdometryPose, Fix | None] | None = (start, fix)
        self._keyframes: list[Keyframe] = []

    def see(self, thing: str | SeenRobot, sighting: Sighting) -> None:
        self._window.add(thing, sighting)

    def step(self, pose: OdometryPose, fix: Fix | None) -> tuple[Keyframe | None, Submap | None]:
        """Return the keyframe and the submap that this step completes, if any."""
        if self._keypose is None and pose.t >= self._began + self._number * self._period - 1e-6:
            self._keypose = (pose, fix)
        if self._keypose is None or pose.t < self._keypose[0].t + self._period / 2:
            return None, None

        keypose, fix = self._keypose
        observations = self._window.observations(keypose, *self._noise)
        keyframe = Keyframe(self._number, keypose, self._before.edge_to(keypose), observations, fix)
        self._keyframes.append(keyframe)
        self._before, self._keypose, self._window, self._number = keypose, None, SightingWindow(), self._number + 1
        # After a pause the keyposes go on from now, and do not catch up.
        self._began = max(self._began, pose.t - self._number * self._period)

        seen = [
            one.thing if isinstance(one.thing, str) else one.thing[:2]
            for frame in self._keyframes
            for one in frame.observations
        ]
        if len(self._keyframes) < self._per_submap and len(seen) < MAX_OBSERVATIONS and len(set(seen)) < MAX_THINGS:
            return keyframe, None
        submap, self._keyframes = _submap(self._keyframes), []
        return keyframe, submap


def _submap(keyframes: Sequence[Keyframe]) -> Submap:
    start = keyframes[0].pose.t
    keyposes = [
        (
            frame.pose.t - start,
            _half(frame.edge.shift),
            frame.edge.rotation_vector(),
            *_sigmas(frame.edge.shift_variance, frame.edge.turn_variance),
        )
        for frame in keyframes
    ]
    things: dict[object, tuple[int, str | SeenRobot]] = {}
    observations = []
    for index, frame in enumerate(keyframes):
        for thing, point, along, across, sightings, t in frame.observations:
            is_robot = isinstance(thing, SeenRobot)
            number, _ = things.setdefault(thing[:2] if is_robot else thing, (len(things), thing))
            observations.append(
                (index, number, _half(point), *_sigmas(along**2, across**2), min(sightings, 255), t * is_robot)
            )
    named = tuple(thing for _, thing in things.values())
    return Submap(start, np.array(keyposes, KEYPOSE), np.array(observations, OBSERVATION), named, keyframes[0].fix)


def _half(values: Sequence[float]) -> list[float]:
    return [min(max(value, -MAX_HALF), MAX_HALF) for value in values]


def _sigmas(*variances: float) -> list[float]:
    """Return standard deviations rounded to steps of about a fifth, so that a submap compresses."""
    return _half([2 ** (round(2 * math.log2(variance + MIN_SIGMA**2)) / 4) for variance in variances])
