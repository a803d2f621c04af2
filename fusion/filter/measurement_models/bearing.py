"""The bearing model: the azimuth of a peer in the body frame, counter-clockwise from x.

    z = atan2(y, x) + noise,   where (x, y, ·) = R(q)ᵀ (peer − p − R(q) l)

The residual is found in a frame that is turned to the measured bearing, so it never needs wrapping.
"""

import math
from typing import Any

import numpy as np

from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.measurement_models.interface import MeasurementModel
from covey.fusion.filter.state import LINEARISED, MIN_REACH, State
from covey.fusion.kernels.arrays import Array, Records, Singles
from covey.fusion.kernels.compiled import kernel, particle_kernel, shared
from covey.fusion.kernels.particle_rows import BLOCK, ONE, TINY, body_axes, line_of_sight, single, singles, turned
from covey.fusion.kernels.rotations import Quaternion, Triple, cross, dot, plus, put, quaternion, rotate, scaled, triple

_NONE = np.zeros(0, LINEARISED)  # most ranges have no bearing, and a kernel is slow to return records


class BearingModel(MeasurementModel):
    """Fuses the bearings that come with some ranges, from a camera or an angle-of-arrival radio."""

    def linearise(self, readings: Records, state: State) -> Records:
        count = _count(readings)
        return _linearise(readings, count, state.position, state.attitude, self.setup.bearing_noise) if count else _NONE

    def weigh(self, cloud: Cloud, rows: Records, readings: Records, state: State) -> None:
        _weigh(cloud.particles, cloud.log_weights, cloud.position, readings, rows)


@shared
def _directions(measurement: Any) -> tuple[Triple, Triple]:
    """Return the measured direction and the one to its left, in the present body frame."""
    cos, sin, then = math.cos(measurement.bearing), math.sin(measurement.bearing), quaternion(measurement.attitude)
    return rotate(then, (cos, sin, 0.0)), rotate(then, (-sin, cos, 0.0))


@kernel
def _count(ranges: Records) -> int:
    count = 0
    for measurement in ranges:
        count += not math.isnan(measurement.bearing)
    return count


@kernel
def _linearise(ranges: Records, count: int, position: Triple, attitude: Quaternion, sigma: float) -> Records:
    rows, count = np.zeros(count, LINEARISED), 0
    for index, measurement in enumerate(ranges):
        if math.isnan(measurement.bearing):
            continue
        row, count = rows[count], count + 1
        to_peer = plus(measurement.peer, position, -1.0)
        line = plus(to_peer, rotate(attitude, triple(measurement.lever)), -1.0)
        along, left = _directions(measurement)
        along, left = rotate(attitude, along), rotate(attitude, left)
        ahead, aside = dot(along, line), dot(left, line)
        slope = scaled(plus(scaled(left, ahead), along, -aside), 1 / (ahead**2 + aside**2 + MIN_REACH**2))
        row.source, row.has_peer, row.residual, row.noise = index, True, -math.atan2(aside, ahead), sigma**2
        row.reach = row.metres = max(math.sqrt(dot(line, line)), MIN_REACH)
        put(row.jacobian, scaled(slope, -1.0))
        put(row.jacobian[6:], cross(slope, to_peer))
    return rows


@particle_kernel
def _weigh(particles: Singles, log_weights: Singles, origin: Array, ranges: Records, rows: Records) -> None:
    """The chord stands in for the angle, so that the loop needs no trigonometry."""
    axes = body_axes(particles)
    for first in range(0, len(log_weights), BLOCK):
        block = range(np.uint64(first), np.uint64(min(first + BLOCK, len(log_weights))))
        for row in rows:
            measurement = ranges[row.source]
            peer, lever = singles(plus(measurement.peer, origin, -1.0)), singles(measurement.lever)
            directions, weight, cap = _directions(measurement), single(row.weight), single(row.cap)
            along, left = singles(directions[0]), singles(directions[1])
            for i in block:
                line = line_of_sight(particles, axes, i, peer, lever)
                ahead, aside = dot(turned(axes, i, along), line), dot(turned(axes, i, left), line)
                scale = ONE / np.sqrt(ahead * ahead + aside * aside + TINY)
                ahead, aside = ahead * scale - ONE, aside * scale
                log_weights[i] -= weight * min(ahead * ahead + aside * aside, cap)
