"""One serial device of a robot, as a fleet file or a scenario gives it."""

from dataclasses import dataclass
from typing import Literal

from covey.sensors.samples import Exchange, Gyro, Ranges, Scan

Role = Literal["imu", "radio", "lidar"]
ROLES: dict[type, Role] = {Gyro: "imu", Ranges: "radio", Exchange: "radio", Scan: "lidar"}


@dataclass(frozen=True)
class RadioSetup:
    """What some radios' codecs need to know of the fleet. The ids are as the codec's `peer_id` gives them."""

    id: str | None = None
    peers: tuple[str, ...] = ()
    """The radios that it is to range to: an agent's are the anchors', and an anchor's the agents'."""
    is_anchor: bool = False
    pattern: str | None = None


@dataclass(frozen=True)
class Device:
    protocol: str
    port: str
    baud: int | None = None
    """None means the protocol's default."""
    mounting: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Roll, pitch and yaw of the device in the body frame, rad."""
    rate: float | None = None
    """The samples per second that it is set to; for a lidar, turns. It only sets the level of the warning."""
    setup: RadioSetup = RadioSetup()
