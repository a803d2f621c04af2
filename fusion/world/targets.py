"""Where and when each moving target was last seen, from every robot's track, and from those who looked in vain."""

import math
from collections.abc import Collection, Iterator
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.fusion.world.beliefs import ConsensusSet, hear
from covey.fusion.world.tracks import Track
from covey.fusion.world.update import BadUpdate, Update

FRESH = 3.0  # s; tracks and misses this close to the last sighting have a say
MAX_TARGETS = 256
MAX_SPEED = 2.0  # m/s; what a target may have covered between a claim and a look


class Claim(NamedTuple):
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
    SEEN = "seen"
    DISPUTED = "disputed"
    DENIED = "denied"


class Target(NamedTuple):
    last_seen: float
    mean: Array
    cov: Array
    velocity: Array
    standing: Standing
    sources: tuple[str, ...]
    quarantined: tuple[str, ...]
    denied_by: tuple[str, ...]


class _Case(NamedTuple):
    t: float
    hearing: ConsensusSet
    deniers: tuple[str, ...]

    @property
    def standing(self) -> Standing:
        everyone = self.hearing.voters + len(self.deniers)
        if 2 * self.hearing.votes > everyone:
            return Standing.SEEN
        return Standing.DENIED if 2 * len(self.deniers) > everyone else Standing.DISPUTED


class TargetClaims:
    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._claims: dict[str, dict[str, Claim]] = {}
        self._misses: dict[str, dict[str, Miss]] = {}

    def add(self, source: str, name: str, report: Claim | Miss) -> None:
        """The later of a source's reports stands. Raises BadUpdate."""
        if name not in self._claims and len(self._claims) >= MAX_TARGETS:
            raise BadUpdate("over_limit")
        claims, misses = self._claims.setdefault(name, {}), self._misses.setdefault(name, {})
        if isinstance(report, Miss):
            if report.t >= misses.get(source, report).t:
                misses[source] = report
        elif report.order >= claims.get(source, report).order:
            claims[source] = report

    def contradicted_by(self, miss: Miss, seen: Collection[str]) -> Iterator[str]:
        """The targets of which a fresh claim lies where this look found nothing."""
        for name, claims in self._claims.items():
            tracks = (claim.track for claim in claims.values() if miss.t - claim.track.t <= FRESH)
            if name not in seen and any(miss.denies(track.t, track.position, track.covariance) for track in tracks):
                yield name

    def hearings(self) -> Iterator[ConsensusSet]:
        """As evidence on the sources. Those who looked in vain outvote a claim as a party of their own."""
        for name in self._claims:
            for case in self._cases(name, ()):
                hearing, everyone = case.hearing, case.hearing.voters + len(case.deniers)
                denied = case.standing is Standing.DENIED
                yield (
                    ConsensusSet((), hearing.agreed, len(case.deniers), everyone)
                    if denied
                    else hearing._replace(voters=everyone)
                )

    def read(self, flagged: Collection[str]) -> dict[str, Target]:
        targets = {}
        for name, claims in sorted(self._claims.items()):
            if cases := list(self._cases(name, flagged)):
                case = next((case for case in cases if case.standing is not Standing.DENIED), cases[0])
                belief = case.hearing.belief()
                assert belief is not None, "a track has information in every direction"
                tracks = [claims[source].track for source in belief.sources]
                velocity = np.average(
                    [t.velocity for t in tracks], axis=0, weights=[1 / t.speed_variance for t in tracks]
                )
                # The tracks all lag the same turn of the target, so their errors are not independent.
                cov = belief.cov * math.sqrt(len(tracks))
                left_out = {
                    update.source for other in cases for update in other.hearing.agreed + other.hearing.quarantined
                }
                quarantined = tuple(sorted(left_out - belief.sources.keys()))
                targets[name] = Target(
                    case.t, belief.mean, cov, velocity, case.standing, tuple(belief.sources), quarantined, case.deniers
                )
        return targets

    def _cases(self, name: str, flagged: Collection[str]) -> Iterator[_Case]:
        """The last sighting. If that is denied, the last without its sources; and so on."""
        claims = dict(sorted(self._claims[name].items()))
        while claims:
            trusted = [claim for source, claim in claims.items() if source not in flagged] or claims.values()
            t = max(claim.track.t for claim in trusted)
            fresh = {source: claim for source, claim in claims.items() if 0 <= t - claim.track.t <= FRESH}
            updates = tuple(_predicted(source, name, claim, t) for source, claim in fresh.items())
            hearing = hear(updates, self._tolerance, [update for update in updates if update.source in flagged])
            place = fresh[hearing.agreed[0].source].track.at(t)
            misses = sorted(self._misses[name].items())
            deniers = tuple(s for s, miss in misses if s not in fresh and s not in flagged and miss.denies(t, *place))
            yield (case := _Case(t, hearing, deniers))
            if case.standing is not Standing.DENIED:
                return
            for update in hearing.agreed:
                del claims[update.source]


def _predicted(source: str, name: str, claim: Claim, t: float) -> Update:
    generation, life, sequence = claim.order
    return Update.of(source, name, *claim.track.at(t), generation=generation, life=life, sequence=sequence)
