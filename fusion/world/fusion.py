"""The public face of the fusion. docs/fusion.md describes it."""

from collections import Counter

from covey.fusion.world import suspicion
from covey.fusion.world.beliefs import Belief
from covey.fusion.world.ledger import MAX_ENTITIES, TOLERANCE, Ledger
from covey.fusion.world.update import BadUpdate, Update


class Fusion:
    """Fuses many sources' estimates of positions, and rejects those that the majority contradicts.

    It is a CRDT: two that were given the same updates, in any order and however often, agree bit for bit.
    """

    def __init__(self, tolerance: float = TOLERANCE, most_entities: int = MAX_ENTITIES) -> None:
        """`tolerance` is the standard deviation, in metres, of a bias that an honest source may have beyond what it
        claims. `most_entities` is the limit for each source."""
        if not 0 <= tolerance <= 1e6:
            raise ValueError("the tolerance should be from 0 to 1e6 m")
        self._ledger = Ledger(float(tolerance), most_entities)
        self.refused: Counter[str] = Counter()
        """How many updates were refused, by reason: `malformed`, `not_finite`, `not_psd` or `over_limit`."""

    def add(self, update: Update) -> bool:
        """Add an update, and return whether it is valid. One that is not is only counted, in `refused`."""
        try:
            self._ledger.add(update)
        except BadUpdate as refusal:
            self.refused[refusal.args[0]] += 1
            return False
        return True

    def updates(self) -> list[Update]:
        """Return all the updates that are held. Adding them to another Fusion merges this one into it."""
        return [update for entity in self.entities() for update in self._ledger.updates(entity)]

    def entities(self) -> list[str]:
        return self._ledger.entities()

    def belief(self, entity: str) -> Belief | None:
        """Return the fused estimate, or None if the entity is unknown or some direction has no information yet."""
        return self._ledger.belief(entity)

    def flagged(self) -> list[str]:
        """Return the sources whose newest updates are mostly quarantined."""
        return suspicion.flagged(self._ledger.consensus_sets())
