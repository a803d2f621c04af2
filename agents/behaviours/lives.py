"""Which lives belong to this mission, and what a robot's earlier life has left for it.

Records outlive their writers: an anchor that stays on holds those of last week. So each life that takes part writes one
*life record*, and writes it again when it hears of a new life. That shows the newcomer that it is still running.

Another life belongs to this mission if it has run at some time since
- this robot was last started afresh; or
- the first robot with the same behaviour and options was, with one of them running ever since.

Robots with other options therefore talk as long as they run together, and one that starts late hears from the dead.
"""

import json
import math
import zlib
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgpack
import numpy as np

from covey.agents.behaviours.frames import UNMOVED, FrameChange, Transform
from covey.agents.behaviours.packing import pack_remembered
from covey.agents.settings import NodeSettings
from covey.bus.envelope import Refused
from covey.bus.journal import Record
from covey.bus.records_message import Origin
from covey.fusion.mapping.submaps import COMMON_FRAME, frame_of

ANSWER_PERIOD = 1.0  # s between two life records, unless what is remembered has changed
SETTLING = 1.0  # s without news of its earlier lives, after which the newest of them is taken to be the last
MAX_LIVES = 8  # that are known of one robot; an archive keeps the life records of no more
GRACE = 5.0  # s, after which a neighbour with no life record is taken to run a covey that writes none


class LifeRecord(NamedTuple):
    """Its times are on this node's clock. On the wire they are ages."""

    written: float
    briefing: int
    """A checksum of the behaviour's name and options."""
    began: float
    """When its robot was last started afresh."""
    team_began: float
    knows_past: bool
    """False in a restarted life that has not yet heard of the one before. The rest then says nothing."""
    stated: tuple[str, Transform] | None
    """A frame, and the transform to it from the frame of the stated coordinates."""
    remembered: bytes


def unpack_life(record: Record) -> LifeRecord:
    """Raise Refused for a bad one. Items past the known ones are ignored, so that a later version can add some."""
    try:
        briefing, age, team_age, knows_past, frame, numbers, remembered = msgpack.unpackb(record.body)[:7]
        rows = np.array(numbers or [0.0] * 12, float).reshape(4, 3)
        if not (type(briefing) is int and 0 <= age <= team_age < math.inf and np.isfinite(rows).all()):
            raise ValueError
        msgpack.unpackb(remembered)
    except (ValueError, TypeError, KeyError, OverflowError, msgpack.UnpackException):
        raise Refused("records_malformed") from None
    stated = (str(frame), Transform(rows[:3], rows[3]) if numbers else UNMOVED) if frame else None
    t = record.written
    return LifeRecord(t, briefing, t - age, t - team_age, bool(knows_past), stated, remembered)


def _briefing_of(settings: NodeSettings) -> int:
    # A file's path differs from robot to robot, and its class's name does not.
    told = (settings.behaviour or "").rpartition(":")[2], settings.options
    return zlib.crc32(json.dumps(told, sort_keys=True).encode())


@dataclass
class _Other:
    last_wrote: float = -math.inf
    record: LifeRecord | None = None


