"""Where the robots truly are, and how they follow their commands."""

import math
from pathlib import Path

import numpy as np

from covey.files.settings import overlaid
from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.rotations import (
    dot,
    from_rotation_vector,
    multiply,
    normalised,
    plus,
    put,
    quaternion,
    rotate,
    scaled,
    triple,
)
from covey.scenarios.maps import walls
from covey.scenarios.maps.lineup import line_up
from covey.scenarios.maps.reading import read_map
from covey.scenarios.schema import Scenario
from covey.simulator.ground import Terrain
from covey.simulator.markov import TwoStateMarkov

SLIP_SPELL = 2.0  # s
SLIP_LOSS = 0.5


class Bodies:
    """A row for each agent."""

    def __init__(self, scenario: Scenario) -> None:
        agents = scenario.agents
        each = [agents.one(name) for name in agents.names]
        errors = [overlaid(scenario.errors, one.errors) for one in each]
        self._random = random = np.random.default_rng([scenario.seed, *b"bodies"])
        self.grounded = scenario.motion == "planar" or scenario.ground is not None
        self._terrain = scenario.ground and Terrain(scenario.ground.tilt, agents.area[0][2], random)
        self._speed_scale = np.array([1 + error.speed_scale for error in errors])
        self._noise = np.array([overlaid(scenario.noise, one.noise).velocity for one in each])
        slip = np.array([error.slip for error in errors])
        self._slip = TwoStateMarkov(slip, SLIP_SPELL, random.spawn(1)[0]) if slip.any() else None

        self.position = random.uniform(*agents.area, (agents.count, 3))
        heading = random.uniform(-np.pi, np.pi, agents.count)
        if self.grounded:
            self.position[:, 2] = agents.area[0][2]
        if (mission := scenario.mission) and mission.start:
            around = walls.index(read_map(Path(mission.map), mission.cell).walls)
            lined_up = np.array(line_up(around, mission.start, agents.count, mission.width))
            self.position[:, :2], heading = lined_up[:, :2], lined_up[:, 2]
        for index, one in enumerate(each):
            self.position[index] = one.start or self.position[index]
            heading[index] = heading[index] if one.heading is None else one.heading
        self.attitude = np.array([from_rotation_vector((0.0, 0.0, yaw)) for yaw in heading])
        self._settle()

    def followed(self, commands: Array) -> Array:
        """The part of the commands that the robots try to follow. They report this as their velocity command."""
        return commands

    def move(self, dt: float, commands: Array) -> Array:
        """Follow the commands, velocity and turn rate, for `dt`. Returns the true turn rates, in the body frame."""
        scale, normals = self._scale_now(dt), self._random.standard_normal(self.position.shape)
        turn_rate = _move(self.position, self.attitude, dt, commands, scale, self._noise, normals, self.grounded)
        return turn_rate + self._settle() / dt if self._terrain else turn_rate

    def carry(self, index: int, shift: Array, turn: float) -> None:
        self.position[index] += shift * (1, 1, not self.grounded)
        self.attitude[index] = multiply(from_rotation_vector((0.0, 0.0, turn)), quaternion(self.attitude[index]))
        self._settle()

    def places_of(self, points: Array) -> Array:
        """Where a point of each body is."""
        arms: Array = np.array(rotate(quaternion(self.attitude.T), triple(points.T)))
        return self.position + arms.T

    def _scale_now(self, dt: float) -> Array:
        """How much of its commanded speed each robot makes over the next `dt`."""
        if not self._slip:
            return self._speed_scale
        self._slip.advance(dt)
        return np.asarray(self._speed_scale * (1 - SLIP_LOSS * self._slip.on))

    def _settle(self) -> Array:
        return self._terrain.settle(self.position, self.attitude) if self._terrain else np.zeros(3)


@kernel
def _move(
    position: Array,
    attitude: Array,
    dt: float,
    commands: Array,
    scale: Array,
    noise: Array,
    normals: Array,
    grounded: bool,
) -> Array:
    turn_rate = np.empty((len(position), 3))
    for i in range(len(position)):
        v, w = triple(commands[i]), (0.0, 0.0, commands[i, 5]) if grounded else triple(commands[i, 3:])
        half_turn = from_rotation_vector(scaled(w, dt / 2))
        midway = multiply(quaternion(attitude[i]), half_turn)
        wander = noise[i] * math.sqrt(dt) if dot(v, v) else 0.0  # a robot that is told to stand, stands
        moved = plus(scaled(rotate(midway, v), scale[i] * dt), normals[i], wander)
        for axis in range(2 if grounded else 3):
            position[i, axis] += moved[axis]
        put(attitude[i], normalised(multiply(midway, half_turn)))
        put(turn_rate[i], w)
    return turn_rate
