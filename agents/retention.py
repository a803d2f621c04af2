"""Which records of a node's dead lives are kept: all that can still change a world model or a map."""

import contextlib

from covey.agents.behaviours.lives import unpack_life
from covey.agents.topics import Topic
from covey.agents.world import records
from covey.agents.world.records import TileBits
from covey.bus.archive import Standing, keep_all
from covey.bus.envelope import Refused
from covey.bus.journal import Record
from covey.fusion.world.cells import SIDE
from covey.fusion.world.ledger import MAX_OF_SOURCE
from covey.fusion.world.update import Update

LIVES_KEPT = 4  # of a record that a later life's replaces


def standing_of(record: Record) -> Standing:
    (_, life), key, version, _, body = record
    with contextlib.suppress(Refused):  # an anchor holds a behaviour's records unread
        if key[0] == Topic.BEHAVIOUR:
            return Standing(key, (version, life), LIVES_KEPT)
        if key[0] == Topic.LIFE:  # lives that were too short to learn their past must not push it out
            return Standing((key, unpack_life(record).knows_past), (version, life), LIVES_KEPT)
        if content := records.decode(record.origin, key, version, body):
            frame, generation, name, value = content
            if isinstance(value, Update):  # just those that the ledger keeps
                return Standing((key[0], frame, name), value.recency, MAX_OF_SOURCE)
            if isinstance(value, TileBits):
                bits = value.searched << SIDE**2 | value.blocked
                return Standing((key, frame, value.cell), (version, life), 0, bits)
            return Standing(key, (generation, life, version), 1 if key[0] == Topic.POSE else LIVES_KEPT)
    return keep_all(record)
