"""All that goes into a node, and all that comes out. Times are on the node's own clock."""

from typing import TYPE_CHECKING, NamedTuple

from covey.sensors.samples import Sample, Vector

if TYPE_CHECKING:  # it loads numba, of which a behaviour that makes a Drive has no need
    from covey.fusion.filter.state import Estimate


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


class Ordered(NamedTuple):
    """What the operator's commands now come to. The runtime has checked their signatures."""

    t: float
    held: bool
    options: str
    """All of the behaviour's options, as JSON; empty while they are those of the settings."""


class Merge(NamedTuple):
    """A job too long for a step. The shell runs it aside, and hands back a Merged."""

    job: bytes


class Publish(NamedTuple):
    data: bytes


class Pose(NamedTuple):
    t: float
    frame: str
    estimate: "Estimate"


class Drive(NamedTuple):
    """A velocity and a turn rate in the body frame, in m/s and rad/s."""

    v: Vector
    w: Vector


STOP = Drive((0.0, 0.0, 0.0), (0.0, 0.0, 0.0))


Event = Tick | Received | Merged | Finish | Ordered | Sample
Action = Publish | Pose | Drive | Merge
