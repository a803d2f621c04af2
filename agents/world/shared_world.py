"""The world as this node knows it: a function of the records that it holds, its own among them."""

import math
from collections import deque
from typing import NamedTuple

from covey.agents.settings import WorldModel
from covey.agents.world import records
from covey.agents.world.records import RobotPose, TileBits
from covey.bus.envelope import Refused
from covey.bus.journal import Record
from covey.fusion.world import suspicion
from covey.fusion.world.beliefs import Belief
from covey.fusion.world.cells import Cells
from covey.fusion.world.ledger import Ledger
from covey.fusion.world.targets import Claim, Miss, TargetClaims
from covey.fusion.world.tracks import Track
from covey.fusion.world.update import BadUpdate, Update

REVIEW_PERIOD = 0.95  # s between looks at whom to flag
MAX_FLAG_INTERVALS = 256  # of flags that have been lifted; the oldest are forgotten


class LastPose(NamedTuple):
    t: float
    frame: str
    pose: RobotPose


class FlagInterval(NamedTuple):
    source: str
    start: float
    end: float


class SharedWorld:
    """Merges every node's records into landmarks, targets, cells, robots' poses and flagged sources."""

    def __init__(self, settings: WorldModel, frame: str, now: float) -> None:
        self.settings, self.frame = settings, frame
        self.landmarks, self.targets, self.cells = Ledger(settings.tolerance), TargetClaims(settings.tolerance), Cells()
        self.robots: dict[str, LastPose] = {}
        self.flagged: dict[str, float] = {}
        """Each flagged source, with the time at which this node flagged it."""
        self.lifted: deque[FlagInterval] = deque(maxlen=MAX_FLAG_INTERVALS)
        self.landmarks_changed = -math.inf
        self._reviewed = now

    def admit(self, now: float, record: Record) -> None:
        """Merge one record. Raises Refused for a bad one, and then nothing has changed."""
        origin, key, version, written, body = record
        if (content := records.decode(origin, key, version, body)) is None:
            return
        (frame, generation, name, value), (source, life) = content, origin
        try:
            if isinstance(value, RobotPose):
                if source not in self.robots or written > self.robots[source].t:
                    self.robots[source] = LastPose(written, frame, value)
            elif frame != self.frame:
                return
            elif isinstance(value, Update):
                self.landmarks.add(value)
                self.landmarks_changed = now
            elif isinstance(value, Track):
                self.targets.add(source, name, Claim(value._replace(t=written + value.t), (generation, life, version)))
            elif isinstance(value, Miss):
                self.targets.add(source, name, value._replace(t=written + value.t))
            elif isinstance(value, TileBits) and math.isclose(value.cell, self.settings.cell, rel_tol=1e-6):
                self.cells.add(source, value.tile, value.searched, value.blocked)
        except BadUpdate as refusal:
            raise Refused(f"records_{refusal.args[0]}") from None

    def beliefs(self) -> dict[str, Belief]:
        return {name: belief for name in self.landmarks.entities() if (belief := self.landmarks.belief(name))}

    def review(self, now: float) -> None:
        """Update which sources are flagged, at most once in REVIEW_PERIOD."""
        if now - self._reviewed < REVIEW_PERIOD:
            return
        self._reviewed, flagged = (
            now,
            suspicion.flagged([*self.landmarks.consensus_sets(), *self.targets.consensus_sets()]),
        )
        self.lifted += [
            FlagInterval(source, since, now) for source, since in self.flagged.items() if source not in flagged
        ]
        self.flagged = {source: self.flagged.get(source, now) for source in flagged}
