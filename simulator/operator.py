"""Drives the `random_walk` robots. It sees the truth, so that every filter is compared on the same paths."""

import math

import numpy as np

from covey.fusion.kernels.arrays import Array, Mask
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.rotations import inverse, plus, quaternion, rotate, scaled
from covey.scenarios.schema import Scenario
from covey.simulator.bodies import Bodies

WANDER = (0.02, 0.02, 0.125)  # rad/s; standard deviations of the roll, pitch and yaw rates
WANDER_TIME = 10.0  # s
LOOK_AHEAD = 3.0  # s; a confined robot that would leave its box this soon slows, and turns to the middle
RETURN_RATE = 0.8  # rad/s


class Operator:
    def __init__(self, scenario: Scenario) -> None:
        agents = scenario.agents
        self._walking = np.array([agents.behaviour_of(name) == "random_walk" for name in agents.names])
        self._speed = np.array([agents.speed_of(name) for name in agents.names])
        self._random = np.random.default_rng([scenario.seed, *b"operator"])
        self._wander = WANDER * self._random.standard_normal((agents.count, 3))
        self._box = np.array(agents.area) if agents.confined else None

    def commands(self, dt: float, bodies: Bodies) -> Array:
        """Each robot's body velocity and turn rate; zero for those that do not walk."""
        normals = self._random.standard_normal(self._wander.shape)
        commands = _wander(self._wander, normals, dt, self._speed, self._walking, bodies.grounded)
        if self._box is not None:
            _turn_back(commands, bodies.position, bodies.attitude, self._box, 2 if bodies.grounded else 3)
        return commands

    def hold_inside(self, bodies: Bodies) -> None:
        """The box's walls stop what the velocity's noise would carry through them."""
        if self._box is not None:
            axes = 2 if bodies.grounded else 3
            low, high, position = self._box[0, :axes], self._box[1, :axes], bodies.position[:, :axes]
            np.minimum(np.maximum(position, low), high, out=position, where=self._walking[:, None])


@kernel
def _wander(rates: Array, normals: Array, dt: float, speed: Array, walking: Mask, grounded: bool) -> Array:
    commands, kept = np.zeros((len(rates), 6)), math.exp(-dt / WANDER_TIME)
    for i in range(len(rates)):
        commands[i, 0] = speed[i] * walking[i]
        for axis in range(2 if grounded else 0, 3):
            rates[i, axis] = kept * rates[i, axis] + math.sqrt(1 - kept**2) * WANDER[axis] * normals[i, axis]
            commands[i, 3 + axis] = rates[i, axis] * walking[i]
    return commands


@kernel
def _turn_back(commands: Array, position: Array, attitude: Array, box: Array, axes: int) -> None:
    middle = scaled(plus(box[0], box[1]), 0.5)
    for i in range(len(commands)):
        course, time_left = rotate(quaternion(attitude[i]), (commands[i, 0], 0.0, 0.0)), math.inf
        for axis in range(axes):
            if abs(course[axis]) > 1e-6:
                time_left = min(time_left, (box[int(course[axis] > 0), axis] - position[i, axis]) / course[axis])
        if time_left < LOOK_AHEAD:
            ahead, left, up = rotate(inverse(quaternion(attitude[i])), plus(middle, position[i], -1.0))
            pitch = -math.atan2(up, math.hypot(ahead, left)) if axes == 3 else 0.0
            commands[i, 0] *= min(max(2 * time_left / LOOK_AHEAD - 0.3, 0.0), 1.0)
            commands[i, 4] = min(max(pitch, -RETURN_RATE), RETURN_RATE)
            commands[i, 5] = min(max(math.atan2(left, ahead), -RETURN_RATE), RETURN_RATE)
