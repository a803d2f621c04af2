"""What a bag cannot say for itself: whose each topic is, and where the anchors stand."""

from typing import Literal

from pydantic import Field

from covey.files.names import Name
from covey.files.places import Point
from covey.files.settings import Settings
from covey.files.units import Metres, Radians
from covey.recording.settings import ColumnKeys, RobotKeys, SiteKeys


class PriorSigma(Settings):
    position: Metres = Field(1.0, ge=0, le=1e5)
    attitude: Radians = Field(0.1, ge=0, le=1e3)


class RobotTopics(RobotKeys):
    """One robot's topics and start. A topic that is left out is found by its type, and a null one is not used."""

    velocity: str | None = None
    imu: str | None = None
    imu_mount: tuple[Radians, Radians, Radians] | None = None
    """The IMU's roll, pitch and yaw in the body frame, as in a URDF."""
    radio: Name | None = None
    """What the topics of ranges call it."""
    truth: str | None = None
    start: Point | None = None
    heading: Radians | None = None
    start_known_to: PriorSigma = PriorSigma()


class BagSettings(SiteKeys):
    bag: str | None = None
    """Relative to this file. Left out: the bag beside it."""
    robots: dict[Name, RobotTopics | None] = Field({})
    ranges: dict[str, tuple[Name, Name] | None] = Field({})
    """For a topic whose name does not say it: who measured, and to whom. Null leaves the topic out."""
    fields: dict[str, ColumnKeys | None] = Field({})
    """For a topic of a type that covey does not know: which field holds what. Null leaves the topic out."""
    definitions: str | None = None
    """The package that has the .msg files of such types, if the bag holds none. Relative to this file."""
    times: Literal["auto", "header", "bag"] = "auto"
