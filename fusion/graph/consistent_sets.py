"""Pairwise consistency maximisation (PCM): the sets of links that agree on where one map lies in the other.

Two links are consistent if the loop that they form closes within its covariance. A consistent set is a clique of that
relation. Comparing all pairs would cost too much, so cliques are found among a few candidates, and then grown.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.spatial import KDTree

from covey.fusion.graph.loops import Crossings, loop_chi_squared
from covey.fusion.kernels.arrays import Array, Indices, Mask

MAX_CANDIDATES = 96  # links that are compared with each other, pair by pair
CLUSTER_SIZES = (1, 4, 16, 64)  # sizes of cluster to draw candidates from
ROUNDS = 2  # the second finds the rivals of a set that supplied all the candidates
MAX_SETS = 10
CHECKED_MEMBERS = 6  # members of a set that any further link must agree with
STARTS = 8  # of the greedy search for a clique
BATCH = 256  # pairs of links at a time


@dataclass(frozen=True)
class ConsistentSet:
    """The pairwise-consistent sets among the links between two maps."""

    sets: list[Indices]
    """The links of each set, largest set first."""
    representatives: Crossings
    """One link of each set."""

    @property
    def support(self) -> int:
        return len(self.sets[0])

    @property
    def rival(self) -> int:
        return len(self.sets[1]) if len(self.sets) > 1 else 0


def contested(support: int, rival: int) -> bool:
    """Return whether a rival set is large enough to make the winner ambiguous.

    It needs a quarter of the winner's evidence, and less against a large winner, whose links repeat each other.
    """
    evidence = support - 1  # any link agrees with itself
    return rival - 1 >= min(evidence / 4, 2 * math.sqrt(evidence))


def find_consistent_sets(links: Crossings, far_places: Array, gate: float) -> ConsistentSet:
    """Find the largest sets of links whose loops close, pair by pair, with a χ² under `gate`.

    `far_places` are the positions in the far map.
    """
    back, points = links.reversed(), _as_points(links.frames, far_places)

    def are_consistent(ones: Indices, others: Indices) -> Mask:
        consistent = np.zeros(len(ones), dtype=bool)
        for batch in _batches(np.arange(len(ones))):
            consistent[batch] = loop_chi_squared([links[ones[batch]], back[others[batch]]])[0] < gate
        return consistent

    left, sets = np.ones(len(links), dtype=bool), []
    for _ in range(ROUNDS):
        # A few links are compared with each other.
        candidates = np.flatnonzero(left)
        if len(candidates) > MAX_CANDIDATES:
            candidates = candidates[_most_clustered(points[candidates])]
        left[candidates] = False
        consistent, (rows, columns) = np.eye(len(candidates), dtype=bool), np.triu_indices(len(candidates), 1)
        consistent[rows, columns] = consistent[columns, rows] = are_consistent(candidates[rows], candidates[columns])

        # Each clique among them gathers the other links, the nearest first, for as long as some agree.
        for clique in islice(_cliques(consistent), MAX_SETS):
            members, others = candidates[clique], np.flatnonzero(left)
            references = members[:: math.ceil(len(members) / CHECKED_MEMBERS)]
            for batch in _batches(others[np.linalg.norm(points[others] - points[members[0]], axis=1).argsort()]):
                for reference in references:
                    batch = batch[are_consistent(np.full_like(batch, reference), batch)]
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
    """Embed frames so that distance shows how differently two place the far map. It only orders the tests."""
    rotations, radius = frames[:, :3, :3], np.sqrt(far_places.var(axis=0).mean())
    return np.hstack([rotations @ far_places.mean(axis=0) + frames[:, :3, 3], radius * rotations.reshape(-1, 9)])


def _most_clustered(points: Array) -> Indices:
    distances, _ = KDTree(points).query(points, [size + 1 for size in CLUSTER_SIZES], eps=1.0)
    best_rank = distances.argsort(axis=0).argsort(axis=0).min(axis=1)
    chosen: Indices = best_rank.argsort(kind="stable")[:MAX_CANDIDATES]
    return chosen


def _cliques(consistent: Mask) -> Iterator[list[int]]:
    """Yield large disjoint cliques of the consistency graph, found greedily from the highest degree."""
    free = np.ones(len(consistent), dtype=bool)
    while free.any():
        best: list[int] = []
        degrees = np.where(free, consistent[:, free].sum(axis=1), 0)
        for start in np.argsort(-degrees, kind="stable")[:STARTS].tolist():
            if degrees[start] <= len(best):
                break
            clique, eligible = [start], free & consistent[start]
            eligible[start] = False
            while eligible.any():
                clique.append(int(np.where(eligible, consistent[:, eligible].sum(axis=1), 0).argmax()))
                eligible &= consistent[clique[-1]]
                eligible[clique[-1]] = False
            best = max(best, clique, key=len)
        free[best] = False
        yield best
