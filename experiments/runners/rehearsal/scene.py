"""The simulated world that a fleet file describes: its robots wander among its anchors."""

from typing import Any

import numpy as np

from covey.deploy.fleet import FleetFile
from covey.files.settings import SettingError, placing_errors
from covey.scenarios.loading.own_code import check_emulable
from covey.scenarios.loading.scenario import completed
from covey.scenarios.schema import Scenario
from covey.sensors.protocols import resolve

SHARE = 0.8  # of the anchors' box, in which the robots stay
MIN_HALF_SIDE = 1.0  # m
OPEN_GROUND = [(-5.0, -5.0, 0.0), (5.0, 5.0, 3.0)]


def scenario_names(file: FleetFile) -> dict[str, str]:
    """What the scenario calls each node."""
    groups = (("r", file.fleet.agents), ("a", file.fleet.anchors))
    return {name: f"{letter}{number}" for letter, names in groups for number, name in enumerate(names, start=1)}


def scene_of(file: FleetFile, seed: int) -> Scenario:
    fleet, names = file.fleet, scenario_names(file)
    for name in fleet.agents:
        for role, device in file.devices(name).items():
            check_emulable(device.protocol, role)
    each = {names[name]: _agent(file, name) for name in fleet.agents}
    places = np.array([*(fleet.anchors.values() or OPEN_GROUND)])
    middle, half = (places.max(0) + places.min(0)) / 2, np.maximum(SHARE * np.ptp(places, axis=0) / 2, MIN_HALF_SIDE)
    corners = np.array([middle - half, middle + half, *(one["start"] for one in each.values() if one["start"])])
    low, high = corners.min(0), corners.max(0)
    if fleet.motion == "planar":
        random = np.random.default_rng(seed)
        for name in fleet.agents:
            height, one = file.settings(name).height, each[names[name]]
            low[2], high[2] = min(low[2], height), max(high[2], height)
            if not fleet.mission:
                one["start"] = (*(one["start"] or random.uniform(low, high).tolist())[:2], height)
        low[2] = 0.0 if fleet.mission else low[2]

    data: dict[str, Any] = fleet.model_dump(include={"name", "motion", "noise"}) | {
        "seed": seed,
        "anchors": {names[name]: place for name, place in fleet.anchors.items()},
        "agents": {"count": len(each), "area": [low.tolist(), high.tolist()], "confined": True, "each": each},
    }
    with placing_errors(file.document):
        if not each:
            raise SettingError(("nodes",), "has only anchors, so there is nothing to rehearse", "add a robot")
        raw = {_gives_timestamps(file, name) for name in fleet.agents if "radio" in fleet.nodes[name].ports}
        if len(raw) > 1:
            raise SettingError(("nodes",), "a rehearsal cannot mix raw timestamps with ranges", "rehearse each apart")
        data["radio"] = {"protocol": "timestamps" if True in raw else "linktrack"}
        if fleet.mission:
            if not fleet.mission.map:
                raise SettingError(("mission",), "has no map, and a rehearsal needs walls", "add map: FILE")
            data["mission"] = fleet.mission.model_dump()
        return completed(Scenario.model_validate(data), file.folder)


def _agent(file: FleetFile, name: str) -> dict[str, Any]:
    node = file.fleet.nodes[name]
    return {
        # The world obeys a node's drive commands, so a robot with a behaviour only has to be left standing.
        "behaviour": "stand" if file.fleet.behaviour_of(name) else "random_walk",
        "start": node.start,
        "heading": node.heading,
        "speed": node.speed,
        "antenna": node.antenna,
        "noise": node.noise and node.noise.model_dump(exclude_unset=True),
    }


def _gives_timestamps(file: FleetFile, name: str) -> bool:
    return issubclass(resolve(file.devices(name)["radio"].protocol), resolve("timestamps"))
