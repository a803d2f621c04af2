"""The filters' steps in plain float64 NumPy: the check on the kernels, and the baseline for their speed."""

import numpy as np


def product(a, b):
    (ax, ay, az, aw), (bx, by, bz, bw) = np.transpose(a), np.transpose(b)
    parts = [
        aw * bx + ax * bw + ay * bz - az * by,
        aw * by - ax * bz + ay * bw + az * bx,
        aw * bz + ax * by - ay * bx + az * bw,
        aw * bw - ax * bx - ay * by - az * bz,
    ]
    return np.stack(parts, axis=-1)


def rotate(q, v):
    twice = 2 * np.cross(q[:, :3], v)
    return v + q[:, 3:] * twice + np.cross(q[:, :3], twice)


def exponential(turn):
    angle = np.linalg.norm(turn, axis=-1, keepdims=True)
    return np.concatenate([turn * 0.5 * np.sinc(angle / 2 / np.pi), np.cos(angle / 2)], axis=-1)


def predict(position, attitude, dt, velocity, turn, noise):
    """`noise` has a row for each particle: on the velocity, and on the turn."""
    new_velocity = rotate(attitude, velocity) + noise[:, :3]
    return position + dt * new_velocity, new_velocity, product(product(attitude, turn), exponential(noise[:, 3:]))


def lines_of_sight(position, attitude, antenna, peers):
    return peers[None] - (position + rotate(attitude, antenna))[:, None]


def mapped_log_likelihood(antennas, peers, ranges, sigma, covariances):
    """A range at a time, which in NumPy is several times faster than all at once."""
    antennas, total = np.ascontiguousarray(antennas.T), 0
    for peer, distance, covariance in zip(peers, ranges, covariances, strict=True):
        line = peer[:, None] - antennas
        squared = (line * line).sum(axis=0)
        variance = sigma**2 + (line * (covariance @ line)).sum(axis=0) / squared
        total = total + (distance - np.sqrt(squared)) ** 2 / variance + np.log(variance)
    return -0.5 * total


def flat_tailed_log_likelihood(residuals, variance, cap):
    return -0.5 * (np.minimum(residuals**2, cap) / variance).sum(axis=1)


def normalised(log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def moments(position, velocity, attitude, weights, reference):
    turn = product(attitude, np.multiply(reference, [-1, -1, -1, 1]))
    turn *= np.sign(turn[:, 3:])
    deviations = np.column_stack([position, velocity, 4 * turn[:, :3] / (1 + turn[:, 3:])])
    mean = weights @ deviations
    return deviations, mean, ((deviations - mean).T * weights) @ (deviations - mean)


def resample(deviations, mean, covariance, weights, reference, bandwidth, random):
    count = len(weights)
    chosen = np.minimum(np.searchsorted(np.cumsum(weights), (np.arange(count) + random.random()) / count), count - 1)
    jitter = bandwidth * random.standard_normal((count, 9)) @ np.linalg.cholesky(covariance).T
    drawn = mean + np.sqrt(1 - bandwidth**2) * (deviations[chosen] - mean) + jitter
    return drawn[:, :3], drawn[:, 3:6], product(exponential(drawn[:, 6:]), reference)


def ekf_step(position, attitude, covariance, displacement, turn, process_noise, anchors, distances, sigma):
    """A textbook EKF over position and attitude, in that order."""
    moved = rotate(attitude[None], displacement)[0]
    transition = np.eye(6)
    transition[:3, 3:] = np.cross(moved, np.eye(3))
    position, attitude = position + moved, product(attitude, turn)
    covariance = transition @ covariance @ transition.T + process_noise

    reach = np.linalg.norm(position - anchors, axis=1)
    jacobian = np.hstack([(position - anchors) / reach[:, None], np.zeros((len(anchors), 3))])
    gain = covariance @ jacobian.T @ np.linalg.inv(jacobian @ covariance @ jacobian.T + sigma**2 * np.eye(len(anchors)))
    step = gain @ (distances - reach)
    return position + step[:3], product(exponential(step[3:]), attitude), covariance - gain @ jacobian @ covariance
