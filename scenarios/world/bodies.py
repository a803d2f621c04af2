"""Where the robots truly are, and how they follow their commands."""

import numpy as np
from scipy.spatial.transform import Rotation

from covey.fusion.kernels import Array, inverse, multiply, rotate
from covey.scenarios.schema import Scenario, overlaid
from covey.scenarios.world.ground import Terrain
from covey.scenarios.world.spells import Spells

SLIP_SPELL = 2.0  # s
SLIP_LOSS = 0.5


def rotated(attitude: Array, vectors: Array) -> Array:
    return np.array(rotate(tuple(attitude.T), tuple(vectors.T))).T


def unrotated(attitude: Array, vectors: Array) -> Array:
    return rotated(attitude * [-1, -1, -1, 1], vectors)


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
        self._slip = Spells(slip, SLIP_SPELL, random.spawn(1)[0]) if slip.any() else None
        self._axes = np.array([1.0, 1.0, not self.grounded])

        self.position = random.uniform(*agents.area, (agents.count, 3))
        self._heading = random.uniform(-np.pi, np.pi, agents.count)
        if self.grounded:
            self.position[:, 2] = agents.area[0][2]
        for index, one in enumerate(each):
            self.position[index] = one.start or self.position[index]
            self._heading[index] = self._heading[index] if one.heading is None else one.heading
        self.attitude: Array = Rotation.from_rotvec(np.outer(self._heading, [0, 0, 1])).as_quat()
        self._settle()

    def move(self, dt: float, velocity: Array, turn_rate: Array) -> Array:
        """Follow the commands for `dt`. Returns the true turn rates, in the body frame."""
        scale = self._speed_scale
        if self._slip:
            self._slip.advance(dt)
            scale = scale * (1 - SLIP_LOSS * self._slip.on)
        # A robot that is told to stand, stands.
        wander = (
            self._random.standard_normal(velocity.shape) * (self._noise * np.sqrt(dt) * velocity.any(axis=1))[:, None]
        )

        turn_rate = turn_rate * [0, 0, 1] if self.grounded else turn_rate
        before = tuple(self.attitude.T)
        half_turn = tuple(Rotation.from_rotvec(turn_rate * dt / 2).as_quat().T)
        midway = multiply(before, half_turn)
        moved = np.array(rotate(midway, tuple(velocity.T * scale * dt))).T
        self.position = self.position + (moved + wander) * self._axes
        self.attitude = np.array(multiply(midway, half_turn)).T
        if not self._terrain:
            return turn_rate

        self._heading += turn_rate[:, 2] * dt
        self._settle()
        turned: Array = Rotation.from_quat(np.array(multiply(inverse(before), tuple(self.attitude.T))).T).as_rotvec()
        return turned / dt

    def carry(self, index: int, shift: Array, turn: float) -> None:
        self.position[index] += shift * self._axes
        self.attitude[index] = (Rotation.from_rotvec([0, 0, turn]) * Rotation.from_quat(self.attitude[index])).as_quat()
        self._heading[index] += turn
        self._settle()

    def _settle(self) -> None:
        if self._terrain:
            self.position[:, 2], self.attitude = self._terrain.settle(self.position, self._heading)
