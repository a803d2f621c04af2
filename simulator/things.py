"""The landmarks and the moving targets, where they truly are."""

import math

import numpy as np

from covey.scenarios.schema import Scenario
from covey.simulator.operator import WANDER, WANDER_TIME


def true_landmarks(scenario: Scenario) -> dict[str, list[float]]:
    count = scenario.landmarks.count if scenario.landmarks else 0
    places = np.random.default_rng([scenario.seed, *b"landmarks"]).uniform(*scenario.agents.area, (count, 3))
    return {f"l{number}": place for number, place in enumerate(places.tolist(), 1)}


class MovingTargets:
    """They wander like robots, each at its own height, and bounce off the sides of the area."""

    def __init__(self, scenario: Scenario) -> None:
        count, self._speed = (scenario.targets.count, scenario.targets.speed) if scenario.targets else (0, 0.0)
        self._random = random = np.random.default_rng([scenario.seed, *b"targets"])
        self._low, self._high = np.array(scenario.agents.area)[:, :2]
        self.names = [f"t{number}" for number in range(1, count + 1)]
        self.places = random.uniform(*scenario.agents.area, (count, 3))
        self._heading, self._turn_rate = random.uniform(-np.pi, np.pi, count), np.zeros(count)

    def move(self, dt: float) -> None:
        if not self.names:
            return
        kept = math.exp(-dt / WANDER_TIME)
        kicks = math.sqrt(1 - kept**2) * WANDER[2] * self._random.standard_normal(len(self.names))
        self._turn_rate = kept * self._turn_rate + kicks
        self._heading += dt * self._turn_rate
        course = np.column_stack([np.cos(self._heading), np.sin(self._heading)])
        free = self.places[:, :2] + self._speed * dt * course
        self.places[:, :2] = np.clip(free, self._low, self._high)
        course[free != self.places[:, :2]] *= -1
        self._heading = np.arctan2(course[:, 1], course[:, 0])
