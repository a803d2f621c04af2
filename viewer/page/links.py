"""Who hears whom, and the groups that this leaves."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from covey.fusion.kernels.arrays import Array
from covey.viewer.page.moment import Moment, NodeState

Pair = tuple[str, str]


class Links(NamedTuple):
    """The network's connectivity at one moment."""

    pairs: dict[Pair, bool]
    """Each pair of running nodes of which one hears the other, with whether that is mutual."""
    groups: list[list[str]]
    """The connected components, largest first."""


def links_of(nodes: Mapping[str, NodeState]) -> Links:
    heard = {name: set(node.heard) for name, node in nodes.items() if node.is_up and node.heard is not None}
    pairs = {
        (min(name, peer), max(name, peer)): name in heard[peer]
        for name, peers in heard.items()
        for peer in peers
        if peer in heard
    }
    group_of = {name: [name] for name in heard}
    for one, other in pairs:
        smaller, larger = sorted((group_of[one], group_of[other]), key=len)
        if smaller is not larger:
            larger += smaller
            group_of |= dict.fromkeys(smaller, larger)
    ordered: dict[int, list[str]] = {}
    for name, group in group_of.items():
        ordered.setdefault(id(group), []).append(name)
    groups = sorted(ordered.values(), key=len, reverse=True)
    up = {name for name, node in nodes.items() if node.is_up}
    ranged = {(min(name, peer), max(name, peer)): True for name in up for peer in nodes[name].ranged if peer in up}
    return Links(ranged | pairs, groups)


def nearest_pairs(pairs: Iterable[Pair], places: Mapping[str, Array], each: int) -> set[Pair]:
    """Return each node's shortest few links. They show the network's shape, where all would hide the scene."""
    counts, kept = Counter[str](), set[Pair]()
    for pair in sorted(pairs, key=lambda pair: math.dist(places[pair[0]], places[pair[1]])):
        if min(counts[pair[0]], counts[pair[1]]) < each:
            kept.add(pair)
        counts.update(pair)
    return kept


def cut_pairs(moment: Moment) -> Iterator[Pair]:
    """Yield the links that a fault names and cuts altogether."""
    for fault in moment.faults:
        if fault.network and fault.network.loss == 1:
            yield from ((one, other) for one in fault.senders or () for other in fault.receivers or () if one != other)
