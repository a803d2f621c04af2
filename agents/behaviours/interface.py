"""What a behaviour is given, and what it gives back. All of this is public; docs/behaviours.md describes it."""

import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from covey.agents.behaviours.frames import UNMOVED, FrameChange, Transform
from covey.agents.events import STOP, Drive
from covey.fusion.kernels.arrays import Array, Mask

UNPLACED = "it cannot relate its frame to that of its stated coordinates"


class Neighbour(NamedTuple):
    position: Array
    """It is predicted to now."""
    velocity: Array
    covariance: Array
    age: float


class Relative(NamedTuple):
    """Where a neighbour is in this robot's body frame: ahead, left and up."""

    position: Array
    covariance: Array
    """It holds the error of this robot's heading too, and none of the error that the two robots share."""


def relative_places(
    position: Array,
    orientation: Sequence[float],
    covariance: Array,
    attitude_sigma: Array,
    neighbours: Mapping[str, Neighbour],
    tracked: Mapping[str, Relative],
    unplaced: Mapping[str, float],
) -> dict[str, Relative]:
    """Add to the `tracked` neighbours the rest, by what they say. Their errors count as independent of its own.

    With d the way to one in the frame,  C = Rᵀ (C_own + C_its + [d]× C_attitude [d]×ᵀ) R.
    """
    back, found = Transform.of_pose(position, orientation).rotation.T, dict(tracked)
    for name in [name for name in neighbours if name not in tracked and name not in unplaced]:
        way = neighbours[name].position - position
        swing = np.cross(way, np.diag(attitude_sigma))
        found[name] = Relative(back @ way, back @ (covariance + neighbours[name].covariance + swing.T @ swing) @ back.T)
    return found


def is_settled(status: str, frame: str) -> bool:
    """Return whether a pose is known. Outside `world`, `ambiguous` speaks only of where the neighbours are."""
    return status not in ("starting", "lost") and (status != "ambiguous" or frame != "world")


class Lidar(NamedTuple):
    """The last whole turn of the lidar."""

    age: float
    angles: Array
    ranges: Array
    """A range is infinite where nothing came back."""
    points: Array
    """x and y of each beam's end in the present body frame. One with no return ends far away."""
    on_robot: Mask
    """Whether it ends where a neighbour is."""
    origin: Array
    """Where the lidar was, in the present body frame."""


class Message(NamedTuple):
    source: str
    life: int
    topic: str
    value: Any
    age: float


class WorldReader(Protocol):
    def landmarks(self) -> dict[str, Any]: ...

    def targets(self) -> dict[str, Any]: ...

    def flagged(self) -> list[str]: ...

    def is_searched(self, x: float, y: float) -> bool: ...

    def is_blocked(self, x: float, y: float) -> bool: ...


@dataclass(frozen=True)
class Robot:
    """All that the node knows at one step."""

    name: str
    team: Sequence[str]
    t: float
    """Seconds since this node started."""
    period: float
    speed: float
    """The speed that it is meant to keep to."""
    options: Mapping[str, Any]
    """`covey send` can change them between two steps."""
    random: random.Random
    """Seeded, so that a simulation repeats."""

    position: Array
    orientation: tuple[float, float, float, float]
    covariance: Array
    attitude_sigma: Array
    status: str
    frame: str

    neighbours: Mapping[str, Neighbour]
    scan: Lidar | None
    world: WorldReader
    messages: Sequence[Message]
    """What others of this mission have sent since the last step."""
    send: Callable[[str, Any], None]
    """Takes a topic and a value. The newest under each topic reaches every node."""

    restarted: bool = False
    """Whether this life goes on after a kill or a crash, so that the robot may be anywhere on its way."""
    remember: Callable[[Any], None] = lambda value: None
    """Takes a value, which the other nodes keep for this robot's next life."""
    remembered: Any = None
    """The last such value. After a restart it is None until another node has handed it back."""
    frame_change: FrameChange | None = None
    """It is set in the first step in a new frame, and its transform moves what the behaviour has kept."""
    from_stated: Transform | None = UNMOVED
    """It takes the coordinates in the options to the present frame, and is None while that cannot be done."""
    held: bool = False
    """Whether the operator has stopped the robot, so that it stands whatever the step returns."""
    tracked: Mapping[str, Relative] = field(default_factory=dict)
    """The part of `relative` that is estimated jointly with this robot's own pose."""
    unplaced: Mapping[str, float] = field(default_factory=dict)
    """The range to each neighbour that could be in more than one place."""
    probe: Callable[[], Drive] = lambda: STOP
    """Gives the next command of a small motion that resolves an ambiguity. The safety check lets that one through."""

    @cached_property
    def relative(self) -> Mapping[str, Relative]:
        """Each neighbour's place in the body frame."""
        pose = self.position, self.orientation, self.covariance, self.attitude_sigma
        return relative_places(*pose, self.neighbours, self.tracked, self.unplaced)

    @property
    def knows_pose(self) -> bool:
        """Whether the pose can be steered by."""
        return is_settled(self.status, self.frame)

    @property
    def heading(self) -> float:
        x, y, z, w = self.orientation
        return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)

    def to_body(self, places: Any, dims: int = 2) -> Array:
        """Turn x and y in the frame into ahead and left. With `dims=3`, z and the tilt count, and up is given too."""
        if dims != 2:
            return self._pose(places, dims).inverse().apply(places)
        return np.asarray((np.asarray(places)[..., :2] - self.position[:2]) @ self._axes().T)

    def to_frame(self, points: Any, dims: int = 2) -> Array:
        """Undo `to_body`."""
        if dims != 2:
            return self._pose(points, dims).apply(points)
        return np.asarray(np.asarray(points)[..., :2] @ self._axes() + self.position[:2])

    def _pose(self, places: Any, dims: int) -> Transform:
        if dims != 3 or np.shape(places)[-1] != 3:
            raise ValueError("dims is 2, or 3 for places that have x, y and z")
        return Transform.of_pose(self.position, self.orientation)

    def _axes(self) -> Array:
        cos, sin = math.cos(heading := self.heading), math.sin(heading)
        return np.array([[cos, sin], [-sin, cos]])


class Behaviour:
    """Steers one robot. It is made once for each life of a node, with no arguments."""

    def step(self, robot: Robot) -> Drive | None:
        """Return the command for this step, or None to stand."""
        return None

    def report(self) -> dict[str, Any]:
        """Return data for report.json. A `finding` in it means that the robot has done all it can."""
        return {}

    def metrics(self) -> dict[str, float]:
        """Return numbers by name. Each is scored as `behaviour.NAME`, which `expect` can use."""
        return {}
