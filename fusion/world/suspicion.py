"""Fault detection: from each entity's consensus set to the sources that cannot be trusted, and since when.

One quarantine proves little: the thing may have been moved. So a source is flagged while most of its newest updates are
quarantined, and earns its trust back with good ones. What it said during such an interval stays *suspect*.
"""

from collections.abc import Sequence

from covey.fusion.world.beliefs import ConsensusSet
from covey.fusion.world.update import Update

WINDOW = 5  # of a source's updates that could be judged
STRIKES = 3

Recency = tuple[int, ...]


def flagged(consensus_sets: Sequence[ConsensusSet]) -> list[str]:
    """Return the sources with at least STRIKES of their last WINDOW judged updates quarantined."""
    records = _records(consensus_sets)
    return sorted(source for source in records if sum(bad for _, bad in records[source][-WINDOW:]) >= STRIKES)


def suspects(consensus_sets: Sequence[ConsensusSet]) -> set[Update]:
    """Return the updates that were made while their source was failing."""
    intervals = {source: _bad_intervals(record) for source, record in _records(consensus_sets).items()}
    return {
        update
        for consensus in consensus_sets
        for update in consensus.agreed + consensus.quarantined
        for first, last in intervals.get(update.source, ())
        if first <= update.recency and (last is None or update.recency <= last)
    }


def _records(consensus_sets: Sequence[ConsensusSet]) -> dict[str, list[tuple[Recency, bool]]]:
    """Return, for each source that was ever quarantined, its judged updates in order, and which were quarantined."""
    # Without a quorum, a few who err alike could accuse an honest robot that they happen to be alone with.
    quorum = max(2, max((consensus.voters for consensus in consensus_sets), default=0) // 3 + 1)
    decisive = [consensus for consensus in consensus_sets if consensus.has_majority and consensus.votes >= quorum]
    records: dict[str, list[tuple[Recency, bool]]] = {}
    for consensus in decisive:
        for update in consensus.quarantined:
            if not update.tentative:
                records.setdefault(update.source, []).append((update.recency, True))
    for consensus in decisive if records else ():
        for update in consensus.agreed:
            if update.source in records:
                records[update.source].append((update.recency, False))
    return {source: sorted(record) for source, record in records.items()}


def _bad_intervals(record: list[tuple[Recency, bool]]) -> list[tuple[Recency, Recency | None]]:
    """Return the first and last quarantine of each bad window. An interval is open where the record ends."""
    intervals: list[tuple[Recency, Recency | None]] = []
    for end in range(1, len(record) + 1):
        strikes = [recency for recency, bad in record[max(end - WINDOW, 0) : end] if bad]
        if len(strikes) >= STRIKES:
            first = () if strikes[0] == record[0][0] else strikes[0]
            intervals.append((first, None if strikes[-1] == record[-1][0] else strikes[-1]))
    return intervals
