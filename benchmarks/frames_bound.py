"""The bound for a swarm with no anchors: one extended Kalman filter on the plane, which hears every sample at once.

It starts at the truth, is linearised at the truth, and knows that its sensors have no errors but their noise.
"""

import numpy as np

from benchmarks.central_ekf import measured_links
from covey.experiments.evaluation.scoring.relative import squared_errors
from covey.sensors.samples import Command, Gyro
from covey.simulator.world import World


def bound(scenario):
    """Return its `relative_rmse` and `shape_rmse`."""
    world, noise, period = World(scenario.model_copy(update={"faults": ()})), scenario.noise, 1 / scenario.filter.rate
    count, numbers = len(world.names), {name: number for number, name in enumerate(world.names)}
    rows, true = np.arange(count), world.truth().poses
    state = np.column_stack([true[:, :2], 2 * np.arctan2(true[:, 5], true[:, 6])])
    covariance = np.zeros((3 * count, 3 * count))
    process = np.diag(np.tile([noise.velocity**2, noise.velocity**2, noise.gyro**2], count)) * period

    poses, truths = [], []
    for t in np.arange(1, round(scenario.duration / period) + 1) * period:
        samples, before, true = list(world.advance(t).values()), true, world.truth().poses
        for own, pose in zip(samples, state, strict=True):
            rates = np.array([sample.w[2] for sample in own if isinstance(sample, Gyro)])
            speeds = np.array([sample.v[0] for sample in own if isinstance(sample, Command)])
            headings = pose[2] + (rates.cumsum() - rates / 2) * period / len(rates)
            pose += period * np.mean([speeds * np.cos(headings), speeds * np.sin(headings), rates], axis=1)
        transition = np.eye(3 * count)
        transition[3 * rows, 3 * rows + 2], transition[3 * rows + 1, 3 * rows + 2] = (
            (true - before)[:, 1::-1] * (-1, 1)
        ).T
        covariance = transition @ covariance @ transition.T + process

        if links := measured_links(samples, numbers):
            near, far, measured = map(np.array, zip(*links, strict=True))
            line = true[near, :2] - true[far, :2]
            jacobian = np.zeros((len(links), count, 3))
            jacobian[np.arange(len(links)), near, :2] = line / np.linalg.norm(line, axis=1, keepdims=True)
            jacobian[np.arange(len(links)), far, :2] = -jacobian[np.arange(len(links)), near, :2]
            jacobian = jacobian.reshape(len(links), -1)
            residual = measured - np.linalg.norm(state[near, :2] - state[far, :2], axis=1)
            covariance = np.linalg.inv(np.linalg.inv(covariance) + jacobian.T @ jacobian / noise.range**2)
            state += (covariance @ jacobian.T @ residual / noise.range**2).reshape(count, 3)
        if t >= scenario.score.start:
            zeros = np.zeros((count, 3))
            poses.append(np.column_stack([state[:, :2], zeros, np.sin(state[:, 2] / 2), np.cos(state[:, 2] / 2)]))
            truths.append(true)
    sums = squared_errors(np.array(poses), np.array(truths), np.ones((len(poses), count), bool), planar=True)
    return tuple(np.sqrt(sums[:, 0] / sums[:, 1]).tolist())
