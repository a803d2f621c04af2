"""The simulated world that a fleet file describes: its robots wander among its anchors."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from pydantic import SerializerFunctionWrapHandler, model_serializer

from covey.deploy.fleet import FleetFile
from covey.experiments.runners.rehearsal.limits import check_faults
from covey.files.settings import SettingError, placing_errors, validate
from covey.scenarios.loading.own_code import check_emulable
from covey.scenarios.loading.scenario import completed
from covey.scenarios.schema import MAX_DURATION, Agents, RunSettings, Scenario
from covey.sensors.protocols import resolve

SHARE = 0.8  # of the anchors' box, in which the robots stay
MIN_HALF_SIDE = 1.0  # m
WARM_UP = 2.0  # s that are not scored, for a node gives poses before its ports have opened
OPEN_GROUND = [(-5.0, -5.0, 0.0), (5.0, 5.0, 3.0)]
REHEARSAL_KEYS = ("faults", "network", "expect")


class _FleetAgents(Agents):
    @property
    def names(self) -> list[str]:
        return list(self.each)


class Scene(Scenario):
    """A scenario whose agents have the fleet's names, and whose world plays no camera."""

    agents: _FleetAgents

    @property
    def world_model(self) -> None:
        return None

    @model_serializer(mode="wrap")
    def _shared_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A scenario file cannot name its agents, so scenario.yaml has only the keys of any run, as for a log."""
        return {key: value for key, value in dump(self).items() if key in RunSettings.model_fields}


def scene_of(file: FleetFile, seed: int = 1, duration: float = MAX_DURATION) -> Scene:
    """Raise InputError, with the fleet file's own line, for a fleet or a fault that cannot be rehearsed."""
    fleet = file.fleet
    for name in fleet.agents:
        for role, device in file.devices(name).items():
            check_emulable(device.protocol, role)
    each = {name: _agent(file, name) for name in fleet.agents}
    places = np.array([*(fleet.anchors.values() or OPEN_GROUND)])
    middle, half = (places.max(0) + places.min(0)) / 2, np.maximum(SHARE * np.ptp(places, axis=0) / 2, MIN_HALF_SIDE)
    corners = np.array([middle - half, middle + half, *(one["start"] for one in each.values() if one["start"])])
    low, high = corners.min(0), corners.max(0)
    if fleet.motion == "planar":
        random = np.random.default_rng(seed)
        for name in fleet.agents:
            height, one = file.settings(name).height, each[name]
            low[2], high[2] = min(low[2], height), max(high[2], height)
            if not fleet.mission:
                one["start"] = (*(one["start"] or random.uniform(low, high).tolist())[:2], height)
        low[2] = 0.0 if fleet.mission else low[2]

    shared = fleet.model_dump(include={"name", "motion", "noise", "filter", "world", "mapping", "bus", *REHEARSAL_KEYS})
    data: dict[str, Any] = shared | {
        "seed": seed,
        "score": {"from": WARM_UP},
        "anchors": fleet.anchors,
        "duration": min(duration, MAX_DURATION),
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
        check_faults(fleet, validate(replace(file.document, data=shared), RunSettings), True in raw)
        return cast(Scene, completed(validate(replace(file.document, data=data), Scene), file.folder))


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
