"""Merging robots' pose graphs by links (inter-robot loop closures) that may be false.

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

from covey.fusion.graph.consistent_sets import ConsistentSet, contested, find_consistent_sets
from covey.fusion.graph.gates import PAIRWISE_RISK, better_than_chance, link_gate, scale_bounds, variance_scale
from covey.fusion.graph.join_order import Pair, choose
from covey.fusion.graph.loops import crossings
from covey.fusion.graph.marginals import DRAWS, sample_marginals
from covey.fusion.graph.pose_graph import Graph
from covey.fusion.graph.solver import Solver
from covey.fusion.kernels.arrays import Array, Indices, Mask

MAX_ROUNDS = 30  # of admitting and dropping links, after a join
MAX_DROPS = 2  # after which a link stays out, so that the rounds end
WORST_SHARE = 0.25  # a false link strains its true neighbours, so only those near the worst χ² are dropped at once


class Ambiguity(NamedTuple):
    """Two pieces for which the rejected links support another alignment."""

    pieces: Pair
    support: int
    """The links that hold the two where they were put."""
    rival: int
    """The rejected links that agree on another place."""


@dataclass(frozen=True)
class MergedGraph:
    """The optimised poses, and which links were kept."""

    poses: Array
    """Each pose in the frame of its map."""
    alone: Array
    """Each pose at the optimum of its piece alone, in that piece's frame."""
    pieces: Indices
    maps: Indices
    used: Mask
    unchecked: Mask
    """The links in use that close no loop."""
    ambiguities: list[Ambiguity]


def merge(graph: Graph, solver: Solver, progress: Callable[[str, int, int], None]) -> MergedGraph:
    """Join the pieces and reject false links. `progress` gets each step's name, the steps done, and their total."""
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

    # Join two maps at a time, the surest first. Their links to any third map are then tested together.
    sets_of: dict[Pair, ConsistentSet] = {}
    for done in range(joins):
        progress(f"joining maps, {done + 1} of {joins}", len(names) + done, steps)
        gate = state.pairwise_gate()
        between = _by_pair(graph, state.maps, graph.is_link)
        sets_of = {
            pair: sets_of.get(pair) or state.find_consistent_sets(links, state.maps, pair, gate)
            for pair, links in between.items()
        }
        (near, far), number = choose(sets_of, gate)
        motion = sets_of[near, far].representatives.frames[number]
        state.poses[state.maps == far] = motion @ state.poses[state.maps == far]
        state.used[sets_of[near, far].sets[number]] = True
        state.maps = graph.components(state.used)
        solver.refine(state.poses, state.edges_of(near))
        state.settle(near)
        sets_of = {pair: result for pair, result in sets_of.items() if near not in pair}

    # Look for consistent sets among the rejected links, which would make the result ambiguous.
    progress("checking the result", steps - 1, steps)
    gate, ambiguities = state.pairwise_gate(), []
    for pair, links in _by_pair(graph, pieces, graph.is_link & ~state.used).items():
        support = _min_cut(graph, pieces, state.used, pair)
        rival = state.find_consistent_sets(links, pieces, pair, gate).support
        if contested(support, rival):
            ambiguities.append(Ambiguity(pair, support, rival))

    # One link against another is the toss of a coin, so neither is kept.
    unchecked, tossed = np.zeros_like(state.used), np.zeros_like(state.used)
    for pair, links in _by_pair(graph, pieces, graph.is_link & state.used).items():
        if _min_cut(graph, pieces, state.used, pair) == 1:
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
    """The state of a merge: the poses, the edges in use, the map of each pose, and the sampled errors."""

    def __init__(self, graph: Graph, solver: Solver, poses: Array) -> None:
        self._graph, self._solver, self.poses = graph, solver, poses
        self._random = np.random.default_rng(0)  # the same files give the same result
        self.used = ~graph.is_link
        self.maps = graph.components(self.used)
        _, self._ceiling = scale_bounds(graph, poses, self.used)
        self.errors = np.zeros((len(self.maps), graph.size, DRAWS))

    def edges_of(self, name: int) -> Indices:
        return np.flatnonzero(self.used & (self.maps[self._graph.ends[:, 0]] == name))

    def pairwise_gate(self) -> float:
        return self._scale() * float(chdtri(self._graph.size, PAIRWISE_RISK))

    def find_consistent_sets(self, links: Indices, labels: Indices, pair: Pair, gate: float) -> ConsistentSet:
        turned = crossings(self._graph, self.poses, self.errors, links, labels == pair[0], self._random)
        return find_consistent_sets(turned, self.poses[labels == pair[1], :3, 3], gate)

    def settle(self, name: int) -> None:
        """Drop the links of a map that the rest contradict and admit those that fit, until nothing changes."""
        graph, members = self._graph, self.maps == name
        links = np.flatnonzero(graph.is_link & members[graph.ends].all(axis=1))
        drops = np.zeros(len(links), dtype=int)
        for rounds in range(MAX_ROUNDS + 1):
            marginals, in_use = (
                sample_marginals(graph, self.poses, self.edges_of(name), links, self._random),
                self.used[links],
            )
            self.errors[members] = marginals.errors
            gate = link_gate(
                graph.size, self._scale(), marginals.chi2[in_use & (marginals.redundancy > graph.size / 2)]
            )
            credible = better_than_chance(marginals, gate, self.poses[members, :3, 3], graph.size)
            too_far = max(gate, WORST_SHARE * marginals.chi2[in_use].max(initial=0))
            changed = self._dispensable(links, in_use & (marginals.chi2 > too_far), marginals.chi2)
            if not changed.any():
                changed = ~in_use & credible & (drops < MAX_DROPS)
            if not changed.any():  # last, for each link admitted tightens the map
                changed = self._dispensable(links, in_use & ~credible, marginals.chi2)
            if not changed.any() or rounds == MAX_ROUNDS:
                return
            drops += changed & in_use
            self.used[links[changed]] ^= True
            self._solver.refine(self.poses, self.edges_of(name))

    def _scale(self) -> float:
        return variance_scale(self._graph, self.poses, self.used, self._ceiling)

    def _dispensable(self, links: Indices, failing: Mask, chi2: Array) -> Mask:
        """Select the failing links, less the best of them where the map would otherwise fall apart."""
        failing, rest = failing.copy(), self.used.copy()
        rest[links[failing]] = False
        while failing.any():
            sides = self._graph.components(rest)[self._graph.ends[links]]
            needed = np.flatnonzero(failing & (sides[:, 0] != sides[:, 1]))
            if not len(needed):
                break
            best = needed[chi2[needed].argmin()]
            failing[best], rest[links[best]] = False, True
        return failing


def _by_pair(graph: Graph, labels: Indices, links: Mask) -> dict[Pair, Indices]:
    """Group the links that join two different labels by that pair."""
    sides = np.sort(labels[graph.ends], axis=1)
    across = np.flatnonzero(links & (sides[:, 0] != sides[:, 1]))
    pairs, which = np.unique(sides[across], axis=0, return_inverse=True)
    return {(near, far): across[which.ravel() == number] for number, (near, far) in enumerate(pairs.tolist())}


def _min_cut(graph: Graph, pieces: Indices, used: Mask, pair: Pair) -> int:
    """Return the fewest links that would have to be false for two pieces to come apart."""
    ends = pieces[graph.ends[used & graph.is_link]].astype(np.int32)
    ties = coo_array((np.ones(len(ends), dtype=np.int32), ends.T), (len(pieces), len(pieces)))
    return int(maximum_flow((ties + ties.T).tocsr(), *pair).flow_value)
