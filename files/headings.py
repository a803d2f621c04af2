"""Finds a table's header under whatever stands above it, and each column's place and unit."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from covey.files.errors import InputError
from covey.files.units import Units
from covey.files.wording import abridged, suggest

Columns = dict[str, Units | None]
"""Each column's name, with the units that its heading may give; None marks a column of text."""

Aliases = Mapping[str, str]
"""For a column that a file calls otherwise: its heading there, perhaps with a unit in brackets."""

DELIMITERS = ",;\t"

_BRACKETED = re.compile(r"([^(\[]*)[(\[](.*)[)\]]", re.DOTALL)
_SPELLINGS = {
    r"(?:metre|meter)s?": "m",
    r"sec(?:ond)?s?|utc|unix|epoch|iso ?(?:8601)?": "s",
    r"deg(?:ree)?s?": "deg",
    r"radians?": "rad",
    r"dps": "deg/s",
    r"μ": "µ",
    r"milli": "m",
    r"centi": "c",
    r"micro": "u",
    r"nano": "n",
    r"_": "/",
    r"^-$|^1$| ": "",
}


class MissingColumn(InputError):
    """No line of the table names all the columns that it needs."""


@dataclass
class Place:
    """Where a wanted column stands in a table, and its unit."""

    index: int
    unit: str = ""
    """As the table of units has it; empty if the file gives none."""


@dataclass
class TableHeader:
    """The columns that a table's header names."""

    line: int
    delimiter: str
    width: int
    places: dict[str, Place]
    headings: Sequence[str] = ()
    aliases: Aliases = field(default_factory=dict)


def find_header(path: Path, lines: Sequence[str], required: Columns, wanted: Columns, aliases: Aliases) -> TableHeader:
    """Find the first of `lines` that names all that is required."""
    nearest: tuple[tuple[int, int], int, list[str]] = ((0, 0), 1, [])
    for line, text in enumerate(lines, start=1):
        for delimiter in sorted(DELIMITERS, key=text.count, reverse=True):
            cells = split_line(text, delimiter)
            named = len(required.keys() & _named(cells, wanted, aliases).keys())
            if named == len(required):
                places = places_in(path, line, cells, wanted, aliases)
                return TableHeader(line, delimiter, len(cells), places, [cell.strip() for cell in cells], aliases)
            if (likeness := (named, sum(map(bool, cells)))) > nearest[0]:
                nearest = (likeness, line, cells)
    _, line, cells = nearest
    missing = next(aliases.get(name, name) for name in required if name not in _named(cells, wanted, aliases))
    fix = f"a row at the top should name {', '.join(required)}, between commas, semicolons or tabs"
    raise MissingColumn(path, f"has no column '{missing}' (it has {abridged(cells, 12)[:200] or 'nothing'})", fix, line)


def split_line(text: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def places_in(path: Path, line: int, cells: Sequence[str], wanted: Columns, aliases: Aliases) -> dict[str, Place]:
    places = {}
    for name, found in _named(cells, wanted, aliases).items():
        if len(found) > 1:
            raise InputError(path, f"the column '{aliases.get(name, name)}' stands twice", "keep one", line)
        index, unit = found[0]
        places[name] = Place(index, checked_unit(path, line, name, unit, wanted[name]))
    return places


def checked_unit(path: Path, line: int, name: str, written: str, units: Units | None) -> str:
    """Check a column's unit. A remark on a column of text, as in 'id (robot)', is no unit, and is passed over."""
    unit = plain_unit(written)
    if units is None or not unit:
        return ""
    if unit not in units:
        fix = suggest(unit, units) if units else "it has none"
        raise InputError(path, f"'{written[:40]}' is no unit for '{name}'", fix, line)
    return unit


def plain_unit(written: str) -> str:
    unit = written.strip().strip("()[]").lower().removeprefix("in ")
    for spelling, plain in _SPELLINGS.items():
        unit = re.sub(spelling, plain, unit)
    return unit


def name_and_unit(heading: str) -> tuple[str, str]:
    """Split 'Distance 1 (mm)' into 'Distance 1' and 'mm'. NumPy and MATLAB write the header as a comment."""
    heading = heading.strip().lstrip("#% ")
    name, unit = match.groups() if (match := _BRACKETED.fullmatch(heading)) else (heading, "")
    is_index = (unit.isdecimal() or unit == "*") and heading.endswith(f"{name.strip()}[{unit}]")  # as in d[0]
    return (heading, "") if is_index else (name.strip(), unit)


def plain_name(name: str) -> str:
    return "_".join(name.lower().split())


def _aliased(cells: Sequence[str], alias: str, units: Units | None) -> list[tuple[int, str]]:
    """Find the columns headed `alias`. Its own unit comes before a heading's, and that before an ending, as _mm."""
    name, unit = name_and_unit(alias)
    ending = next((one for one in units or () if plain_name(name).endswith("_" + one.replace("/", "_"))), "")
    return [
        (index, unit or written or ending)
        for index, (heading, written) in enumerate(map(name_and_unit, cells))
        if plain_name(heading) == plain_name(name)
    ]


def _named(cells: Sequence[str], wanted: Columns, aliases: Aliases) -> dict[str, list[tuple[int, str]]]:
    """Find each name's columns, with their units as written. `range_mm` counts only where there is no `range`."""
    plain: dict[str, list[tuple[int, str]]] = {}
    suffixed: dict[str, list[tuple[int, str]]] = {}
    aliased = {name: found for name, alias in aliases.items() if (found := _aliased(cells, alias, wanted[name]))}
    taken = {index for found in aliased.values() for index, _ in found}
    wanted = {name: units for name, units in wanted.items() if name not in aliases}
    for index, (heading, unit) in enumerate(map(name_and_unit, cells)):
        if index in taken:
            continue
        if (name := plain_name(heading)) in wanted:
            plain.setdefault(name, []).append((index, unit))
            continue
        for stem, units in wanted.items():
            if units and name.startswith((f"{stem}_", f"{stem}/")):
                suffix = name[len(stem) + 1 :].removeprefix("in_").lstrip("/_")
                if plain_unit(suffix) in units or plain_unit(f"{suffix}/s") in units:
                    suffixed.setdefault(stem, []).append((index, suffix))
    return suffixed | plain | aliased
