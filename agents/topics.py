"""The one table of what nodes tell each other. docs/wire.md defines each entry, and a number is never used again."""

from enum import IntEnum


class Kind(IntEnum):
    """What an envelope holds."""

    NAVIGATION = 1
    """A node's position belief and ranges. It is perishable: one hop, and the newest wins."""
    RECORDS = 2
    """Records of any topic, and the digests that ask for them. They must arrive, over any number of hops."""
    ESTIMATOR = 3
    """A value from a user's own estimator. It is perishable too."""


class Topic(IntEnum):
    """What a record holds. It is the first byte of the record's key."""

    POSE = 0
    LANDMARK = 1
    TRACK = 2
    MISS = 3
    TILE = 4
    SUBMAP = 16
    BEHAVIOUR = 32
    LIFE = 33


WORLD_TOPICS = frozenset({Topic.POSE, Topic.LANDMARK, Topic.TRACK, Topic.MISS, Topic.TILE})
"""The topics of the shared world model."""
