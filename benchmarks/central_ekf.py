"""The bound: one extended Kalman filter over the whole swarm, which hears every sample at once.

It is given what no node has, so that it is hard to beat: it is linearised at the truth, its sensors have no errors but
their noise, and no range is an outlier.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from covey.experiments.planning.of_scenario import plan_scenario
from covey.scenarios.schema import Errors, Radio
from covey.sensors.samples import Command, Gyro, Ranges
from covey.simulator.world import World


def measured_links(samples, numbers):
    """Each range among the agents' samples, as the numbers of its two ends and its distance."""
    return [
        (own, numbers[peer], distance)
        for own, taken in enumerate(samples)
        for sample in taken
        if isinstance(sample, Ranges)
        for peer, distance in zip(sample.peers, sample.ranges, strict=True)
    ]


def central_errors(scenario):
    """The step times, and each agent's position error at each. For `free` motion, with ranges at the filter's rate."""
    kept = tuple(fault for fault in scenario.faults if fault.shadow)
    scenario = scenario.model_copy(
        update={"faults": kept, "errors": Errors(), "radio": Radio(reach=scenario.radio.reach)}
    )
    world, plan, noise, period = World(scenario), plan_scenario(scenario), scenario.noise, 1 / scenario.filter.rate
    count, rows = len(world.names), np.arange(len(world.names))
    numbers = {name: number for number, name in enumerate([*world.names, *scenario.anchors])}
    starts = [plan.nodes[name].start for name in world.names]

    position = np.array([start.position for start in starts])
    attitude = Rotation.from_quat([start.orientation for start in starts])
    prior_sigma = scenario.agents.start_known_to
    covariance = np.diag(np.tile(np.repeat([prior_sigma.position**2, prior_sigma.attitude**2], 3), count))
    process = np.diag(np.tile(np.repeat([noise.velocity**2, noise.gyro**2], 3), count)) * period

    times, errors = np.arange(1, round(scenario.duration / period) + 1) * period, []
    for t in times:
        samples = list(world.advance(t).values())
        rate = np.array([np.mean([s.w for s in own if isinstance(s, Gyro)], axis=0) for own in samples])
        speed = np.array([np.mean([s.v for s in own if isinstance(s, Command)], axis=0) for own in samples])
        half_turn = Rotation.from_rotvec(rate * period / 2)
        moved = (attitude * half_turn).apply(speed * period)
        position, attitude = position + moved, attitude * half_turn * half_turn
        transition = np.eye(6 * count).reshape(count, 6, count, 6)
        transition[rows, :3, rows, 3:] = np.cross(moved[:, None], np.eye(3))
        transition = transition.reshape(6 * count, -1)
        covariance = transition @ covariance @ transition.T + process

        if links := measured_links(samples, numbers):
            near, far, measured = map(np.array, zip(*links, strict=True))
            true = np.array(list(world.places().values()))
            line = true[near] - true[far]
            reach = np.linalg.norm(line, axis=1)
            jacobian = np.zeros((len(links), len(numbers), 6))
            jacobian[np.arange(len(links)), near, :3] = line / reach[:, None]
            jacobian[np.arange(len(links)), far, :3] = -line / reach[:, None]
            jacobian = jacobian[:, :count].reshape(len(links), -1)
            offset = np.column_stack([position - true[:count], np.zeros((count, 3))]).ravel()
            covariance = np.linalg.inv(np.linalg.inv(covariance) + jacobian.T @ jacobian / noise.range**2)
            covariance = (covariance + covariance.T) / 2
            step = (covariance @ (jacobian.T @ (measured - reach - jacobian @ offset)) / noise.range**2).reshape(
                count, 6
            )
            position, attitude = position + step[:, :3], Rotation.from_rotvec(step[:, 3:]) * attitude
        errors.append(position - world.bodies.position)
    return times, np.array(errors)
