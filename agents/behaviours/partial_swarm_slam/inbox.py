"""Sorts out which robots' messages are of this mission, and where the places in them lie in this robot's own grid.

A robot packs places as offsets from its first goal, along the axes of its grid, for a whole mission. Under the topic
`goal` it says how those lie in its present frame, so after a merge nothing has to be sent again. Under
`again` it says that it has been sent on a new mission, and that all it wrote before is void.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from covey.agents.behaviours.frames import Transform, facing
from covey.agents.behaviours.interface import Message, Robot
from covey.fusion.kernels.arrays import Array
from covey.fusion.mapping.submaps import COMMON_FRAME

PAUSE = 1.0  # s of silence between two missions, so that the ages of messages tell them apart


@dataclass
class _Sender:
    newest: dict[str, tuple[float, Message]] = field(default_factory=dict)
    """Under each topic, the message and when it was written. Anti-entropy bounds how many there are."""
    unread: list[tuple[float, Message]] = field(default_factory=list)
    void_until: float = -math.inf
    placing: Transform | None = None
    """From its offsets to the grid. It is None while its messages are of no use."""


class Inbox:
    """Keeps every life's newest messages, for they must be read again when a frame or a goal changes."""

    def __init__(self) -> None:
        self._senders: dict[tuple[str, int], _Sender] = {}
        self._to_grid: dict[str, Transform] = {}
        self._goal, self._radius = np.zeros(2), 0.0
        self._to_place: set[tuple[str, int]] = set()
        self._is_void = False

    def add(self, robot: Robot) -> None:
        for message in robot.messages:
            origin, entry = (message.source, message.life), (robot.t - message.age, message)
            if origin not in self._senders or message.topic == "goal":
                self._to_place.add(origin)
            sender = self._senders.setdefault(origin, _Sender())
            if message.topic == "again":
                sender.void_until = entry[0] + PAUSE / 2
                sender.newest = {topic: one for topic, one in sender.newest.items() if one[0] > sender.void_until}
                self._is_void |= sender.placing is not None
                sender.placing = None
                self._to_place.add(origin)
            if entry[0] <= sender.void_until:
                continue
            sender.newest[message.topic] = entry
            if sender.placing:
                sender.unread.append(entry)

    def begin_again(self, robot: Robot) -> None:
        """Tell the others that a new mission begins, and forget how their messages lay in the old grid."""
        robot.send("again", None)
        self._to_grid.clear()
        for sender in self._senders.values():
            sender.placing = None

    def orient(self, frame: str, to_grid: Transform, goal: Array, radius: float) -> None:
        """Note the robot's present frame, and its goal in the grid. A goal within `radius` of it is the same goal."""
        self._to_grid[frame], self._goal, self._radius = to_grid, goal, radius
        self._to_place = set(self._senders)

    def place_senders(self) -> bool:
        """Tell whether something that has been read no longer holds. Then `read` gives everything again."""
        is_void, self._is_void = self._is_void, False
        for origin in self._to_place:
            sender = self._senders[origin]
            before, after = sender.placing, self._placing(sender)
            if not (before and after and np.allclose(np.vstack(before), np.vstack(after), rtol=0, atol=1e-6)):
                is_void |= before is not None
                sender.placing, sender.unread = after, list(sender.newest.values())
        self._to_place.clear()
        for sender in self._senders.values() if is_void else ():
            sender.unread = list(sender.newest.values())
        return is_void

    def read(self) -> Iterator[tuple[float, Message, Transform]]:
        """Yield each new message of this mission, with when it was written and the transform for its places."""
        for sender in self._senders.values():
            unread, sender.unread = sender.unread, []
            if sender.placing:
                yield from ((t, message, sender.placing) for t, message in unread)

    def _placing(self, sender: _Sender) -> Transform | None:
        if "goal" not in sender.newest:  # the first release does not say, and knows no other frame
            if (to_grid := self._to_grid.get(COMMON_FRAME)) is None or sender.void_until > -math.inf:
                return None
            return Transform(to_grid.rotation, np.append(self._goal, 0.0))
        try:
            frame, *numbers = sender.newest["goal"][1].value
            goal_x, goal_y, x, y, angle = map(float, numbers)
            if (to_grid := self._to_grid.get(frame)) is None:  # it has merged before this robot, or they have not met
                return sender.placing
            if math.isfinite(x + y) and math.dist(to_grid.apply((goal_x, goal_y)), self._goal) <= self._radius:
                return Transform.of_pose((x, y, 0.0), facing(angle)).then(to_grid)
        except (ValueError, TypeError):  # a behaviour of another kind uses the same topic
            pass
        return None
