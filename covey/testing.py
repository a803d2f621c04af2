"""Helps to test a behaviour without a simulation. docs/behaviours.md has an example."""

import dataclasses
import random
from collections.abc import Mapping
from typing import Any

import msgpack
import numpy as np

from covey.agents.behaviours.frames import FrameChange, Transform, facing
from covey.agents.behaviours.interface import Lidar, Message, Neighbour, Robot
from covey.agents.behaviours.packing import pack_message, pack_remembered, pack_value
from covey.files.wording import suggest
from covey.fusion.kernels.arrays import Array

__all__ = ["robot"]

_SIGMA, _ATTITUDE_SIGMA = 0.05, 0.01  # m, rad
_FAR = 1000.0  # m at which a beam with no return ends


@dataclasses.dataclass(frozen=True)
class FakeRobot(Robot):
    """A `Robot` that keeps what the behaviour gives it, as another node would read it."""

    sent: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The newest value under each topic."""
    kept: list[Any] = dataclasses.field(default_factory=list)
    """Each value that was given to `remember`."""


class _EmptyWorld:
    def landmarks(self) -> dict[str, Any]:
        return {}

    def targets(self) -> dict[str, Any]:
        return {}

    def flagged(self) -> list[str]:
        return []

    def is_searched(self, x: float, y: float) -> bool:
        return False

    def is_blocked(self, x: float, y: float) -> bool:
        return False


def robot(**overrides: Any) -> FakeRobot:
    """Make the `Robot` of one step: `r1`, alone, tracking at the origin of `world`, and facing along x.

    Any of its fields can be given, and these take a short form too:

        position=[3, 4]                       lists for arrays; z may be left out
        heading=1.57                          in place of `orientation`
        neighbours={"r2": [1, 0]}             a position, or a dict of a neighbour's fields
        messages=[("r2", "aim", [5, 5])]      source, topic and value
        scan=[2.0] * 360                      ranges, evenly spaced counter-clockwise from straight ahead
        frame_change={"shift": [5, 0], "angle": 1.57}       also for `from_stated`
    """
    known = [*(field.name for field in dataclasses.fields(Robot)), "heading"]
    for name in overrides.keys() - known:
        raise TypeError(f"a Robot has no '{name}'; {suggest(name, known)}")
    if {"heading", "orientation"} <= overrides.keys():
        raise TypeError("give heading or orientation, not both")
    sent: dict[str, Any] = {}
    kept: list[Any] = []
    fields: dict[str, Any] = {
        "name": "r1",
        "t": 0.0,
        "period": 0.2,
        "speed": 1.0,
        "options": {},
        "random": random.Random(1),
        "position": (0, 0, 0),
        "orientation": facing(overrides.pop("heading", 0.0)),
        "covariance": _SIGMA**2 * np.eye(3),
        "attitude_sigma": [_ATTITUDE_SIGMA] * 3,
        "status": "tracking",
        "frame": "world",
        "neighbours": {},
        "scan": None,
        "world": _EmptyWorld(),
        "messages": [],
        "send": lambda topic, value: sent.update({topic: msgpack.unpackb(pack_message(topic, value)[1])}),
        "remember": lambda value: kept.append(msgpack.unpackb(pack_remembered(value))),
    } | overrides

    fields.setdefault("team", (fields["name"],))
    fields["position"], fields["orientation"] = _triple(fields["position"]), tuple(map(float, fields["orientation"]))
    fields |= {name: np.array(fields[name], float) for name in ("covariance", "attitude_sigma")}
    fields["neighbours"] = {name: _neighbour(one) for name, one in fields["neighbours"].items()}
    fields["messages"] = [one if isinstance(one, Message) else _message(*one) for one in fields["messages"]]
    if isinstance(fields["scan"], list | tuple | np.ndarray) and not isinstance(fields["scan"], Lidar):
        fields["scan"] = _scan(np.array(fields["scan"], float))
    if isinstance(given := fields.get("frame_change"), Mapping):
        fields["frame_change"] = FrameChange("old", fields["frame"], _transform(**given))
    if isinstance(given := fields.get("from_stated"), Mapping):
        fields["from_stated"] = _transform(**given)
    return FakeRobot(**fields, sent=sent, kept=kept)


def _triple(values: Any) -> Array:
    if len(values) not in (2, 3):
        raise ValueError(f"a place or a velocity has two or three numbers, not {values!r}")
    return np.array([*values, 0.0][:3], float)


def _neighbour(given: Any) -> Neighbour:
    if isinstance(given, Neighbour):
        return given
    fields: dict[str, Any] = {"velocity": (0, 0), "covariance": _SIGMA**2 * np.eye(3), "age": 0.0}
    one = Neighbour(**{**fields, **(given if isinstance(given, Mapping) else {"position": given})})
    return Neighbour(_triple(one.position), _triple(one.velocity), np.array(one.covariance, float), one.age)


def _message(source: str, topic: str, value: Any) -> Message:
    return Message(source, 1, topic, msgpack.unpackb(pack_value(value)), 0.0)


def _scan(ranges: Array) -> Lidar:
    angles = np.linspace(0, 2 * np.pi, len(ranges), endpoint=False)
    points = np.minimum(ranges, _FAR)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return Lidar(0.0, angles, ranges, points, np.zeros(len(ranges), bool), np.zeros(2))


def _transform(shift: Any = (0, 0), angle: float = 0.0) -> Transform:
    return Transform.of_pose(_triple(shift), facing(angle))
