"""Sets of whole numbers, as the edges of their runs: (0, 4, 6, 7) holds 1 to 4, and 7."""

from bisect import bisect_left
from collections.abc import Callable, Iterator

Spans = tuple[int, ...]


def holds(spans: Spans, number: int) -> bool:
    return bisect_left(spans, number) % 2 == 1


def union(a: Spans, b: Spans) -> Spans:
    if a and b and a[-1] == b[0]:  # the usual case: what follows on
        return a[:-1] + b[1:]
    return _combine(a, b, lambda in_a, in_b: in_a or in_b) if a and b else a or b


def minus(a: Spans, b: Spans) -> Spans:
    if a == b or not a or (b and b[0] <= a[0] and a[-1] <= b[1]):
        return ()
    return _combine(a, b, lambda in_a, in_b: in_a and not in_b) if b else a


def runs(spans: Spans) -> Iterator[tuple[int, int]]:
    """For each run, the number before it and its last."""
    return zip(spans[::2], spans[1::2], strict=True)


def _combine(a: Spans, b: Spans, keep: Callable[[bool, bool], bool]) -> Spans:
    edges: list[int] = []
    for edge in sorted({*a, *b}):
        if keep(holds(a, edge + 1), holds(b, edge + 1)) != len(edges) % 2:
            edges.append(edge)
    return tuple(edges)
