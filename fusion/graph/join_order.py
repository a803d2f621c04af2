"""Which two maps to join next, and by which links."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np

from covey.fusion.graph.consistent_sets import ConsistentSet, contested
from covey.fusion.graph.loops import loop_chi_squared

CONVINCING = 3  # links
MAX_RINGS, MAX_PATHS = 24, 5000
MAX_TRIALS = 1300  # choices of one set per side of a ring

Pair = tuple[int, int]
"""The numbers of two maps, the lower first."""


def choose(sets_of: dict[Pair, ConsistentSet], gate: float) -> tuple[Pair, int]:
    """Return the pair of maps whose largest set leads its rival most clearly, and the number of the set to use.

    Where no lead is clear, a ring of maps may tell: true links close it, though no two join the same pair.
    """
    ranked = sorted(sets_of, key=lambda pair: (sets_of[pair].rival - sets_of[pair].support, pair))
    clearest = sets_of[ranked[0]]
    if clearest.support >= CONVINCING and not contested(clearest.support, clearest.rival):
        return ranked[0], 0

    # A choice is worth the loops that it closes. Of two that close as many, the likelier wins.
    best, worth = (ranked[0], 0), (clearest.support - 1, np.inf)
    for ring in islice(_rings(ranked), MAX_RINGS):
        steps = list(pairwise([*ring, ring[0]]))
        pairs = [(min(step), max(step)) for step in steps]
        most = int(MAX_TRIALS ** (1 / len(ring)))
        trials = np.indices([min(len(sets_of[pair].sets), most) for pair in pairs]).reshape(len(ring), -1)
        path = [sets_of[pair].representatives[sets] for pair, sets in zip(pairs, trials, strict=True)]
        chi2, covariances = loop_chi_squared(
            [links if a < b else links.reversed() for links, (a, b) in zip(path, steps, strict=True)]
        )
        for trial in np.flatnonzero(chi2 < gate):
            sizes = [len(sets_of[pair].sets[number]) for pair, number in zip(pairs, trials[:, trial], strict=True)]
            found = (sum(sizes) - len(ring) + 1, -float(chi2[trial] + np.linalg.slogdet(covariances[trial])[1]))
            if found > worth:
                side = int(np.argmax(sizes))
                best, worth = (pairs[side], int(trials[side, trial])), found
    return best


def _rings(pairs: list[Pair]) -> Iterator[list[int]]:
    """Yield each cycle of three maps or more once, the shortest first."""
    neighbours = defaultdict(list)
    for first, second in pairs:
        neighbours[first].append(second)
        neighbours[second].append(first)
    paths = [list(pair) for pair in pairs]
    while paths:
        longer = ([*path, to] for path in paths for to in neighbours[path[-1]] if to > path[0] and to not in path)
        paths = list(islice(longer, MAX_PATHS))
        yield from (path for path in paths if path[1] < path[-1] and path[0] in neighbours[path[-1]])
