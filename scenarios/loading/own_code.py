"""Finds the codecs that a scenario names, and what is wrong with them, before anything starts."""

from pathlib import Path

from covey.files.errors import InputError
from covey.scenarios.schema import Scenario
from covey.sensors.codec import Codec
from covey.sensors.device import Role
from covey.sensors.protocols import ProtocolError, file_of, located, resolve


def check_emulable(protocol: str, role: Role) -> None:
    try:
        codec = resolve(protocol, role)
    except ProtocolError as error:
        raise InputError(*error.args) from None
    if codec.encode is Codec.encode:
        raise InputError(protocol, "cannot be emulated", "give it the method encode")


def with_devices_found(scenario: Scenario, folder: Path) -> Scenario:
    """With paths that no longer depend on `folder`. Raises InputError."""

    def found(protocol: str, role: Role) -> str:
        # A path that was given with --set may count from where the user stands.
        path = file_of(protocol)
        protocol = located(protocol, Path() if path and path.exists() and not (folder / path).exists() else folder)
        check_emulable(protocol, role)
        return protocol

    devices, radio = scenario.devices, scenario.radio
    devices = devices.model_copy(update={"imu": found(devices.imu, "imu"), "lidar": found(devices.lidar, "lidar")})
    if radio.protocol:
        radio = radio.model_copy(update={"protocol": found(radio.protocol, "radio")})
    return scenario.model_copy(update={"devices": devices, "radio": radio})
