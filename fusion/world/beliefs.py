"""From the updates of one entity to what is believed of it."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from covey.fusion.kernels.arrays import Array
from covey.fusion.world.consensus import fuse, largest_agreement
from covey.fusion.world.update import Update


@dataclass(frozen=True, eq=False)
class Belief:
    """The fused estimate of one entity's position, with the sources that it rests on."""

    mean: Array
    cov: Array
    sources: dict[str, int]
    """Each source whose updates are in the sum, with its number of observations."""
    quarantined: tuple[str, ...]
    """The sources with an update that is left out."""
    disputed: bool
    """No majority of trusted sources agrees. The mean is then only that of one largest consistent set."""


class ConsensusSet(NamedTuple):
    """One entity's updates, split into the mutually consistent inliers and the quarantined outliers."""

    agreed: tuple[Update, ...]
    """The largest set that agrees."""
    quarantined: tuple[Update, ...]
    votes: int
    """How many of the `voters`, one for each source, are in that set."""
    voters: int

    @property
    def has_majority(self) -> bool:
        return 2 * self.votes > self.voters

    def belief(self) -> Belief | None:
        """Fuse the inliers. Return None while some direction has no information."""
        if not self.agreed or (fused := fuse(self.agreed)) is None:
            return None
        sources: Counter[str] = Counter()
        for update in self.agreed:
            sources[update.source] += update.observations
        quarantined = tuple(sorted({update.source for update in self.quarantined}))
        return Belief(*fused, dict(sources), quarantined, disputed=not self.has_majority)


def find_consensus(updates: tuple[Update, ...], tolerance: float, suspects: Collection[Update] = ()) -> ConsensusSet:
    """Find the consistent set that most sources support. Each source votes once, for its newest trusted update.

    `updates` must be in an order that every replica shares.
    """
    trusted = [update for update in updates if update not in suspects]
    eligible = [update for update in trusted if not update.tentative] or trusted or updates
    newest: dict[str, Update] = {}
    for update in eligible:
        if update.recency >= newest.get(update.source, update).recency:
            newest[update.source] = update
    agrees, votes = largest_agreement(updates, [newest.get(update.source) is update for update in updates], tolerance)
    agreed = tuple(update for update, inside in zip(updates, agrees, strict=True) if inside)
    quarantined = tuple(update for update, inside in zip(updates, agrees, strict=True) if not inside)
    return ConsensusSet(agreed, quarantined, votes if trusted else 0, len(newest))
