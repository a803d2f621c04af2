"""What each robot makes out around it. A camera sees all round, and nothing hides anything."""

import math

import numpy as np

from covey.files.settings import overlaid
from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.rotations import inverse, quaternion, rotate
from covey.scenarios.faults.confusion import Confusion
from covey.scenarios.faults.timetable import SLACK, Timetable
from covey.scenarios.nearby import candidate_pairs
from covey.scenarios.schema import Landmarks, Scenario
from covey.sensors.samples import View
from covey.simulator.bodies import Bodies
from covey.simulator.things import MovingTargets, true_landmarks

PHANTOM = "phantom"


class Cameras:
    def __init__(self, scenario: Scenario, timetable: Timetable, targets: MovingTargets) -> None:
        self._timetable, self._targets, self._names = timetable, targets, scenario.agents.names
        self._random = np.random.default_rng([scenario.seed, *b"cameras"])
        self._sigma = np.array([overlaid(scenario.noise, scenario.agents.one(n).noise).sighting for n in self._names])
        landmarks = true_landmarks(scenario)
        self._landmarks, self._places = list(landmarks), np.reshape(list(landmarks.values()), (-1, 3))
        seen = scenario.landmarks or Landmarks()
        self._sight, self._sees_robots = seen.sight, scenario.mapping is not None
        self._confusion = Confusion(scenario, landmarks)
        self._until = math.inf if seen.until is None else seen.until
        self._reach = scenario.target_sight

    def look(self, t: float, bodies: Bodies) -> list[View]:
        lies = [self._timetable.striking(t, "lie", name) for name in self._names]
        offsets = np.array([np.sum([(0, 0, 0), *(fault.offset for fault in own)], axis=0) for own in lies])
        sight = self._sight if t <= self._until + SLACK else -1.0
        landmarks = self._seen(self._landmarks, self._places, sight, bodies, offsets)
        targets = self._seen(self._targets.names, self._targets.places, self._reach, bodies, offsets)
        for fault in self._timetable.active(t):
            if fault.phantom:
                phantoms = self._seen([PHANTOM], np.array([fault.phantom]), self._reach, bodies, 0 * offsets)
                for own, seen, phantom in zip(lies, targets, phantoms, strict=True):
                    seen.update(phantom if fault in own else {})
        views = [
            self._confusion.apply(View(t, some, others, self._reach))
            for some, others in zip(landmarks, targets, strict=True)
        ]
        if not self._sees_robots:
            return views
        robots = self._seen(self._names, bodies.position, sight, bodies, offsets)
        for name, seen in zip(self._names, robots, strict=True):
            seen.pop(name, None)
        return [view._replace(robots=seen) for view, seen in zip(views, robots, strict=True)]

    def _seen(
        self, names: list[str], places: Array, sight: float, bodies: Bodies, offsets: Array
    ) -> list[dict[str, list[float]]]:
        """For each robot, the things in sight, in its body frame."""
        robots, things = candidate_pairs(bodies.position, places, max(sight, 0.0))
        arms = places[things] - bodies.position[robots]
        in_sight = np.linalg.norm(arms, axis=1) <= sight
        robots, things = robots[in_sight], things[in_sight]
        x, y, z = (arms[in_sight] + offsets[robots]).T
        points = np.array(rotate(inverse(quaternion(bodies.attitude[robots].T)), (x, y, z))).T
        points += self._sigma[robots, None] * self._random.standard_normal(points.shape)
        seen: list[dict[str, list[float]]] = [{} for _ in self._names]
        for robot, thing, point in zip(robots.tolist(), things.tolist(), points.tolist(), strict=True):
            seen[robot][names[thing]] = point
        return seen
