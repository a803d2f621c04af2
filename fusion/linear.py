"""Ranges and bearings, linearised at the cloud's mean.

The particles take the measurements as they are. This view of them serves all that goes on beside the particles: how
far to trust each, the error ensemble, calibration, and noticing that the node is lost. An error here is always the
truth less the estimate, so `residual = jacobian @ error − jacobian[:, POSITION] @ peer's error + noise`.
"""

from dataclasses import dataclass

import numpy as np

from covey.fusion.geometry import ATTITUDE, POSITION, cross, dot
from covey.fusion.kernels import Array, Indices, rotate
from covey.fusion.model import Sightings

NEAREST = 0.01  # m; two antennas in one place have no direction between them


@dataclass(frozen=True)
class Measurements:
    """A row for every range, then one for every bearing."""

    sighting: Indices
    """The sighting that each row came from."""
    ranges: int
    residual: Array
    jacobian: Array
    noise: Array
    """The sensor's variance."""
    reach: Array
    """The predicted distance to the peer."""
    exact: tuple[Array, Array]
    """The ranges and the bearings as the kernels take them, less their weights."""


def linearise(
    seen: Sightings, peer: Array, lever: Array, distance: Array, position: Array, rotation: Array, bearing_noise: float
) -> Measurements:
    """`lever` is where the antenna was at each sighting, in the present body frame."""
    arm = lever @ rotation.T
    line = peer - position - arm
    reach = np.maximum(np.sqrt(dot(line, line)), NEAREST)
    sighting, residual, noise = np.arange(len(seen)), distance - reach, seen.sigma**2
    jacobian = np.zeros((len(seen), 9))
    jacobian[:, POSITION] = line / -reach[:, None]
    jacobian[:, ATTITUDE] = cross(arm, jacobian[:, POSITION])
    ranges, bearings = np.column_stack([peer, lever, distance]), np.empty((0, 12))

    angled = np.flatnonzero(seen.bearing == seen.bearing)
    if len(angled):
        cos, sin, then = np.cos(seen.bearing[angled]), np.sin(seen.bearing[angled]), tuple(seen.past.attitude[angled].T)
        along, left = (np.column_stack(rotate(then, (x, y, 0.0))) for x, y in ((cos, sin), (-sin, cos)))
        bearings = np.column_stack([peer[angled], lever[angled], along, left])
        along, left = along @ rotation.T, left @ rotation.T
        ahead, aside = dot(along, line[angled]), dot(left, line[angled])
        slope = (ahead[:, None] * left - aside[:, None] * along) / (ahead**2 + aside**2 + NEAREST**2)[:, None]
        angular = np.zeros((len(angled), 9))
        angular[:, POSITION], angular[:, ATTITUDE] = -slope, cross(slope, peer[angled] - position)

        sighting, jacobian = np.concatenate([sighting, angled]), np.concatenate([jacobian, angular])
        residual = np.concatenate([residual, -np.arctan2(aside, ahead)])
        noise = np.concatenate([noise, np.full(len(angled), bearing_noise**2)])
    return Measurements(sighting, len(seen), residual, jacobian, noise, reach[sighting], (ranges, bearings))


def kalman_gain(prior: Array, jacobian: Array, precision: Array) -> Array:
    """In a form that needs no inverse of the prior, which is singular on a plane."""
    pull = prior @ (jacobian.T * precision)
    return np.linalg.solve(np.eye(len(prior)) + pull @ jacobian, pull).astype(float, copy=False)
