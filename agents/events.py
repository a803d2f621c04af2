"""All that goes into a node, and all that comes out. Times are on the node's own clock."""

from typing import NamedTuple

from covey.fusion.model import Estimate
from covey.sensors.samples import Sample, Vector


class Tick(NamedTuple):
    """Take a step, and give the pose for `t`."""

    t: float


class Received(NamedTuple):
    t: float
    link: str
    """The peer whose link the bytes came by."""
    data: bytes


class Publish(NamedTuple):
    data: bytes


class Pose(NamedTuple):
    t: float
    frame: str
    estimate: Estimate


class Drive(NamedTuple):
    v: Vector
    w: Vector


Event = Tick | Received | Sample
Action = Publish | Pose | Drive
