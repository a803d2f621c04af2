"""What a node tells its neighbours of its own ambiguity."""

from enum import IntEnum


class Fixity(IntEnum):
    """How far others may lean on a node's position. The numbers are part of the wire format."""

    FIXED = 0
    """One pose fits. It is a reference."""
    BOUNDED = 1
    """A stated start or an earlier fix bounds its error. Others' filters use it, but it resolves no ambiguity."""
    FREE = 2
    """It may be anywhere that its ranges allow, and nobody uses it."""
