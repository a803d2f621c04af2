"""Logs with blocked paths, wheel slip and a bumped anchor, and an oracle that is told of each.

Nothing here comes from covey's simulator or filter, so that an assumption which those two share cannot hide. Five
rovers drive at 0.5 m/s among five anchors, and each pair ranges five times a second.
"""

from typing import NamedTuple

import numpy as np

ANCHORS = np.array([[0.0, 0], [24, 0], [24, 24], [0, 24], [12, -3]])
ROVERS, DT, SPEED, SCORED_FROM = 5, 0.2, 0.5, 20.0
RANGE_NOISE, VELOCITY_NOISE, GYRO_NOISE = 0.1, 0.02, 0.005
START_SIGMAS = np.array([0.3, 0.3, 0.1])  # m, m, rad
BLOCKED_FOR, BLOCKED_BY = 8.0, (0.3, 2.5)  # s, m
SLIPS_FOR, SLIPS_BY = 3.0, (0.3, 0.9)  # s, and the share of the way that is lost
NAMES = [f"r{number + 1}" for number in range(ROVERS)] + [f"a{number + 1}" for number in range(len(ANCHORS))]
NEAR, FAR = np.array([(near, far) for near in range(ROVERS) for far in range(near + 1, len(NAMES))]).T


class Case(NamedTuple):
    blocked: float = 0.0
    """The share of the time for which each link is blocked; `slipping` is that for which each rover slips."""
    slipping: float = 0.0
    bump: float = 0.0
    """How far one anchor is moved, a third of the way through, m."""


class Run(NamedTuple):
    """Each array but `start` has a row for each step. A pose is x, y and heading."""

    start: np.ndarray
    poses: np.ndarray
    turn_rates: np.ndarray
    ranges: np.ndarray
    bad: np.ndarray
    slips: np.ndarray


def spells(random, steps, count, share, mean_length, sizes):
    """Return the size of a trouble that comes and goes as a two-state Markov chain, and is zero in between."""
    on, size, found = random.random(count) < share, random.uniform(*sizes, count), np.zeros((steps, count))
    for step in range(steps):
        on ^= random.random(count) < DT / mean_length * np.where(on, 1, share / (1 - share))
        size = np.where(on, size, random.uniform(*sizes, count))
        found[step] = on * size
    return found


def generate(case, seed, duration=180.0):
    random, steps = np.random.default_rng(seed), round(duration / DT)
    excess = spells(random, steps, len(NEAR), case.blocked, BLOCKED_FOR, BLOCKED_BY)
    lost = spells(random, steps, ROVERS, case.slipping, SLIPS_FOR, SLIPS_BY)
    pose = np.column_stack([random.uniform(3, 21, (ROVERS, 2)), random.uniform(-np.pi, np.pi, ROVERS)])
    start, goals = pose + random.normal(0, START_SIGMAS, pose.shape), random.uniform(3, 21, (ROVERS, 2))
    bumped, direction = random.integers(len(ANCHORS)), random.uniform(0, 2 * np.pi)
    poses, turn_rates, ranges, bad = [], [], [], excess > 0
    for step in range(steps):
        arrived = np.linalg.norm(goals - pose[:, :2], axis=1) < 1.5
        goals = np.where(arrived[:, None], random.uniform(3, 21, (ROVERS, 2)), goals)
        to_goal = (goals - pose[:, :2]) @ [1, 1j]
        rate = np.clip(np.angle(to_goal * np.exp(-1j * pose[:, 2])), -0.5, 0.5)
        pose = pose + _motion(pose, rate, SPEED * (1 - lost[step]))
        pose[:, :2] += random.normal(0, VELOCITY_NOISE * DT**0.5, (ROVERS, 2))
        places = np.vstack([pose[:, :2], ANCHORS])
        if case.bump and step >= steps // 3:
            places[ROVERS + bumped] += case.bump * np.array([np.cos(direction), np.sin(direction)])
            bad[step, ROVERS + bumped == FAR] = True
        distances = np.linalg.norm(places[NEAR] - places[FAR], axis=1)
        poses.append(pose)
        turn_rates.append(rate + random.normal(0, GYRO_NOISE / DT**0.5, ROVERS))
        ranges.append(distances + excess[step] + random.normal(0, RANGE_NOISE, len(NEAR)))
    return Run(start, np.array(poses), np.array(turn_rates), np.array(ranges), bad, lost > 0)


