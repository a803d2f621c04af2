"""Gently rolling ground, as a sum of waves."""

import math

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.rotations import from_rotation_vector, inverse, multiply, put, quaternion, rotate, scaled

WAVES = 12
WAVELENGTHS = (6.0, 20.0)  # m


def random_waves(tilt: float, lengths: tuple[float, float], random: np.random.Generator) -> Array:
    """Rows of wave number along x and y, phase and amplitude."""
    directions = (np.arange(WAVES) + random.random(WAVES)) * np.pi / WAVES
    numbers = 2 * np.pi / random.uniform(*lengths, WAVES)
    amplitudes = 2 * tilt / np.sqrt(WAVES) / numbers  # gives a slope of `tilt` along any one axis
    phases = random.uniform(0, 2 * np.pi, WAVES)
    return np.column_stack([numbers * np.cos(directions), numbers * np.sin(directions), phases, amplitudes])


@kernel
def surface(x: float, y: float, waves: Array) -> tuple[float, float, float]:
    """The height at a place, and the slopes along x and y."""
    height, slope_x, slope_y = 0.0, 0.0, 0.0
    for wave in waves:
        phase = wave[0] * x + wave[1] * y + wave[2]
        height += wave[3] * math.sin(phase)
        slope_x += wave[3] * math.cos(phase) * wave[0]
        slope_y += wave[3] * math.cos(phase) * wave[1]
    return height, slope_x, slope_y


class Terrain:
    def __init__(self, tilt: float, floor: float, random: np.random.Generator) -> None:
        self.tilt, self.floor, self.waves = tilt, floor, random_waves(tilt, WAVELENGTHS, random)

    def settle(self, position: Array, attitude: Array) -> Array:
        """Put robots on the ground, in place, with their headings kept. Returns each one's turn, in its body frame."""
        return _settle(position, attitude, self.waves, self.floor)


@kernel
def _settle(position: Array, attitude: Array, waves: Array, floor: float) -> Array:
    turns = np.empty((len(position), 3))
    for i in range(len(position)):
        height, slope_x, slope_y = surface(position[i, 0], position[i, 1], waves)
        before = quaternion(attitude[i])
        nose = rotate(before, (1.0, 0.0, 0.0))
        heading = math.atan2(nose[1], nose[0])
        pitch = -math.atan(slope_x * math.cos(heading) + slope_y * math.sin(heading))
        roll = math.atan((slope_y * math.cos(heading) - slope_x * math.sin(heading)) * math.cos(pitch))
        level = multiply(from_rotation_vector((0.0, 0.0, heading)), from_rotation_vector((0.0, pitch, 0.0)))
        after = multiply(level, from_rotation_vector((roll, 0.0, 0.0)))

        position[i, 2] = floor + height
        put(attitude[i], after)
        turn = multiply(inverse(before), after)
        put(turns[i], scaled(turn, math.copysign(2.0, turn[3])))
    return turns
