"""From a scenario to what each of its nodes is told."""

from typing import Any

import numpy as np

from covey.agents.description import OPERATED, briefing
from covey.agents.settings import NodeSettings, PriorSigma, Start
from covey.experiments.planning.plan import Plan
from covey.files.settings import overlaid
from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.rotations import from_rotation_vector, multiply, quaternion
from covey.scenarios.schema import Scenario
from covey.simulator.physics import bodies_of
from covey.simulator.things import true_landmarks

SILENT_PERIODS = 5  # after which a stream counts as blind


def plan_scenario(scenario: Scenario) -> Plan:
    """The one place where truth touches a node's settings: its stated start, off by as much as it is told."""
    agents, bodies = scenario.agents, bodies_of(scenario)
    planar, doubt = scenario.motion == "planar", agents.start_known_to
    draws = np.random.default_rng([scenario.seed, *b"stated starts"]).standard_normal((agents.count, 2, 3))
    shared = scenario.model_dump(include={"seed", "motion", "filter", "mapping"}) | {"world": scenario.world_model}
    teams = {
        behaviour: tuple(name for name in agents.names if agents.behaviour_of(name) == behaviour)
        for behaviour in set(map(agents.behaviour_of, agents.names)).difference(OPERATED)
    }

    def node(name: str, team: tuple[str, ...] = (), **own: Any) -> NodeSettings:
        """What grows with the swarm is checked already, and is held once for all."""
        return NodeSettings(name=name, **own, **shared).model_copy(update={"anchors": scenario.anchors, "team": team})

    nodes = {name: node(name, noise=scenario.noise) for name in scenario.anchors}
    for index, name in enumerate(agents.names):
        one, errors = agents.one(name), draws[index] * (((1, 1, 0), (0, 0, 1)) if planar else 1)
        start = doubt and _stated_start(bodies.position[index], bodies.attitude[index], doubt, *errors)
        behaviour = agents.behaviour_of(name)
        nodes[name] = node(
            name,
            teams.get(behaviour, ()),
            noise=overlaid(scenario.noise, one.noise),
            start=start,
            height=(one.start or agents.area[0])[2],
            antenna=one.antenna,
            **({} if behaviour in OPERATED else _for_behaviour(scenario, name)),
            gyro_timeout=max(0.5, SILENT_PERIODS / scenario.rates.gyro),
            command_timeout=max(0.5, SILENT_PERIODS / scenario.rates.cmd_vel),
        )

    notes = [f"the fault '{f}' starts after the end" for f in scenario.faults if f.at >= scenario.duration]
    if not scenario.anchors and not scenario.mapping:
        notes.append(
            "there are no anchors, so "
            + ("the swarm drifts" if nodes["r1"].is_placed else "each agent keeps its own frame")
        )
    return Plan(scenario, nodes, scenario.duration, notes=notes, true_landmarks=true_landmarks(scenario))


def _for_behaviour(scenario: Scenario, name: str) -> dict[str, Any]:
    agents, one = scenario.agents, scenario.agents.one(name)
    grounded = scenario.motion == "planar" or scenario.ground is not None
    told = briefing(agents.behaviour_of(name), one.waypoints, grounded, scenario.mission, agents.options | one.options)
    return told | {"speed": agents.speed_of(name)}


def _stated_start(position: Array, attitude: Array, doubt: PriorSigma, shift: Array, turn: Array) -> Start:
    stated: dict[str, Any] = {}
    if doubt.position is not None:
        stated["position"] = (position + doubt.position * shift).tolist()
    if doubt.attitude is not None:
        stated["orientation"] = multiply(from_rotation_vector(doubt.attitude * turn), quaternion(attitude))
    return Start(known_to=doubt, **stated)
