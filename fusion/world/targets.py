"""Where and when each moving target was last seen, from every robot's track, and from those who looked in vain."""

import math
from collections.abc import Collection, Iterator
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.fusion.world.beliefs import ConsensusSet, find_consensus
from covey.fusion.world.tracks import Track
from covey.fusion.world.update import BadUpdate, Update

FRESH = 3.0  # s; tracks and misses this close to the last sighting have a say
MAX_TARGETS = 256
MAX_SPEED = 2.0  # m/s; what a target may have covered between a claim and a look


class Claim(NamedTuple):
    """One source's latest track of a target."""

    track: Track
    order: tuple[int, int, int]
    """Its source's generation, life and sequence."""


class Miss(NamedTuple):
    """A robot would have seen the target anywhere within `reach` of `centre`, and did not."""

    t: float
    centre: Array
    reach: float

    def denies(self, t: float, position: Array, covariance: Array) -> bool:
        margin = 3 * math.sqrt(covariance.trace()) + MAX_SPEED * abs(t - self.t)
        return abs(t - self.t) <= FRESH and math.dist(position, self.centre) + margin < self.reach


class Standing(StrEnum):
    """Whether a majority of the robots that looked saw the target, missed it, or neither."""

    SEEN = "seen"
    DISPUTED = "disputed"
    DENIED = "denied"


class Target(NamedTuple):
    """The fused estimate of a moving target at its last sighting."""

    last_seen: float
    mean: Array
    cov: Array
    velocity: Array
    standing: Standing
    sources: tuple[str, ...]
    quarantined: tuple[str, ...]
    denied_by: tuple[str, ...]


class _Verdict(NamedTuple):
    t: float
    consensus: ConsensusSet
    deniers: tuple[str, ...]

    @property
    def standing(self) -> Standing:
        everyone = self.consensus.voters + len(self.deniers)
        if 2 * self.consensus.votes > everyone:
            return Standing.SEEN
        return Standing.DENIED if 2 * len(self.deniers) > everyone else Standing.DISPUTED


class TargetClaims:
    """Keeps each source's latest track and miss of each target, and fuses them track to track."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._claims: dict[str, dict[str, Claim]] = {}
        self._misses: dict[str, dict[str, Miss]] = {}

    def add(self, source: str, name: str, report: Claim | Miss) -> None:
        """Keep the later of a source's reports. Raises BadUpdate past MAX_TARGETS."""
        if name not in self._claims and len(self._claims) >= MAX_TARGETS:
            raise BadUpdate("over_limit")
        claims, misses = self._claims.setdefault(name, {}), self._misses.setdefault(name, {})
        if isinstance(report, Miss):
            if report.t >= misses.get(source, report).t:
                misses[source] = report
        elif report.order >= claims.get(source, report).order:
            claims[source] = report

    def contradicted_by(self, miss: Miss, seen: Collection[str]) -> Iterator[str]:
        """Yield the targets of which a fresh claim lies where this look found nothing."""
        for name, claims in self._claims.items():
            tracks = (claim.track for claim in claims.values() if miss.t - claim.track.t <= FRESH)
            if name not in seen and any(miss.denies(track.t, track.position, track.covariance) for track in tracks):
                yield name

    def consensus_sets(self) -> Iterator[ConsensusSet]:
        """Yield the evidence on the sources. Robots that looked in vain can outvote a claim as a set of their own."""
        for name in self._claims:
            for verdict in self._verdicts(name, ()):
                consensus, everyone = verdict.consensus, verdict.consensus.voters + len(verdict.deniers)
                denied = verdict.standing is Standing.DENIED
                yield (
                    ConsensusSet((), consensus.agreed, len(verdict.deniers), everyone)
                    if denied
                    else consensus._replace(voters=everyone)
                )

    def read(self, flagged: Collection[str]) -> dict[str, Target]:
        targets = {}
        for name, claims in sorted(self._claims.items()):
            if verdicts := list(self._verdicts(name, flagged)):
                verdict = next((one for one in verdicts if one.standing is not Standing.DENIED), verdicts[0])
                belief = verdict.consensus.belief()
                assert belief is not None, "a track has information in every direction"
                tracks = [claims[source].track for source in belief.sources]
                velocity = np.average(
                    [t.velocity for t in tracks], axis=0, weights=[1 / t.speed_variance for t in tracks]
                )
                # The tracks all lag the same turn of the target, so their errors are not independent.
                cov = belief.cov * math.sqrt(len(tracks))
                left_out = {
                    update.source
                    for other in verdicts
                    for update in other.consensus.agreed + other.consensus.quarantined
                }
                quarantined = tuple(sorted(left_out - belief.sources.keys()))
                targets[name] = Target(
                    verdict.t,
                    belief.mean,
                    cov,
                    velocity,
                    verdict.standing,
                    tuple(belief.sources),
                    quarantined,
                    verdict.deniers,
                )
        return targets

    def _verdicts(self, name: str, flagged: Collection[str]) -> Iterator[_Verdict]:
        """Yield the verdict on the last sighting and, while that is denied, on the last one without its sources."""
        claims = dict(sorted(self._claims[name].items()))
        while claims:
            trusted = [claim for source, claim in claims.items() if source not in flagged] or claims.values()
            t = max(claim.track.t for claim in trusted)
            fresh = {source: claim for source, claim in claims.items() if 0 <= t - claim.track.t <= FRESH}
            updates = tuple(_predicted(source, name, claim, t) for source, claim in fresh.items())
            consensus = find_consensus(
                updates, self._tolerance, [update for update in updates if update.source in flagged]
            )
            place = fresh[consensus.agreed[0].source].track.at(t)
            misses = sorted(self._misses[name].items())
            deniers = tuple(s for s, miss in misses if s not in fresh and s not in flagged and miss.denies(t, *place))
            yield (verdict := _Verdict(t, consensus, deniers))
            if verdict.standing is not Standing.DENIED:
                return
            for update in consensus.agreed:
                del claims[update.source]


def _predicted(source: str, name: str, claim: Claim, t: float) -> Update:
    generation, life, sequence = claim.order
    return Update.of(source, name, *claim.track.at(t), generation=generation, life=life, sequence=sequence)
