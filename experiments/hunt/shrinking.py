"""What is a little simpler than a schedule of faults. Each candidate is strictly smaller, so shrinking ends."""

import math
from collections.abc import Iterator
from typing import Any

from covey.experiments.hunt.schedules import SHORTEST, Schedule
from covey.scenarios.faults.schema import INSTANT, Fault

MILDEST = 0.05  # a share or a delay under this is not halved again
_STRENGTHS = ("loss", "latency", "jitter", "duplicate", "corrupt")


def fewer(schedule: Schedule) -> Iterator[Schedule]:
    """Yield the schedule without each half of its faults, then each quarter, and so on, as in delta debugging."""
    size = len(schedule)
    while size > 1:
        size = math.ceil(size / 2)
        yield from (schedule[:first] + schedule[first + size :] for first in range(0, len(schedule), size))


def one_milder(schedule: Schedule, horizon: float) -> Iterator[Schedule]:
    """Yield the schedule with one fault on fewer nodes, with fewer keys, shorter, or weaker."""
    for index, fault in enumerate(schedule):
        written = fault.model_dump(exclude_unset=True)
        for changes in (*_narrower(fault.kind, written), *_shorter(fault, horizon), *_weaker(fault)):
            yield (*schedule[:index], Fault.model_validate(written | changes), *schedule[index + 1 :])


def _narrower(kind: str, written: dict[str, Any]) -> Iterator[dict[str, Any]]:
    what = written[kind]
    if kind == "network":
        yield from ({kind: dict(kept)} for kept in _less_one(tuple(what.items())))
    elif kind == "partition":
        yield from ({kind: kept} for kept in _less_one(what))
        for index, group in enumerate(what):
            yield from ({kind: (*what[:index], kept, *what[index + 1 :])} for kept in _less_one(group))
    elif kind != "obstacle":
        yield from ({kind: kept} for kept in _less_one(what))


def _less_one(items: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    return [items[:index] + items[index + 1 :] for index in range(len(items))] if len(items) > 1 else []


def _shorter(fault: Fault, horizon: float) -> Iterator[dict[str, Any]]:
    """Yield the changes that leave the fault's first half, and its second."""
    lasts = min(fault.end, horizon) - fault.at
    if fault.kind not in INSTANT and lasts >= 2 * SHORTEST:
        half = math.floor(lasts / 2)
        yield {"for": half}
        yield {"at": round(fault.at + half, 6)} | ({"for": round(fault.lasts - half, 6)} if fault.lasts else {})


def _weaker(fault: Fault) -> Iterator[dict[str, Any]]:
    if fault.range_outliers and fault.share >= MILDEST:
        yield {"share": round(fault.share / 2, 3)}
    network = fault.network.model_dump(exclude_unset=True) if fault.network else {}
    for key in _STRENGTHS:
        if network.get(key, 0) >= MILDEST:
            yield {"network": network | {key: round(network[key] / 2, 3)}}
