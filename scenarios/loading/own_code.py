"""The behaviours, estimator and codecs that a scenario names, which may be in the user's own files."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from covey.agents.description import BUILT_IN, OPERATED
from covey.files.code_names import file_of, with_file
from covey.files.errors import InputError
from covey.files.settings import Model
from covey.files.user_code import find_code
from covey.runtime.plug_ins import load_behaviour, load_estimator
from covey.scenarios.schema import Scenario
from covey.sensors.codec import Codec
from covey.sensors.device import Role
from covey.sensors.protocols import resolve


def check_emulable(protocol: str, role: Role) -> None:
    codec = resolve(protocol, role)
    if codec.encode is Codec.encode:
        raise InputError(protocol, "cannot be emulated", "give it the method encode")


def with_code_found(scenario: Scenario, folder: Path) -> Scenario:
    """Return the scenario with paths that no longer depend on `folder`. Raises InputError for code that fails."""
    scenario = with_code_moved(scenario, partial(find_code, folder))
    check_emulable(scenario.devices.imu, "imu")
    check_emulable(scenario.devices.lidar, "lidar")
    check_emulable(scenario.radio_protocol, "radio")
    if scenario.filter.is_users_own:
        load_estimator(scenario.filter.method)
    for behaviour in dict.fromkeys(
        [scenario.agents.behaviour, *(one.behaviour for one in scenario.agents.each.values())]
    ):
        if behaviour and behaviour not in (*OPERATED, *BUILT_IN):
            load_behaviour(behaviour)
    return scenario


def with_code_moved(scenario: Scenario, place: Callable[[Path], Path | str]) -> Scenario:
    """Return the scenario with each file of code where `place` puts it."""

    def moved(part: Model, *keys: str) -> Model:
        names = {key: name for key in keys if (name := getattr(part, key)) and file_of(name)}
        return part.model_copy(update={key: with_file(name, place) for key, name in names.items()})

    agents = moved(scenario.agents, "behaviour")
    each = {name: moved(one, "behaviour") for name, one in agents.each.items()}
    parts = {
        "agents": agents.model_copy(update={"each": each}) if each else agents,
        "filter": moved(scenario.filter, "method"),
        "devices": moved(scenario.devices, "imu", "lidar"),
        "radio": moved(scenario.radio, "protocol"),
    }
    return scenario.model_copy(update={key: part for key, part in parts.items() if part != getattr(scenario, key)})
