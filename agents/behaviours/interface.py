"""What a behaviour is given, and what it gives back. All of this is public; docs/behaviours.md describes it."""

import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from covey.agents.events import Drive
from covey.fusion.kernels.arrays import Array, Mask


class Neighbour(NamedTuple):
    position: Array
    """Predicted to now."""
    velocity: Array
    covariance: Array
    age: float


class Lidar(NamedTuple):
    """The last whole turn of the lidar."""

    age: float
    angles: Array
    ranges: Array
    """Infinite where nothing came back."""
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
    """From others, since the last step."""
    send: Callable[[str, Any], None]
    """Takes a topic and a value. The newest under each topic reaches every node."""

    @property
    def heading(self) -> float:
        x, y, z, w = self.orientation
        return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)

    def to_body(self, places: Any) -> Array:
        """From x and y in the frame to ahead and left."""
        return np.asarray((np.asarray(places)[..., :2] - self.position[:2]) @ self._axes().T)

    def to_frame(self, points: Any) -> Array:
        return np.asarray(np.asarray(points)[..., :2] @ self._axes() + self.position[:2])

    def _axes(self) -> Array:
        cos, sin = math.cos(heading := self.heading), math.sin(heading)
        return np.array([[cos, sin], [-sin, cos]])


class Behaviour:
    """Made once for each life of a node, with no arguments."""

    def step(self, robot: Robot) -> Drive | None:
        """Called at every step. None stops the robot."""
        return None

    def report(self) -> dict[str, Any]:
        """Plain data for report.json. A `finding` in it means that the robot has done all it can."""
        return {}
