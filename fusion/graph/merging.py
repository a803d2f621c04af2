"""Merging robots' pose graphs by links that may be false.

A *piece* is what trusted edges tie together: as a rule, one robot's graph. A *map* is what those and the links in use
tie together. Each goes by the number of its lowest pose. Between steps, every map is at its optimum in a frame of its
own, and `errors` holds the draws of its error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import maximum_flow
from scipy.special import chdtri

from covey.fusion.graph.choice import Pair, choose
from covey.fusion.graph.consistent_sets import ConsistentSet, contested, vote
from covey.fusion.graph.gates import VOTE_RISK, beyond_luck, link_gate, scale_bounds, variance_scale
from covey.fusion.graph.loops import crossings
from covey.fusion.graph.marginals import DRAWS, assess
from covey.fusion.graph.pose_graph import Graph
from covey.fusion.graph.solver import Solver
from covey.fusion.kernels.arrays import Array, Indices, Mask

MAX_ROUNDS = 30  # of admitting and dropping links, after a join
MAX_DROPS = 2  # after which a link stays out, so that the rounds end
WORST_SHARE = 0.25  # a false link strains its true neighbours, so only misfits near the worst are dropped at once


class Ambiguity(NamedTuple):
    pieces: Pair
    support: int
    """The links that hold the two where they were put."""
    rival: int
    """The rejected links that agree on another place."""


@dataclass(frozen=True)
class MergedGraph:
    poses: Array
    """Each in the frame of its map."""
    alone: Array
    """Each at the optimum of its piece, and in that piece's frame."""
    pieces: Indices
    maps: Indices
    used: Mask
    unchecked: Mask
    """The links in use that close no loop."""
    ambiguities: list[Ambiguity]


def merge(graph: Graph, solver: Solver, progress: Callable[[str, int, int], None]) -> MergedGraph:
    """`progress` is told what step begins, how many are done, and how many there are."""
    pieces = graph.components(~graph.is_link)
    joins = len(np.unique(pieces)) - len(np.unique(graph.components(np.ones_like(graph.is_link))))
    names = np.unique(pieces[graph.ends[~graph.is_link]]).tolist()
    steps = len(names) + joins + 1

    # Each piece alone.
    alone = graph.guesses.copy()
    alone[np.setdiff1d(pieces, names)] = np.eye(4)
    for done, piece in enumerate(names):
        progress(f"solving graph {done + 1} of {len(names)}", done, steps)
        solver.solve(alone, np.flatnonzero(~graph.is_link & (pieces[graph.ends[:, 0]] == piece)))
    state = _Maps(graph, solver, alone.copy())
    for piece in np.intersect1d(names, pieces[graph.ends[graph.is_link]]).tolist():
        state.settle(piece)

    # Join two maps at a time, the surest first. Their links to any third map then vote together.
    votes: dict[Pair, ConsistentSet] = {}
    for done in range(joins):
        progress(f"joining maps, {done + 1} of {joins}", len(names) + done, steps)
        gate = state.vote_gate()
        between = _by_pair(graph, state.maps, graph.is_link)
        votes = {pair: votes.get(pair) or state.vote(links, state.maps, pair, gate) for pair, links in between.items()}
        (near, far), number = choose(votes, gate)
        state.poses[state.maps == far] = votes[near, far].speakers.frames[number] @ state.poses[state.maps == far]
        state.used[votes[near, far].sets[number]] = True
        state.maps = graph.components(state.used)
        solver.refine(state.poses, state.edges_of(near))
        state.settle(near)
        votes = {pair: result for pair, result in votes.items() if near not in pair}

    # Let the rejected links make their case against the result.
    progress("checking the result", steps - 1, steps)
    gate, ambiguities = state.vote_gate(), []
    for pair, links in _by_pair(graph, pieces, graph.is_link & ~state.used).items():
        support, rival = _strength(graph, pieces, state.used, pair), state.vote(links, pieces, pair, gate).support
        if contested(support, rival):
            ambiguities.append(Ambiguity(pair, support, rival))

    # One link against another is the toss of a coin, so neither is kept.
    unchecked, tossed = np.zeros_like(state.used), np.zeros_like(state.used)
    for pair, links in _by_pair(graph, pieces, graph.is_link & state.used).items():
        if _strength(graph, pieces, state.used, pair) == 1:
            sides = graph.components(state.used & (np.arange(len(state.used)) != links[0]))
            disputed = any(sides[one] != sides[other] for (one, other), _, _ in ambiguities)
            (tossed if disputed else unchecked)[links] = True
    state.used &= ~tossed

    # Joins that bent a loose map far may have left it in a local minimum.
    state.maps = graph.components(state.used)
    for name in np.unique(state.maps[graph.ends[graph.is_link & state.used]]).tolist():
        solver.solve(state.poses, state.edges_of(name))
    return MergedGraph(state.poses, alone, pieces, state.maps, state.used, unchecked, ambiguities)


