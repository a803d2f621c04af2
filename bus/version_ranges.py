"""Sets of versions, stored as the edges of their ranges: (0, 4, 6, 7) holds 1 to 4, and 7."""

from bisect import bisect_left
from collections.abc import Callable, Iterator

VersionRanges = tuple[int, ...]


def holds(versions: VersionRanges, number: int) -> bool:
    return bisect_left(versions, number) % 2 == 1


def union(a: VersionRanges, b: VersionRanges) -> VersionRanges:
    if a and b and a[-1] == b[0]:  # the usual case: what follows on
        return a[:-1] + b[1:]
    return _combine(a, b, lambda in_a, in_b: in_a or in_b) if a and b else a or b


def minus(a: VersionRanges, b: VersionRanges) -> VersionRanges:
    if a == b or not a or (b and b[0] <= a[0] and a[-1] <= b[1]):
        return ()
    return _combine(a, b, lambda in_a, in_b: in_a and not in_b) if b else a


def intervals(versions: VersionRanges) -> Iterator[tuple[int, int]]:
    """Yield each range as the version before its first, and its last."""
    return zip(versions[::2], versions[1::2], strict=True)


def _combine(a: VersionRanges, b: VersionRanges, keep: Callable[[bool, bool], bool]) -> VersionRanges:
    edges: list[int] = []
    for edge in sorted({*a, *b}):
        if keep(holds(a, edge + 1), holds(b, edge + 1)) != len(edges) % 2:
            edges.append(edge)
    return tuple(edges)
