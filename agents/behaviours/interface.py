"""What a behaviour is given, and what it gives back. All of this is public; docs/behaviours.md describes it."""

import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from covey.agents.behaviours.frames import UNMOVED, FrameChange, Transform
from covey.agents.events import Drive
from covey.fusion.kernels.arrays import Array, Mask

UNPLACED = "it cannot relate its frame to that of its stated coordinates"


class Neighbour(NamedTuple):
    position: Array
    """It is predicted to now."""
    velocity: Array
    covariance: Array
    age: float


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
