"""All that goes into a node, and all that comes out. Times are on the node's own clock."""

from typing import NamedTuple

from covey.fusion.filter.state import Estimate
from covey.sensors.samples import Sample, Vector


class Tick(NamedTuple):
    """Take a step, and give the pose for `t`."""

    t: float


class Received(NamedTuple):
    t: float
    link: str
    """The peer whose link the bytes came by."""
    data: bytes


class Merged(NamedTuple):
    """The result of a Merge; empty if it failed."""

    t: float
    result: bytes


class Finish(NamedTuple):
    """The run ends: ask for any last job."""

    t: float


class Merge(NamedTuple):
    """A job too long for a step. The shell runs it aside, and hands back a Merged."""

    job: bytes


class Publish(NamedTuple):
    data: bytes


class Pose(NamedTuple):
    t: float
    frame: str
    estimate: Estimate


class Drive(NamedTuple):
    """A velocity and a turn rate in the body frame, in m/s and rad/s."""

    v: Vector
    w: Vector


STOP = Drive((0.0, 0.0, 0.0), (0.0, 0.0, 0.0))


Event = Tick | Received | Merged | Finish | Sample
Action = Publish | Pose | Drive | Merge
