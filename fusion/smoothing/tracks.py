"""Reads a robot's poses and their uncertainty off a solved graph."""

import numpy as np
from scipy.spatial.transform import Rotation

from covey.fusion.kernels.arrays import Array
from covey.fusion.smoothing.graph import Graph
from covey.fusion.smoothing.knots import Instants
from covey.fusion.smoothing.unknowns import Group

HALF_STEP = 0.05  # s; a velocity is the mean over twice this


def smoothed_poses(graph: Graph, covariances: Array, site: int, t: Array) -> Array:
    """Return rows of position, quaternion, velocity, the covariance's upper triangle and the attitude's sigmas."""
    knots, track = graph.knots, graph.knots.data.tracks[site]
    turns, own = knots.unexplained_turns(), knots.t[knots.of(site)]
    times = [(t + shift).clip(own[0], own[-1]) for shift in (0, -HALF_STEP, HALF_STEP)]
    instants = [Instants(knots, np.full(len(t), site), one) for one in times]
    now, earlier, later = (one.poses(turns) for one in instants)
    velocity = (later.position - earlier.position) / (times[2] - times[1])[:, None]

    before, share = instants[0].before, instants[0].share[:, None, None]
    covariance = (1 - share) * covariances[before] + share * covariances[before + 1]
    variances = covariance.diagonal(axis1=1, axis2=2)[:, 3:]
    free = np.array([(1, 1, 0), (0, 0, 1)] if knots.data.planar else [(1, 1, 1)] * 2)
    if track.has_odometry:
        # Between two knots the odometry's noise is a Brownian bridge.
        noise = track.velocity_noise * graph.noise.factors[[Group.VELOCITY, Group.VELOCITY, Group.CLIMB]] * free[0]
        covariance[:, :3, :3] += share * (1 - share) * knots.span[before, None, None] * np.diag(noise**2)
        attitude, sigmas = Rotation.from_matrix(now.rotation), np.sqrt(variances)
    else:  # as online, it is taken to move nose first
        x, y, z = velocity.T
        flat = np.hypot(x, y)
        attitude = Rotation.from_euler("ZY", np.column_stack([np.arctan2(y, x), -np.arctan2(z, flat)]))
        sigmas = np.full((len(t), 3), np.pi)
        sigmas[:, 2] = np.sqrt(variances.sum(axis=1)) / np.maximum(flat, 1e-9)
    triangle = covariance[:, *np.triu_indices(3)]
    return np.hstack([now.position, attitude.as_quat(), velocity, triangle, np.minimum(sigmas, np.pi) * free[1]])