class Lives:
    """Keeps this life's record and reads the others'. It knows of the last MAX_LIVES lives of each robot."""

    def __init__(self, settings: NodeSettings, life: int, now: float) -> None:
        self._origin, self._born, self._follows_crash = (settings.name, life), now, settings.restarted
        self._briefing = _briefing_of(settings)
        self._began = self._team_began = now
        self._others: dict[Origin, _Other] = {}

        self.restarted = settings.restarted
        """Whether this life goes on with the mission of one that was killed or crashed."""
        self._earlier: LifeRecord | None = None
        self._recall_at, self._knows_past = math.inf, not settings.restarted
        self._remembered, self._has_remembered = msgpack.packb(None), False
        self.from_stated: dict[str, Transform] = {}
        """For each frame that it can relate to the stated coordinates, the transform into it. The newest is last."""
        self._stated_in_world = bool(settings.anchors)
        if settings.is_placed or not settings.restarted:
            self.from_stated[COMMON_FRAME if settings.is_placed else frame_of(self._origin)] = UNMOVED
        # With no anchors, a later life needs the record to know its frame. Otherwise silent robots cost no traffic.
        self._due, self._written = math.inf if settings.anchors else now, -math.inf

    @property
    def remembered(self) -> Any:
        return msgpack.unpackb(self._remembered)

    def remember(self, value: Any) -> None:
        packed = pack_remembered(value)
        if packed != self._remembered or not self._has_remembered:
            self._remembered, self._due = packed, -math.inf
        self._has_remembered = self._knows_past = True

    def brief(self, settings: NodeSettings) -> None:
        """Note new options, so that a life that follows with the same goes on from here."""
        if (briefing := _briefing_of(settings)) != self._briefing:
            self._briefing, self._due = briefing, -math.inf

    def change_frame(self, change: FrameChange) -> None:
        if not self._stated_in_world and change.old in self.from_stated and change.new not in self.from_stated:
            self.from_stated[change.new] = self.from_stated[change.old].then(change.transform)
            self._due = -math.inf

    def hear(self, now: float, record: Record, life: LifeRecord | None) -> None:
        """Note any record of a behaviour, this life's own too. `life` is its content if it is a life record."""
        if record.origin not in self._others:
            self._others[record.origin] = _Other()
            self._due = min(self._due, self._written + ANSWER_PERIOD)
        other = self._others[record.origin]
        other.last_wrote, other.record = max(other.last_wrote, record.written), life or other.record
        is_earlier = record.origin[0] == self._origin[0] and record.origin != self._origin
        if life and is_earlier and life.knows_past and self._follows_crash:
            self._earlier = life if not self._earlier or life.written >= self._earlier.written else self._earlier
            self._recall_at = now + SETTLING

    def review(self, now: float) -> None:
        """Take up what the last life left, and move the mission's beginning back to that of the team."""
        if self._earlier and now >= self._recall_at:
            self._recall(self._earlier)
        for other in self._others.values():
            if (life := other.record) and life.briefing == self._briefing and other.last_wrote >= self._team_began:
                self._team_began = min(self._team_began, life.team_began)

    def belongs(self, origin: Origin, now: float, neighbours: Collection[str]) -> bool:
        """Tell whether a life that has been heard of is known to be of this mission."""
        other = self._others[origin]
        if other.last_wrote >= self._began:
            return True
        if other.record:
            return other.record.briefing == self._briefing and other.last_wrote >= self._team_began
        writes_none = origin[0] in neighbours and not any(
            one.record for (name, _), one in self._others.items() if name == origin[0]
        )
        return writes_none and now - self._born > GRACE

    def forget_oldest(self) -> list[Origin]:
        """Forget each robot's lives beyond MAX_LIVES, and return them."""
        later: Counter[str] = Counter()
        forgotten = []
        for origin in sorted(self._others, key=lambda origin: -self._others[origin].last_wrote):
            later[origin[0]] += 1
            if later[origin[0]] > MAX_LIVES:
                del self._others[origin]
                forgotten.append(origin)
        return forgotten

    def due(self, now: float) -> bytes | None:
        """Return the body of this life's record, if it is time to write it."""
        if now < self._due:
            return None
        self._due, self._written = math.inf, now
        frame, transform = next(reversed(self.from_stated.items()), (None, UNMOVED))
        numbers = None if transform is UNMOVED else np.vstack(transform).ravel().tolist()
        ages = now - self._began, now - self._team_began
        return bytes(msgpack.packb((self._briefing, *ages, self._knows_past, frame, numbers, self._remembered)))

    def _recall(self, earlier: LifeRecord) -> None:
        self._recall_at, self._knows_past, self._due = math.inf, True, -math.inf
        self.restarted = earlier.briefing == self._briefing
        if not self._has_remembered:
            self._remembered = earlier.remembered if self.restarted else msgpack.packb(None)
        if self.restarted:
            self._began = min(self._began, earlier.began)
            self._team_began = min(self._team_began, earlier.team_began)
            if earlier.stated:
                self.from_stated.setdefault(*earlier.stated)
