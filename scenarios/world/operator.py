"""Drives the `random_walk` robots. It sees the truth, so that every filter is compared on the same paths."""

import numpy as np

from covey.fusion.kernels import Array
from covey.scenarios.schema import Scenario
from covey.scenarios.world.bodies import Bodies, rotated, unrotated

WANDER = np.array([0.02, 0.02, 0.125])  # rad/s; standard deviations of the roll, pitch and yaw rates
WANDER_TIME = 10.0  # s
LOOK_AHEAD = 3.0  # s; a confined robot that would leave its box this soon turns to the middle
RETURN_RATE = 0.8  # rad/s


class Operator:
    def __init__(self, scenario: Scenario) -> None:
        agents = scenario.agents
        self.walking = np.array([agents.behaviour_of(name) == "random_walk" for name in agents.names])
        self._speed = np.array([agents.speed_of(name) for name in agents.names]) * self.walking
        self._random = np.random.default_rng([scenario.seed, *b"operator"])
        self._wander = WANDER * self._random.standard_normal((agents.count, 3))
        self._box = np.array(agents.area) if agents.confined else None

    def commands(self, dt: float, bodies: Bodies) -> tuple[Array, Array]:
        """Each robot's body velocity and turn rate; zero for those that do not walk."""
        kept = np.exp(-dt / WANDER_TIME)
        self._wander = kept * self._wander + np.sqrt(1 - kept**2) * WANDER * self._random.standard_normal(
            self._wander.shape
        )
        velocity, turn_rate = np.outer(self._speed, [1, 0, 0]), self._wander
        if self._box is not None:
            velocity, turn_rate = self._keep_inside(self._box, bodies, velocity, turn_rate)
        if bodies.grounded:
            turn_rate = turn_rate * [0, 0, 1]
        return velocity, turn_rate * self.walking[:, None]

    def _keep_inside(self, box: Array, bodies: Bodies, velocity: Array, turn_rate: Array) -> tuple[Array, Array]:
        axes = np.array([1, 1, not bodies.grounded])
        course = rotated(bodies.attitude, velocity) * axes
        room = np.maximum(np.where(course > 0, box[1] - bodies.position, bodies.position - box[0]), 0)
        time_left = np.where(abs(course) > 1e-6, room / np.maximum(abs(course), 1e-6), np.inf).min(axis=1)

        ahead, left, up = unrotated(bodies.attitude, (box.mean(axis=0) - bodies.position) * axes).T
        homeward = np.column_stack([turn_rate[:, 0], -np.arctan2(up, np.hypot(ahead, left)), np.arctan2(left, ahead)])
        turning = (time_left < LOOK_AHEAD)[:, None]
        slowed = np.clip(2 * time_left / LOOK_AHEAD - 0.3, 0, 1)
        return velocity * slowed[:, None], np.where(turning, homeward.clip(-RETURN_RATE, RETURN_RATE), turn_rate)

    def hold_inside(self, bodies: Bodies) -> None:
        """The box's walls stop what the velocity's noise would carry through them."""
        if self._box is not None:
            axes = 2 if bodies.grounded else 3
            inside = bodies.position[self.walking, :axes].clip(*self._box[:, :axes])
            bodies.position[self.walking, :axes] = inside
