"""From the hearings of single entities to the sources that cannot be trusted, and since when.

One quarantine proves little: the thing may have been moved. So a source is flagged while most of its newest updates are
quarantined, and earns its trust back with good ones. What it said during such a spell stays *suspect*.
"""

from collections.abc import Sequence

from covey.fusion.world.beliefs import ConsensusSet
from covey.fusion.world.update import Update

WINDOW = 5  # of a source's updates that could be judged
STRIKES = 3

Recency = tuple[int, ...]


def flagged(hearings: Sequence[ConsensusSet]) -> list[str]:
    records = _records(hearings)
    return sorted(source for source in records if sum(bad for _, bad in records[source][-WINDOW:]) >= STRIKES)


def suspects(hearings: Sequence[ConsensusSet]) -> set[Update]:
    spells = {source: _spells(record) for source, record in _records(hearings).items()}
    return {
        update
        for hearing in hearings
        for update in hearing.agreed + hearing.quarantined
        for first, last in spells.get(update.source, ())
        if first <= update.recency and (last is None or update.recency <= last)
    }


def _records(hearings: Sequence[ConsensusSet]) -> dict[str, list[tuple[Recency, bool]]]:
    """For each source with a quarantine against it: its judged updates from old to new, and which were quarantined."""
    # Without a quorum, a few who err alike could accuse an honest robot that they happen to be alone with.
    quorum = max(2, max((hearing.voters for hearing in hearings), default=0) // 3 + 1)
    decisive = [hearing for hearing in hearings if hearing.has_majority and hearing.votes >= quorum]
    records: dict[str, list[tuple[Recency, bool]]] = {}
    for hearing in decisive:
        for update in hearing.quarantined:
            if not update.tentative:
                records.setdefault(update.source, []).append((update.recency, True))
    for hearing in decisive if records else ():
        for update in hearing.agreed:
            if update.source in records:
                records[update.source].append((update.recency, False))
    return {source: sorted(record) for source, record in records.items()}


def _spells(record: list[tuple[Recency, bool]]) -> list[tuple[Recency, Recency | None]]:
    """From the first to the last quarantine of each bad window. A spell is open where the record ends."""
    spells: list[tuple[Recency, Recency | None]] = []
    for end in range(1, len(record) + 1):
        strikes = [recency for recency, bad in record[max(end - WINDOW, 0) : end] if bad]
        if len(strikes) >= STRIKES:
            first = () if strikes[0] == record[0][0] else strikes[0]
            spells.append((first, None if strikes[-1] == record[-1][0] else strikes[-1]))
    return spells
