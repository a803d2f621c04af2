"""The filter's life cycle, as a state machine. Its phase decides the status, unless the pose is ambiguous."""

from enum import StrEnum, auto

from covey.fusion.filter.state import Status

DEAD_RECKONING_AFTER = 3.0  # s with no fix


class Phase(StrEnum):
    UNPLACED = auto()
    """No start was stated, and no peer has been heard."""
    SEARCHING = auto()
    """It looks for its pose about the first peers that it heard."""
    CONFIRMING = auto()
    """It refines a stated start, or a pose to which it was moved."""
    UNCONFIRMED = auto()
    """It dead-reckons from a stated start that measurements have not yet confirmed."""
    TRACKING = auto()
    DEAD_RECKONING = auto()
    RELOCALISING = auto()


class Event(StrEnum):
    PLACED = auto()
    """The first ranges have said roughly where to search."""
    FIX = auto()
    """A measurement of the position has passed the gate."""
    SILENCE = auto()
    """There has been no fix for DEAD_RECKONING_AFTER."""
    CONVERGED = auto()
    """The posterior is narrow enough to be linearised, and the direction of travel is known."""
    CONTRADICTED = auto()
    """The measurements agree with each other against the estimate, or it has drifted too far to use them."""
    MOVED = auto()
    """The estimate has been put at a pose that was found by other means."""


TRANSITIONS: dict[tuple[Phase, Event], Phase] = {
    (Phase.UNPLACED, Event.PLACED): Phase.SEARCHING,
    (Phase.SEARCHING, Event.CONVERGED): Phase.TRACKING,
    (Phase.CONFIRMING, Event.CONVERGED): Phase.TRACKING,
    (Phase.CONFIRMING, Event.SILENCE): Phase.UNCONFIRMED,
    (Phase.UNCONFIRMED, Event.FIX): Phase.CONFIRMING,
    (Phase.TRACKING, Event.SILENCE): Phase.DEAD_RECKONING,
    (Phase.TRACKING, Event.CONTRADICTED): Phase.RELOCALISING,
    (Phase.DEAD_RECKONING, Event.FIX): Phase.TRACKING,
    (Phase.DEAD_RECKONING, Event.CONTRADICTED): Phase.RELOCALISING,
    (Phase.RELOCALISING, Event.CONVERGED): Phase.TRACKING,
    **{(phase, Event.MOVED): Phase.CONFIRMING for phase in Phase if phase is not Phase.RELOCALISING},
}
"""An event that is not listed for a phase leaves that phase as it is."""

STATUS = {
    Phase.UNPLACED: Status.STARTING,
    Phase.SEARCHING: Status.STARTING,
    Phase.CONFIRMING: Status.STARTING,
    Phase.UNCONFIRMED: Status.DEAD_RECKONING,
    Phase.TRACKING: Status.TRACKING,
    Phase.DEAD_RECKONING: Status.DEAD_RECKONING,
    Phase.RELOCALISING: Status.LOST,
}


class LifeCycle:
    """Holds the phase, and the timers and counts that the transitions depend on."""

    def __init__(self, has_start: bool) -> None:
        self.phase = Phase.CONFIRMING if has_start else Phase.UNPLACED
        self.since_fix = 0.0
        self.relocalisations = 0

    @property
    def status(self) -> Status:
        return STATUS[self.phase]

    @property
    def is_searching(self) -> bool:
        """Whether the posterior has yet to converge, since the start or since the last contradiction."""
        return self.phase is not Phase.TRACKING and self.phase is not Phase.DEAD_RECKONING

    def advance(self, dt: float) -> None:
        """Let time pass, which raises SILENCE if there has been no fix for long."""
        self.since_fix += dt
        if self.since_fix > DEAD_RECKONING_AFTER:
            self.handle(Event.SILENCE)

    def handle(self, event: Event) -> None:
        if event is Event.FIX or event is Event.MOVED:
            self.since_fix = 0.0
        elif event is Event.CONTRADICTED:
            self.relocalisations += 1
        self.phase = TRANSITIONS.get((self.phase, event), self.phase)
