"""Catches a log's columns that are in another unit, or on another clock, than they seem.

A column whose heading states its unit is believed. That is also the way out where a true log looks wrong.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from covey.files.errors import InputError
from covey.files.headings import name_and_unit
from covey.files.tables import Table

MIN_TIMES = 20  # to judge a rate by
LATEST_UNIX_TIME = 1e11  # s
SPARSE, DENSE = 10.0, 2e-4  # s between one robot's rows
STRAY = 1e6  # s from a file's usual time; longer than any run
FAR_APART = 60.0  # s between two files' times
FAR = 100.0  # m, if the anchors are also much nearer one another
VERY_FAR = 1000.0  # m
FASTEST, FASTEST_TURN = 100.0, 15.0  # m/s, rad/s


class _Timing(NamedTuple):
    table: Table
    first: float
    last: float
    interval: float


def check_times(inputs: Sequence[Table], truth: Table | None) -> list[str]:
    """Refuse times that would make a run endless or empty, and return notes on those that are merely odd."""
    for table in (*inputs, *([truth] if truth else ())):
        if (usual := abs(np.median(table.numbers["t"]))) > LATEST_UNIX_TIME:
            unit = "ms" if usual < 1e14 else "us" if usual < 1e17 else "ns"
            cause = f"its times are about {usual:.3g} s, which looks like Unix time in {unit}"
            raise InputError(table.path, cause, _stating(table, "t", unit), table.lines[0])

    timings = [timing for table in inputs if (timing := _timing(table))]
    for one in timings:
        span = one.last - one.first
        dwarfs = any(span > 300 * (other.last - other.first) for other in timings)
        if one.interval >= SPARSE and (dwarfs or (one is timings[0] and all(other.interval >= 1 for other in timings))):
            _refuse(one.table, "t", f"a robot's rows are {one.interval:g} s apart, which looks like", "ms", "s")
        if one.interval < DENSE and span < 1 and "t" not in one.table.stated:
            cause = f"its times span only {span:.2g} s, which looks like a spreadsheet's dates, in days"
            raise InputError(one.table.path, cause, f"give seconds or ISO 8601, or {_stating(one.table, 't', 's')}")
    for table in inputs:
        _refuse_stray_time(table)
    for one in timings[1:]:
        if apart := _apart(one, timings[0]):
            raise InputError(one.table.path, apart, "give all times on one clock, in one unit and time zone")
    true = _timing(truth) if truth else None
    return [f"{true.table.path.name}: {apart}"] if true and timings and (apart := _apart(true, timings[0])) else []


def check_ranges(table: Table, anchors: Mapping[str, Sequence[float]]) -> list[str]:
    ranges, places = table.numbers["range"], np.reshape(list(anchors.values()), (-1, 3))
    usual, extent = float(np.median(ranges)), float(np.linalg.norm(np.ptp(places, axis=0))) if anchors else 0.0
    bearings = abs(table.stack("bearing"))
    if (bearings > 7).sum() > 0.2 * int(np.count_nonzero(bearings)):
        _refuse(table, "bearing", f"bearings reach {bearings.max():g} rad, which looks like", "deg", "rad")
    if usual > FAR and usual > 20 * extent > 20:
        finding = f"ranges are about {usual:.0f} m among anchors {extent:.0f} m apart, which looks like"
        _refuse(table, "range", finding, "mm" if usual > 200 * extent else "cm", "m")
    if usual > max(VERY_FAR, extent) or (usual > 3 * FAR and not extent and "range" not in table.stated):
        fix = _stating(table, "range", "mm")
        return [f"{table.path.name}: ranges are about {usual:.0f} m; if they are in another unit, say so: {fix}"]
    if len(places) > 1 and extent > 20 * len(places) * float(np.quantile(ranges, 0.95)):
        return [f"ranges are about {usual:.3g} m among anchors {extent:.0f} m apart: check the units of both files"]
    return []


def check_motion(table: Table) -> list[str]:
    notes = []
    for name in sorted(table.numbers.keys() - {"t"}):
        if empty := np.isnan(table.numbers[name]).sum():
            notes.append(f"{table.path.name}: {empty} rows have no {name}, which is taken as 0 there")
        most, unit, likelier = (FASTEST, "m/s", "mm/s") if name.startswith("v") else (FASTEST_TURN, "rad/s", "deg/s")
        if name not in table.stated and (high := np.quantile(abs(table.stack(name)), 0.98)) > most:
            fix = _stating(table, name, likelier) if name in table.aliases else "head it so"
            notes.append(f"{table.path.name}: {name} reaches {high:.0f} {unit}; if that is {likelier}, {fix}")
    return notes


def _refuse_stray_time(table: Table) -> None:
    """Refuse a time far from the rest, such as a zero among Unix times from before a clock was set."""
    t, usual = table.numbers["t"], np.median(table.numbers["t"])
    if abs(t[row := int(abs(t - usual).argmax())] - usual) > STRAY:
        cause = f"its time of {t[row]:.0f} s is far from the others, of about {usual:.0f} s"
        raise InputError(table.path, cause, "give all times in seconds, on one clock", table.lines[row])


def _timing(table: Table) -> _Timing | None:
    """Sum up a table's times. The interval is that of the first robot."""
    t, ids = table.numbers["t"], table.texts["id"]
    own = np.unique(t[np.fromiter((name == ids[0] for name in ids), bool, len(ids))])
    if len(own) < MIN_TIMES:
        return None
    return _Timing(table, float(t.min()), float(t.max()), float(np.median(np.diff(own))))


def _apart(one: _Timing, other: _Timing) -> str:
    if max(one.first, other.first) - min(one.last, other.last) < FAR_APART:
        return ""
    theirs = f"those of {other.table.path.name} from {other.first:.0f} to {other.last:.0f}"
    return f"its times run from {one.first:.0f} to {one.last:.0f}, but {theirs}"


def _refuse(table: Table, column: str, finding: str, likelier: str, plain: str) -> None:
    if column not in table.stated:
        fix = f"{_stating(table, column, likelier)}, or '{table.aliases.get(column, column)} ({plain})' if it is right"
        raise InputError(table.path, f"{finding} the wrong unit", fix)


def _stating(table: Table, column: str, unit: str) -> str:
    """Say how to state a column's unit."""
    if column in table.aliases:
        return f"in covey.yaml, call the column '{name_and_unit(table.aliases[column])[0]} ({unit})'"
    return f"head the column '{column} ({unit})'"
