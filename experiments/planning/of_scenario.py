"""From a scenario to what each of its nodes is told."""

from pathlib import Path
from typing import Any

import numpy as np

from covey.agents.description import Inputs, RobotDescription, node_settings, timeout_at
from covey.agents.settings import PriorSigma, Start
from covey.experiments.planning.plan import Plan
from covey.files.angles import degrees_notes
from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.rotations import from_rotation_vector, multiply, quaternion
from covey.scenarios.maps.reading import read_map
from covey.scenarios.schema import Scenario
from covey.simulator.physics import bodies_of
from covey.simulator.things import true_landmarks


def plan_scenario(scenario: Scenario) -> Plan:
    """Plan a scenario's run. This is the one place where truth touches a node's settings: its stated start."""
    agents, bodies, rates = scenario.agents, bodies_of(scenario), scenario.rates
    planar, sigma = scenario.motion == "planar", agents.start_known_to
    draws = np.random.default_rng([scenario.seed, *b"stated starts"]).standard_normal((agents.count, 2, 3))
    described = dict.fromkeys(scenario.anchors, (RobotDescription(), Inputs()))
    for index, name in enumerate(agents.names):
        errors = draws[index] * (((1, 1, 0), (0, 0, 1)) if planar else 1)
        inputs = Inputs(
            start=_stated_start(bodies.position[index], bodies.attitude[index], sigma, *errors) if sigma else None,
            height=(agents.one(name).start or agents.area[0])[2],
            has_lidar=scenario.mission is not None,
            gyro_timeout=timeout_at(rates.gyro),
            command_timeout=timeout_at(rates.cmd_vel),
        )
        described[name] = agents.described(name), inputs
    swarm = scenario.model_copy(update={"world": scenario.world_model})
    nodes = node_settings(swarm, scenario.anchors, described, scenario.mission, on_ground=scenario.ground is not None)
    notes = [f"the fault '{f}' starts after the end" for f in scenario.faults if f.at >= scenario.duration]
    notes += degrees_notes({f"agents.each.{name}.heading": one.heading for name, one in agents.each.items()})
    notes += degrees_notes({f"faults.{index}.turn": fault.turn for index, fault in enumerate(scenario.faults)})
    if scenario.mission:
        notes += read_map(Path(scenario.mission.map), scenario.mission.cell).notes
    if not scenario.anchors and not scenario.mapping:
        unplaced = (
            "the agents look for a frame of their own" if nodes["r1"].finds_frames else "each keeps its own frame"
        )
        notes.append(f"there are no anchors, so {'the swarm drifts' if nodes['r1'].is_placed else unplaced}")
    if scenario.mapping:
        notes.append("under mapping, each simulated robot's camera also sees the other robots, and tells them apart")
    return Plan(scenario, nodes, scenario.duration, notes=notes, true_landmarks=true_landmarks(scenario))


def _stated_start(position: Array, attitude: Array, sigma: PriorSigma, shift: Array, turn: Array) -> Start:
    """Return the true start, off by as much as the node is told that it may be."""
    stated: dict[str, Any] = {}
    if sigma.position is not None:
        stated["position"] = (position + sigma.position * shift).tolist()
    if sigma.attitude is not None:
        stated["orientation"] = multiply(from_rotation_vector(sigma.attitude * turn), quaternion(attitude))
    return Start(known_to=sigma, **stated)
