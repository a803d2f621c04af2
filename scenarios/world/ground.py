"""Gently rolling ground, as a sum of waves."""

import numpy as np
from scipy.spatial.transform import Rotation

from covey.fusion.kernels import Array

WAVES = 12
WAVELENGTHS = (6.0, 20.0)  # m


class Terrain:
    def __init__(self, tilt: float, floor: float, random: np.random.Generator) -> None:
        directions = (np.arange(WAVES) + random.random(WAVES)) * np.pi / WAVES
        numbers = 2 * np.pi / random.uniform(*WAVELENGTHS, WAVES)
        self._waves = numbers * np.array([np.cos(directions), np.sin(directions)])
        self._phases = random.uniform(0, 2 * np.pi, WAVES)
        self._amplitudes = 2 * tilt / np.sqrt(WAVES) / numbers  # gives a slope of `tilt` along any one axis
        self._floor = floor

    def settle(self, position: Array, heading: Array) -> tuple[Array, Array]:
        """The height and the attitude of robots that stand on the ground."""
        phase = position[:, :2] @ self._waves + self._phases
        slope = (np.cos(phase) * self._amplitudes) @ self._waves.T
        cos, sin = np.cos(heading), np.sin(heading)
        pitch = -np.arctan(slope[:, 0] * cos + slope[:, 1] * sin)
        roll = np.arctan((slope[:, 1] * cos - slope[:, 0] * sin) * np.cos(pitch))
        attitude = Rotation.from_euler("ZYX", np.column_stack([heading, pitch, roll])).as_quat()
        return self._floor + np.sin(phase) @ self._amplitudes, attitude
