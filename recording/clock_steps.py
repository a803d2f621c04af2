"""Finds where a log's clock was set back, as by NTP, and moves the later rows forward again.

Rows may stand in any order, so a step is believed only where a robot's rows are in order but for a few jumps back,
after each of which times that have passed come again with other values.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from covey.files.tables import Table
from covey.files.wording import abridged
from covey.fusion.kernels.arrays import Indices

MIN_ROWS = 20  # of a robot in a table, and in the mean between two steps
MAX_STEPS = 10
MIN_STEP, MIN_STEP_INTERVALS = 0.5, 3  # s, and usual intervals: less is a row that came late
MIN_REPEATED = 3  # times that a step makes come again


class _Step(NamedTuple):
    later: Indices
    """The rows that follow it."""
    at: float
    size: float


class _Stream(NamedTuple):
    """One robot's rows in one table."""

    table: Table
    interval: float
    steps: list[_Step]


def mend_clock_steps(inputs: Sequence[Table], truth: Table | None) -> list[dict[str, Any]]:
    """Mend the times in place if all inputs show the same steps. Return a diagnosis if any shows one."""
    streams = [stream for table in inputs for stream in _streams(table)]
    if not (stepped := [stream for stream in streams if stream.steps]):
        return []
    densest = min(stepped, key=lambda stream: stream.interval)
    first, files = densest.steps[0], list(dict.fromkeys(stream.table.path.name for stream in stepped))
    text = (
        f"the clock of {abridged(files)} steps back by {first.size:.1f} s at t = {first.at:.1f} "
        f"({densest.table.path.name}:{densest.table.lines[first.later[0]]})"
    ) + (f", and {len(densest.steps) - 1} more times" if len(densest.steps) > 1 else "")
    if all(_agree(stream, densest) for stream in streams):
        for stream in streams + [one for one in (_streams(truth) if truth else ()) if _agree(one, densest)]:
            for own, step in zip(stream.steps, densest.steps, strict=True):
                stream.table.numbers["t"][own.later] += step.size
        text += "; the later rows were moved forward by that much, and so are the poses' times"
    else:
        text += "; other rows do not, so it was not mended, and two stretches are mixed: cut the log there"
    return [{"kind": "clock_step", "subjects": files, "text": text}]


def _agree(stream: _Stream, densest: _Stream) -> bool:
    slack = MIN_STEP + MIN_STEP_INTERVALS * stream.interval
    return len(stream.steps) == len(densest.steps) and all(
        abs(own.at - step.at) < slack and abs(own.size - step.size) < slack
        for own, step in zip(stream.steps, densest.steps, strict=True)
    )


def _streams(table: Table) -> list[_Stream]:
    by_id = defaultdict(list)
    for row, name in enumerate(table.texts["id"]):
        by_id[name].append(row)
    return [_stream(table, np.array(rows)) for rows in by_id.values() if len(rows) >= MIN_ROWS]


def _stream(table: Table, rows: Indices) -> _Stream:
    t = table.numbers["t"][rows]
    gaps = np.diff(t)
    interval = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 0.0
    jumps = np.flatnonzero(gaps < -max(MIN_STEP, MIN_STEP_INTERVALS * interval)) + 1
    if not 0 < len(jumps) <= min(MAX_STEPS, len(rows) // MIN_ROWS) or (gaps < 0).sum() > (gaps > 0).sum() / 4:
        return _Stream(table, interval, [])
    steps = [
        _Step(rows[jump:], float(t[jump - 1]), round(float(t[jump - 1] - t[jump]) + interval, 6))
        for jump, (before, after) in zip(jumps, pairwise(np.split(rows, jumps)), strict=True)
        if _is_step(table, before, after)
    ]
    return _Stream(table, interval, steps)


def _is_step(table: Table, before: Indices, after: Indices) -> bool:
    """It is none if the rows are grouped by peer or tag, are parts in the wrong order, or were written twice."""
    t = table.numbers["t"]
    first, second = before[t[before] >= t[after[0]]], after[t[after] <= t[before[-1]]]
    if min(len({*t[first]}), len({*t[second]})) < MIN_REPEATED or t[second].max() <= t[first].min():
        return False
    if t[after[0]] <= t[before[0]] + MIN_STEP and len(second) == len(after):  # the same span again: another sensor's
        return False
    kinds = [{tuple(column[row] for column in table.texts.values()) for row in rows} for rows in (before, after)]
    values = table.stack(*table.numbers)
    is_copy = (
        len(first) == len(second)
        and np.array_equal(values[first], values[second])
        and np.ptp(values[before, 1:], axis=0).any()
    )
    return not kinds[0].isdisjoint(kinds[1]) and not is_copy
