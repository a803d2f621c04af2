"""The newest updates of every source. Adding is commutative, associative and idempotent."""

from functools import lru_cache

from covey.fusion.world import suspicion
from covey.fusion.world.beliefs import Belief, ConsensusSet, find_consensus
from covey.fusion.world.update import BadUpdate, Update

TOLERANCE = 0.05  # m
MAX_ENTITIES = 1024  # of one source
MAX_SOURCES = 4096
MAX_PER_ENTITY = 4096  # updates
SEGMENTS = 3
MAX_OF_SOURCE = 2 * SEGMENTS  # updates of one entity. The oldest give way, or each restart would add to them

_find_consensus = lru_cache(maxsize=256)(find_consensus)  # on virtual time, all the nodes hold the same objects


class Ledger:
    """A state-based CRDT that keeps the newest update of each entity, source, life and segment."""

    def __init__(self, tolerance: float = TOLERANCE, most_entities: int = MAX_ENTITIES) -> None:
        self._tolerance, self._most_entities = tolerance, most_entities
        self._updates: dict[str, dict[tuple[str, int, int], Update]] = {}
        self._entities_of: dict[str, set[str]] = {}
        self._consensus_sets: dict[str, ConsensusSet] = {}
        self._suspects: set[Update] | None = None

    def add(self, update: Update) -> None:
        """Keep the update if it is the newest. Raises BadUpdate for a bad one, and then nothing has changed."""
        rank, source, entity = _rank(update), update.source, update.entity
        known, held = self._entities_of.get(source, set()), self._updates.get(entity, {})
        old = held.get(key := (source, update.life, update.segment))
        if old is None and (
            not 0 <= update.segment < SEGMENTS
            or len(held) >= MAX_PER_ENTITY
            or (entity not in known and len(known) >= self._most_entities)
            or (not known and len(self._entities_of) >= MAX_SOURCES)
        ):
            raise BadUpdate("over_limit")
        if old is None or rank > _rank(old):
            held[key] = update
            if old is None and len(own := [other for other in held if other[0] == source]) > MAX_OF_SOURCE:
                del held[min(own, key=lambda other: held[other].recency)]
            known.add(entity)
            self._updates[entity], self._entities_of[source] = held, known
            self._consensus_sets.pop(entity, None)
            self._suspects = None

    def entities(self) -> list[str]:
        return sorted(self._updates)

    def updates(self, entity: str) -> tuple[Update, ...]:
        """Return an entity's updates in sorted order, for a sum of floats depends on the order."""
        held = self._updates.get(entity, {})
        return tuple(held[key] for key in sorted(held))

    def consensus_sets(self) -> list[ConsensusSet]:
        """Return every entity's consensus set, with a vote for every source."""
        for entity in self._updates.keys() - self._consensus_sets.keys():
            self._consensus_sets[entity] = _find_consensus(self.updates(entity), self._tolerance)
        return list(self._consensus_sets.values())

    def belief(self, entity: str) -> Belief | None:
        """Return the belief from a second round of consensus, in which suspect updates have no vote."""
        if entity not in self._updates:
            return None
        if self._suspects is None:
            self._suspects = suspicion.suspects(self.consensus_sets())
        updates = self.updates(entity)
        if self._suspects.isdisjoint(updates):
            return self._consensus_sets[entity].belief()
        return find_consensus(updates, self._tolerance, self._suspects).belief()


def _rank(update: Update) -> tuple[int, int, int, int, bytes, int, bool]:
    """Order updates by recency, then by content, so that all replicas keep the same of two with one sequence."""
    return *update.recency, update.term, update.observations, bool(update.tentative)
