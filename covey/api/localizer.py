"""One robot's filter as a plain object, for programs that have their own loop and their own transport."""

import math
import secrets
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from covey.agents.events import Event, Pose, Publish, Received, Tick
from covey.agents.node import Node
from covey.agents.settings import NodeSettings
from covey.api.arguments import plain
from covey.bus.envelope import Refused, unseal
from covey.deploy.fleet import FleetFile
from covey.deploy.schema import Fleet
from covey.files.errors import InputError
from covey.files.settings import validate
from covey.files.wording import suggest
from covey.files.yaml_file import Document
from covey.fusion.kernels.arrays import Array
from covey.runtime.life import make_node
from covey.sensors.samples import Command, Gyro, Ranges

_OF_THE_SWARM = ("seed", "motion", "side", "noise", "filter")
_OF_THE_ROBOT = ("start", "heading", "start_known_to", "height", "antenna", "command_timeout")


class LocalizerPose(NamedTuple):
    position: Array
    orientation: tuple[float, float, float, float]
    """A quaternion, as x, y, z, w."""
    covariance: Array
    """Of the position, 3 × 3."""
    status: str
    frame: str
    message: bytes
    """For the `receive` of other robots."""
    velocity: Array
    attitude_sigma: Array


class Localizer:
    """Works out one robot's pose from the samples and messages that it is handed. It does no I/O.

    All times are seconds on one clock of the robot's own. Other robots need not share it.
    """

    def __init__(self, name: str, anchors: Mapping[str, Sequence[float]] | None = None, **keys: Any) -> None:
        """`keys` are those of a fleet file, and of a robot in one. Raises InputError."""
        self._settings = _settings(name, plain(dict(anchors or {}), "Localizer"), plain(keys, "Localizer"))
        # Others tell a restart by its new life, so only a stated seed fixes that.
        self._life = self._settings.seed % 2**32 if "seed" in keys else secrets.randbits(32)
        self._node: Node | None = None
        self._last: tuple[float, LocalizerPose] | None = None
        make_node(self._settings, self._life, 0.0)  # so that an estimator that cannot be loaded raises here

    @property
    def counters(self) -> Counter[str]:
        """How many samples and messages were taken or dropped, by the names that results use."""
        return self._node.counters.copy() if self._node else Counter()

    def gyro(self, t: float, w: Sequence[float]) -> None:
        """Take a turn rate in the body frame, rad/s."""
        self._take(Gyro(_time(t), _vector("w", w)))

    def command(self, t: float, v: Sequence[float], w: Sequence[float] = (0.0, 0.0, 0.0)) -> None:
        """Take the velocity and the turn rate that the wheels got, or measured, in the body frame."""
        self._take(Command(_time(t), _vector("v", v), _vector("w", w)))

    def range(self, t: float, peer: str, distance: float, sigma: float = math.nan, bearing: float = math.nan) -> None:
        """Take a range to an anchor, or to a robot whose messages are received. Left out, `sigma` is `noise.range`."""
        distance, sigma, bearing = _vector("distance, sigma and bearing", (distance, sigma, bearing))
        self._take(Ranges(_time(t), [str(peer)], [distance], [sigma], [bearing]))

    def receive(self, t: float, data: bytes) -> None:
        """Take another robot's message. One that is damaged, repeated or this robot's own is counted and dropped."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise InputError("Localizer", f"a message is bytes, not {type(data).__name__}", "pass a pose's message")
        for envelope in _envelopes(bytes(data)):
            try:
                source = unseal(envelope).source
            except Refused:
                source = ""  # the node refuses it in its turn, and counts why
            self._take(Received(_time(t), source, envelope))

    def step(self, t: float) -> LocalizerPose:
        """Fuse all that has been taken up to `t`, and return the pose. Call it 1 to 100 times a second."""
        if self._last and _time(t) <= self._last[0]:
            if t < self._last[0]:
                raise InputError(
                    "Localizer", f"step({t}) follows step({self._last[0]})", "use a clock that never goes back"
                )
            return self._last[1]
        actions = self._take(Tick(_time(t)))
        if failure := self._node and self._node.behaviour_report().get("error"):
            raise InputError(self._settings.filter.method, failure)
        _, frame, estimate = next(action for action in actions if isinstance(action, Pose))
        sent = [action.data for action in actions if isinstance(action, Publish)]
        pose = LocalizerPose(
            estimate.position.copy(),
            estimate.attitude,
            estimate.covariance.copy(),
            str(estimate.status),
            frame,
            b"".join(len(data).to_bytes(2, "little") + data for data in sent),
            estimate.velocity.copy(),
            estimate.attitude_sigma.copy(),
        )
        self._last = t, pose
        return pose

    def _take(self, event: Event) -> Sequence[Any]:
        if self._node is None:  # its life begins just before the first time that it is given
            self._node = make_node(self._settings, self._life, event.t - 1e-3)
        return self._node.handle(event.t, event)


def _settings(name: str, anchors: dict[str, Any], keys: dict[str, Any]) -> NodeSettings:
    """Return what the robot would be told in a fleet of itself and the anchors."""
    for key in sorted(keys.keys() - {*_OF_THE_SWARM, *_OF_THE_ROBOT}):
        raise InputError("Localizer", f"{key}: unknown key", suggest(key, [*_OF_THE_SWARM, *_OF_THE_ROBOT]))
    if name in anchors:
        raise InputError("Localizer", f"{name} is an anchor too", "an anchor needs no Localizer")
    robot = {"address": "127.0.0.1:7400"} | {key: keys[key] for key in _OF_THE_ROBOT if key in keys}  # never bound
    nodes = {anchor: {"position": place} for anchor, place in anchors.items()} | {name: robot}
    data = {key: keys[key] for key in _OF_THE_SWARM if key in keys} | {"world": None, "nodes": nodes}
    document = Document("Localizer", data)
    return FleetFile(Path("Localizer"), validate(document, Fleet), document).settings(name)


def _envelopes(data: bytes) -> list[bytes]:
    """Split a message into its envelopes, each of which follows its length in two bytes."""
    envelopes, at = [], 0
    while at < len(data):
        end = at + 2 + max(int.from_bytes(data[at : at + 2], "little"), 1)
        envelopes.append(data[at + 2 : end])
        at = end
    return envelopes


def _time(t: float) -> float:
    if not (isinstance(t, int | float | np.integer | np.floating) and math.isfinite(t)):
        raise InputError("Localizer", f"{t!r:.40} is no time", "give seconds, as a finite number")
    return float(t)


def _vector(what: str, values: Sequence[float]) -> list[float]:
    try:
        x, y, z = map(float, values)
    except (TypeError, ValueError):
        raise InputError("Localizer", f"{what} should be three numbers, not {values!r:.60}") from None
    return [x, y, z]