def _motion(pose, rate, speed):
    course = pose[:, 2] + rate * DT / 2
    return DT * np.column_stack([speed * np.cos(course), speed * np.sin(course), rate])


def write_log(run, folder):
    def write(name, header, rows):
        (folder / name).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")

    def placed(pose):
        return *pose[:2].round(4), 0, 0, 0, np.sin(pose[2] / 2), np.cos(pose[2] / 2)

    def each(table, first_step):
        return [(round((first_step + k) * DT, 3), n, cell) for k, row in enumerate(table) for n, cell in enumerate(row)]

    folder.mkdir(parents=True, exist_ok=True)
    write("anchors.csv", "id,x,y,z", [(name, *place, 0) for name, place in zip(NAMES[ROVERS:], ANCHORS, strict=True)])
    starts = [(NAMES[number], *placed(pose), *START_SIGMAS[1:]) for number, pose in enumerate(run.start)]
    write("start.csv", "id,x,y,z,qx,qy,qz,qw,sigma_position,sigma_attitude", starts)
    write("cmd_vel.csv", "t,id,vx,wz", [(t, NAMES[n], SPEED, rate) for t, n, rate in each(run.turn_rates, 0)])
    ranges = [(t, NAMES[NEAR[n]], NAMES[FAR[n]], distance) for t, n, distance in each(run.ranges.round(4), 1)]
    write("ranges.csv", "t,id,peer,range", ranges)
    write("truth.csv", "t,id,x,y,z,qx,qy,qz,qw", [(t, NAMES[n], *placed(pose)) for t, n, pose in each(run.poses, 1)])
    noise = f"{{range: {RANGE_NOISE}, velocity: {VELOCITY_NOISE}, gyro: {GYRO_NOISE}}}"
    (folder / "covey.yaml").write_text(f"motion: planar\nnoise: {noise}\nscore: {{from: {SCORED_FROM}}}\n")


def oracle_rmse(run):
    """Return the RMSE of one EKF over all the rovers, which is told which ranges are bad and when wheels slip."""
    pose, rovers, squares = run.start.copy(), np.arange(ROVERS), []
    covariance = np.diag(np.tile(START_SIGMAS**2, ROVERS))
    for step, truth in enumerate(run.poses):
        moved = _motion(pose, run.turn_rates[step], SPEED)
        transition, noise = np.eye(3 * ROVERS).reshape(ROVERS, 3, ROVERS, 3), np.zeros((ROVERS, 3, ROVERS, 3))
        transition[rovers, 0, rovers, 2], transition[rovers, 1, rovers, 2] = -moved[:, 1], moved[:, 0]
        noise[rovers, :, rovers, :] = np.diag([VELOCITY_NOISE**2, VELOCITY_NOISE**2, GYRO_NOISE**2]) * DT
        for rover in np.flatnonzero(run.slips[step]):  # it knows what a slip loses on average, but not this one's loss
            noise[rover, :2, rover, :2] += np.outer(moved[rover, :2], moved[rover, :2]) * np.ptp(SLIPS_BY) ** 2 / 2
            moved[rover, :2] *= 1 - np.mean(SLIPS_BY)
        transition = transition.reshape(covariance.shape)
        pose, covariance = pose + moved, transition @ covariance @ transition.T + noise.reshape(covariance.shape)

        good, places = ~run.bad[step], np.vstack([pose[:, :2], ANCHORS])
        lines, links = places[NEAR[good]] - places[FAR[good]], np.arange(good.sum())
        reach, jacobian = np.linalg.norm(lines, axis=1), np.zeros((len(links), len(NAMES), 3))
        jacobian[links, NEAR[good], :2], jacobian[links, FAR[good], :2] = (
            lines / reach[:, None],
            -lines / reach[:, None],
        )
        jacobian = jacobian[:, :ROVERS].reshape(len(links), -1)
        covariance = np.linalg.inv(np.linalg.inv(covariance) + jacobian.T @ jacobian / RANGE_NOISE**2)
        pose += (covariance @ jacobian.T @ (run.ranges[step, good] - reach) / RANGE_NOISE**2).reshape(ROVERS, 3)
        squares.append(((pose - truth)[:, :2] ** 2).sum(axis=1))
    return float(np.sqrt(np.mean(squares[round(SCORED_FROM / DT) :])))
