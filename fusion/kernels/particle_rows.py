"""Helpers with which a kernel reads particles.

Particles are a float32 array with one row per component: position (from a float64 origin), velocity, and a quaternion.
"""

from typing import Any

import numpy as np

from covey.fusion.kernels.arrays import Singles
from covey.fusion.kernels.compiled import particle_kernel, shared
from covey.fusion.kernels.rotations import Quaternion, Triple, rotate

# A bare literal would promote the arithmetic to float64.
single = np.float32
ZERO, HALF, ONE, FOUR, TINY = single(0), single(0.5), single(1), single(4), single(1e-12)

BLOCK = 512  # particles that fit a core's first cache, with their axes


@shared
def singles(v: Any) -> Triple:
    return single(v[0]), single(v[1]), single(v[2])


@shared
def attitude_of(particles: Singles, i: int) -> Quaternion:
    return particles[6, i], particles[7, i], particles[8, i], particles[9, i]


@particle_kernel
def body_axes(particles: Singles) -> Singles:
    """Return each particle's x, y and z axes in the navigation frame, three rows each."""
    axes = np.empty((9, particles.shape[1]), np.float32)
    for row, unit in ((0, (ONE, ZERO, ZERO)), (3, (ZERO, ONE, ZERO)), (6, (ZERO, ZERO, ONE))):
        x, y, z = axes[row], axes[row + 1], axes[row + 2]
        for i in range(particles.shape[1]):
            x[i], y[i], z[i] = rotate(attitude_of(particles, i), unit)
    return axes


@shared
def turned(axes: Singles, i: int, v: Triple) -> Triple:
    """Rotate a vector from particle i's body frame into the navigation frame."""
    return (
        axes[0, i] * v[0] + axes[3, i] * v[1] + axes[6, i] * v[2],
        axes[1, i] * v[0] + axes[4, i] * v[1] + axes[7, i] * v[2],
        axes[2, i] * v[0] + axes[5, i] * v[1] + axes[8, i] * v[2],
    )


@shared
def line_of_sight(particles: Singles, axes: Singles, i: int, peer: Triple, lever: Triple) -> Triple:
    """Return the vector to a peer from particle i's antenna, which is at the lever arm `lever`."""
    x, y, z = turned(axes, i, lever)
    return peer[0] - particles[0, i] - x, peer[1] - particles[1, i] - y, peer[2] - particles[2, i] - z
