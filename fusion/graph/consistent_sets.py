"""Among the links between two maps, the sets that agree on where one map lies in the other."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.spatial import KDTree

from covey.fusion.graph.loops import Crossings, closing
from covey.fusion.kernels.arrays import Array, Indices, Mask

VOTERS = 96  # links that are compared with each other, pair by pair
CROWDS = (1, 4, 16, 64)  # sizes of cluster to draw voters from
BALLOTS = 2  # the second hears the rivals of a set that took all the seats
MAX_SETS = 10
WITNESSES = 6  # members of a set that any further link must agree with
STARTS = 8  # of the greedy search for a clique
BATCH = 256  # pairs of links at a time


@dataclass(frozen=True)
class ConsistentSet:
    sets: list[Indices]
    """Of links, the largest first."""
    speakers: Crossings
    """One link of each set."""

    @property
    def support(self) -> int:
        return len(self.sets[0])

    @property
    def rival(self) -> int:
        return len(self.sets[1]) if len(self.sets) > 1 else 0


def contested(support: int, rival: int) -> bool:
    """A rival needs a quarter of the winner's evidence, and less against a long run, which repeats itself."""
    evidence = support - 1  # any link agrees with itself
    return rival - 1 >= min(evidence / 4, 2 * math.sqrt(evidence))


def vote(links: Crossings, far_places: Array, gate: float) -> ConsistentSet:
    """`far_places` are the positions in the far map. Two links agree if their loop closes with a chi² under `gate`."""
    back, points = links.reversed(), _as_points(links.frames, far_places)

    def agreeing(ones: Indices, others: Indices) -> Mask:
        agree = np.zeros(len(ones), dtype=bool)
        for batch in _batches(np.arange(len(ones))):
            agree[batch] = closing([links[ones[batch]], back[others[batch]]])[0] < gate
        return agree

    left, sets = np.ones(len(links), dtype=bool), []
    for _ in range(BALLOTS):
        # A few links are compared with each other.
        voters = np.flatnonzero(left)
        if len(voters) > VOTERS:
            voters = voters[_crowded(points[voters])]
        left[voters] = False
        agree, (rows, columns) = np.eye(len(voters), dtype=bool), np.triu_indices(len(voters), 1)
        agree[rows, columns] = agree[columns, rows] = agreeing(voters[rows], voters[columns])

        # Each clique among them gathers the other links, the nearest first, for as long as some agree.
        for clique in islice(_cliques(agree), MAX_SETS):
            members, others = voters[clique], np.flatnonzero(left)
            witnesses = members[:: math.ceil(len(members) / WITNESSES)]
            for batch in _batches(others[np.linalg.norm(points[others] - points[members[0]], axis=1).argsort()]):
                for witness in witnesses:
                    batch = batch[agreeing(np.full_like(batch, witness), batch)]
                if not len(batch):
                    break
                members, left[batch] = np.concatenate([members, batch]), False
            sets.append(members)
    largest = sorted(sets, key=len, reverse=True)[:MAX_SETS]
    return ConsistentSet(
        [links.links[members] for members in largest], links[np.array([members[0] for members in largest])]
    )


def _batches(links: Indices) -> list[Indices]:
    return [links[start : start + BATCH] for start in range(0, len(links), BATCH)]


def _as_points(frames: Array, far_places: Array) -> Array:
    """Two lie about as far apart as their frames put the far map. This only orders the asking, and decides nothing."""
    rotations, radius = frames[:, :3, :3], np.sqrt(far_places.var(axis=0).mean())
    return np.hstack([rotations @ far_places.mean(axis=0) + frames[:, :3, 3], radius * rotations.reshape(-1, 9)])


def _crowded(points: Array) -> Indices:
    distances, _ = KDTree(points).query(points, [crowd + 1 for crowd in CROWDS], eps=1.0)
    best_rank = distances.argsort(axis=0).argsort(axis=0).min(axis=1)
    chosen: Indices = best_rank.argsort(kind="stable")[:VOTERS]
    return chosen


def _cliques(agree: Mask) -> Iterator[list[int]]:
    """Large sets of voters that all agree, found greedily. No voter is in two, and the best connected comes first."""
    free = np.ones(len(agree), dtype=bool)
    while free.any():
        best: list[int] = []
        degrees = np.where(free, agree[:, free].sum(axis=1), 0)
        for start in np.argsort(-degrees, kind="stable")[:STARTS].tolist():
            if degrees[start] <= len(best):
                break
            clique, eligible = [start], free & agree[start]
            eligible[start] = False
            while eligible.any():
                clique.append(int(np.where(eligible, agree[:, eligible].sum(axis=1), 0).argmax()))
                eligible &= agree[clique[-1]]
                eligible[clique[-1]] = False
            best = max(best, clique, key=len)
        free[best] = False
        yield best