class _Maps:
    def __init__(self, graph: Graph, solver: Solver, poses: Array) -> None:
        self._graph, self._solver, self.poses = graph, solver, poses
        self._random = np.random.default_rng(0)  # the same files give the same result
        self.used = ~graph.is_link
        self.maps = graph.components(self.used)
        _, self._ceiling = scale_bounds(graph, poses, self.used)
        self.errors = np.zeros((len(self.maps), graph.size, DRAWS))

    def edges_of(self, name: int) -> Indices:
        return np.flatnonzero(self.used & (self.maps[self._graph.ends[:, 0]] == name))

    def vote_gate(self) -> float:
        return self._scale() * float(chdtri(self._graph.size, VOTE_RISK))

    def vote(self, links: Indices, labels: Indices, pair: Pair, gate: float) -> ConsistentSet:
        turned = crossings(self._graph, self.poses, self.errors, links, labels == pair[0], self._random)
        return vote(turned, self.poses[labels == pair[1], :3, 3], gate)

    def settle(self, name: int) -> None:
        """Drop the links of a map that the rest contradict and admit those that fit, until nothing changes."""
        graph, members = self._graph, self.maps == name
        links = np.flatnonzero(graph.is_link & members[graph.ends].all(axis=1))
        drops = np.zeros(len(links), dtype=int)
        for rounds in range(MAX_ROUNDS + 1):
            doubt, in_use = assess(graph, self.poses, self.edges_of(name), links, self._random), self.used[links]
            self.errors[members] = doubt.errors
            gate = link_gate(graph.size, self._scale(), doubt.misfits[in_use & (doubt.checked > graph.size / 2)])
            credible = beyond_luck(doubt, gate, self.poses[members, :3, 3], graph.size)
            too_far = max(gate, WORST_SHARE * doubt.misfits[in_use].max(initial=0))
            changed = self._dispensable(links, in_use & (doubt.misfits > too_far), doubt.misfits)
            if not changed.any():
                changed = ~in_use & credible & (drops < MAX_DROPS)
            if not changed.any():  # last, for each link admitted tightens the map
                changed = self._dispensable(links, in_use & ~credible, doubt.misfits)
            if not changed.any() or rounds == MAX_ROUNDS:
                return
            drops += changed & in_use
            self.used[links[changed]] ^= True
            self._solver.refine(self.poses, self.edges_of(name))

    def _scale(self) -> float:
        return variance_scale(self._graph, self.poses, self.used, self._ceiling)

    def _dispensable(self, links: Indices, failing: Mask, misfits: Array) -> Mask:
        """The failing links, less the best of them where the map would fall apart."""
        failing, rest = failing.copy(), self.used.copy()
        rest[links[failing]] = False
        while failing.any():
            sides = self._graph.components(rest)[self._graph.ends[links]]
            needed = np.flatnonzero(failing & (sides[:, 0] != sides[:, 1]))
            if not len(needed):
                break
            best = needed[misfits[needed].argmin()]
            failing[best], rest[links[best]] = False, True
        return failing


def _by_pair(graph: Graph, labels: Indices, links: Mask) -> dict[Pair, Indices]:
    """Those of the links that join two labels."""
    sides = np.sort(labels[graph.ends], axis=1)
    across = np.flatnonzero(links & (sides[:, 0] != sides[:, 1]))
    pairs, which = np.unique(sides[across], axis=0, return_inverse=True)
    return {(near, far): across[which.ravel() == number] for number, (near, far) in enumerate(pairs.tolist())}


def _strength(graph: Graph, pieces: Indices, used: Mask, pair: Pair) -> int:
    """The fewest links that would have to be false, for two pieces to come apart."""
    ends = pieces[graph.ends[used & graph.is_link]].astype(np.int32)
    ties = coo_array((np.ones(len(ends), dtype=np.int32), ends.T), (len(pieces), len(pieces)))
    return int(maximum_flow((ties + ties.T).tocsr(), *pair).flow_value)
