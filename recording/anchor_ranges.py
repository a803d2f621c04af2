"""Reads what `covey survey` is given: ranges between anchors, and their heights."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from covey.files.errors import InputError
from covey.files.names import checked_name, natural_order
from covey.files.tables import read_csv
from covey.files.units import LENGTH, to_si
from covey.files.wording import abridged, suggest
from covey.fusion.kernels.arrays import Array

MIN_ANCHORS, MAX_ANCHORS = 3, 100
MAX_LENGTH = 1e5  # m
USUAL_RANGE = 300.0  # m; few radios reach further


@dataclass
class AnchorRanges:
    """The ranges that were measured between anchors, as a survey reads them."""

    names: list[str]
    readings: dict[tuple[int, int], Array]
    """By the numbers of the two anchors, the lower first."""
    sigma: float | None
    """What the file says of its noise."""
    notes: list[str]


def read_anchor_ranges(path: Path, only: Collection[str] = ()) -> AnchorRanges:
    table = read_csv(path, {"id": None, "peer": None, "range": LENGTH}, {"sigma": LENGTH})
    ends, ranges = list(zip(table.texts["id"], table.texts["peer"], strict=True)), table.numbers["range"]
    found = {*table.texts["id"], *table.texts["peer"]}
    for name in sorted({*only} - found):
        raise InputError("--only", f"{path.name} has no range of '{name}'", suggest(name, found))
    if not MIN_ANCHORS <= len(chosen := {*only} or found) <= MAX_ANCHORS:
        cause = f"has ranges of {len(chosen)} anchors, and a survey takes {MIN_ANCHORS} to {MAX_ANCHORS}"
        raise InputError(path, cause, "check the columns id and peer, and --only")
    names = sorted(chosen, key=natural_order)
    for name in names:
        try:
            checked_name(name)
        except ValueError as error:
            line = next(line for line, pair in zip(table.lines, ends, strict=True) if name in pair)
            raise InputError(path, f"'{name[:40]}' cannot be an anchor", str(error), line) from None

    numbers, rows, impossible = {name: number for number, name in enumerate(names)}, defaultdict(list), 0
    for row, (one, other) in enumerate(ends):
        if one in numbers and other in numbers:
            if one == other or not 0 < ranges[row] < MAX_LENGTH:
                impossible += 1
            else:
                rows[min(numbers[one], numbers[other]), max(numbers[one], numbers[other])].append(row)
    if not rows:
        raise InputError(path, "has no usable range between two anchors", "give lengths over 0, in metres")

    notes = table.notes()
    if impossible:
        notes.append(f"skipped {impossible} ranges that are not a possible length, or from an anchor to itself")
    readings = {pair: ranges[listed] for pair, listed in rows.items()}
    if (usual := np.median(np.concatenate(list(readings.values())))) > USUAL_RANGE and "range" not in table.stated:
        notes.append(f"the ranges are about {usual:.0f} m; if they are in another unit, head them 'range (mm)'")
    sigmas = table.stack("sigma")
    return AnchorRanges(names, readings, float(np.median(sigmas[sigmas > 0])) if (sigmas > 0).any() else None, notes)


def read_heights(path: Path | None, assignments: Sequence[str], names: Sequence[str]) -> Array | None:
    """Read heights from a table, then from NAME=HEIGHT options. The table may list other anchors too."""
    heights = {} if path is None else _heights_in(path)
    for assignment in assignments:
        name, equals, height = (part.strip() for part in assignment.rpartition("="))
        if equals and name not in names:
            raise InputError(f"--height {assignment}", f"'{name}' is no anchor", suggest(name, names))
        value = length(f"--height {assignment}", height)
        heights = heights | {name: value} if equals else dict.fromkeys(names, value) | heights
    if path is None and not heights:
        return None
    if missing := [name for name in names if name not in heights]:
        fix = f"give every anchor's or none, as with --height {missing[0]}=2.5; or leave anchors out with --only"
        raise InputError(path or "--height", f"gives no height for {abridged(missing)}", fix)
    return np.array([heights[name] for name in names])


def length(option: str, text: str) -> float:
    try:
        metres = to_si(text, LENGTH)
    except ValueError as error:
        raise InputError(option, f"'{text[:40]}' {error}") from None
    if not (isinstance(metres, float) and abs(metres) < MAX_LENGTH):
        raise InputError(option, f"is over {MAX_LENGTH:.0f} m", "give metres")
    return metres


def _heights_in(path: Path) -> dict[str, float]:
    table = read_csv(path, {"id": None}, {"z": LENGTH, "height": LENGTH})
    if len(table.numbers) != 1:
        raise InputError(path, "should have one column of heights", "head it 'z' or 'height'")
    table.refuse_skipped()
    heights: dict[str, float] = {}
    for line, name, height in zip(table.lines, table.texts["id"], *table.numbers.values(), strict=True):
        if not abs(height) < MAX_LENGTH:
            raise InputError(path, f"'{name[:40]}' has no usable height", "give it in metres", line)
        if heights.setdefault(name, height) != height:
            raise InputError(path, f"'{name[:40]}' has two heights", "keep one", line)
    return heights
