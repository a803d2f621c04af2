"""The safety check, which every drive command passes before it leaves a node. docs/safety.md lists its rules."""

import math
from collections import Counter
from enum import StrEnum

from covey.agents.behaviours.interface import is_settled
from covey.agents.events import STOP, Drive
from covey.agents.settings import NodeSettings
from covey.fusion.filter.state import Estimate, Status
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.sensors.samples import Command

BLIND = 0.7  # s without a scan; the slowest lidar turns twice a second
MAX_SIGMA = 1.0  # m, unless the settings give another
ECHO_ALLOWANCE = 0.5  # s, beyond `command_timeout`, in which a drive command must have come back


class StopReason(StrEnum):
    """Why a robot is told to stand. The first that applies is given."""

    OPERATOR = "operator"
    LOST = "lost"
    BLIND = "blind"
    FAILED = "failed"
    STARTING = "starting"
    AMBIGUOUS = "ambiguous"
    UNCERTAIN = "uncertain"
    NO_ECHO = "no_echo"


EXPLANATIONS = {
    StopReason.OPERATOR: "the operator had stopped it; covey resume lets it go on",
    StopReason.LOST: "it was lost",
    StopReason.BLIND: "its lidar gave no valid scan of the way ahead",
    StopReason.FAILED: "its behaviour had failed",
    StopReason.STARTING: "it had not yet found its place; check that it can range to the anchors",
    StopReason.AMBIGUOUS: "its ranges fitted more than one place; check that it can range to enough anchors",
    StopReason.UNCERTAIN: "its position was less certain than safety.max_sigma; check that it can range to the anchors",
    StopReason.NO_ECHO: "its drive commands did not come back; send the node every command that the wheels get",
}


class SafetyCheck:
    """Limits a command's speed and turn rate, or replaces it with a stop and says why.

    It counts each stop as `stops_REASON`, and each limited command as `drives_limited`.
    """

    def __init__(self, settings: NodeSettings, counters: Counter[str], frame: str = COMMON_FRAME) -> None:
        self._settings, self._counters, self._frame = settings, counters, frame
        self._last_sight = -math.inf if settings.has_lidar else math.inf
        self._echoed: Command | Drive = STOP
        self._unanswered_since = math.inf
        self._accepted_sigma = math.inf
        self.held = False
        """Whether the operator has stopped it."""
        self.reason: StopReason | None = None
        """Why the robot was stopped at the last step, if it was."""

    def scanned(self, t: float) -> None:
        """Note a scan that held a valid beam."""
        self._last_sight = max(self._last_sight, t)

    def echoed(self, command: Command) -> None:
        """Note a command that the wheels got."""
        self._echoed, self._unanswered_since = command, math.inf

    def frame_changed(self, frame: str) -> None:
        """The uncertainty in another frame is no rise over that in the last."""
        self._frame, self._accepted_sigma = frame, math.inf

    def check(
        self,
        t: float,
        estimate: Estimate,
        wanted: Drive | None,
        failed: bool = False,
        way_seen: bool = True,
        probing: bool = False,
    ) -> Drive | None:
        """Return what the robot is to be told, if anything.

        `wanted` is None for a robot that something else steers. Such a robot is stopped only by the operator, or
        when it is lost or blind, for its driver may have to move it before it can know its pose. For the same reason
        a command of the probe's, which keeps clear by ranges and needs no pose, passes while the pose is not known.
        """
        self.reason = self._reason_to_stop(t, estimate, wanted is not None, failed, way_seen, probing)
        if self.reason:
            self._counters[f"stops_{self.reason}"] += 1
            return STOP
        if wanted is None:
            return None
        drive = self._limited(wanted)
        if self._awaits_echo(drive):
            self._unanswered_since = min(self._unanswered_since, t)
        return drive

    def _reason_to_stop(
        self, t: float, estimate: Estimate, steers: bool, failed: bool, way_seen: bool, probing: bool
    ) -> StopReason | None:
        if self.held:
            return StopReason.OPERATOR
        if estimate.status is Status.LOST:
            return StopReason.LOST
        if t - self._last_sight > BLIND or not way_seen:
            return StopReason.BLIND
        if not steers:
            return None
        if failed:
            return StopReason.FAILED
        if not is_settled(estimate.status, self._frame) and not probing:
            return StopReason(estimate.status)
        if not self._is_certain(estimate) and not probing:
            return StopReason.UNCERTAIN
        if t - self._unanswered_since > (self._settings.command_timeout or 0.5) + ECHO_ALLOWANCE:
            return StopReason.NO_ECHO
        return None

    def _is_certain(self, estimate: Estimate) -> bool:
        """Return whether the position is certain enough to steer by.

        With no anchors a robot dead-reckons on purpose, and its uncertainty grows without end. It is then stopped only
        by a sudden rise, which a gap in its samples causes, and until that has been undone.
        """
        settings = self._settings
        sigma = math.sqrt(estimate.covariance.diagonal()[: 2 if settings.on_ground else 3].sum())
        if (settings.anchors and self._frame == COMMON_FRAME) or settings.safety.max_sigma:
            return sigma <= (settings.safety.max_sigma or MAX_SIGMA)
        if not sigma <= self._accepted_sigma + MAX_SIGMA:
            return False
        self._accepted_sigma = sigma
        return True

    def _limited(self, drive: Drive) -> Drive:
        """Scale the velocity and the turn rate alike, so that the robot keeps to the arc that was planned."""
        limits = self._settings.safety.max_speed, self._settings.safety.max_turn_rate
        sizes = math.hypot(*drive.v), math.hypot(*drive.w)
        scale = min(
            (limit / size for limit, size in zip(limits, sizes, strict=True) if limit is not None and size > limit),
            default=1.0,
        )
        if scale == 1.0:
            return drive
        self._counters["drives_limited"] += 1
        return Drive([scale * part for part in drive.v], [scale * part for part in drive.w])

    def _awaits_echo(self, drive: Drive) -> bool:
        """Where a command holds until the next, one that is in force already need not come back again."""
        parts, echoed = [*drive.v, *drive.w], [*self._echoed.v, *self._echoed.w]
        return any(parts) and not (self._settings.command_timeout is None and math.dist(parts, echoed) < 1e-3)
