"""The reader of tables: CSV with a header, and bare columns split by white space."""

import csv
import io
import math
import re
import sys
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from covey.files.errors import InputError, abridged, suggest
from covey.files.text import read_text
from covey.files.units import Units

MOST_BYTES = 512 * 2**20

Columns = dict[str, Units | None]
"""Each column's name, with the units that its heading may give; None marks a column of text."""

_HEADING = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]])?", re.DOTALL)


@dataclass
class Table:
    path: Path
    lines: list[int] = field(default_factory=list)
    numbers: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    skipped_lines: list[int] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def stack(self, *names: str, default: float = 0.0) -> NDArray[np.float64]:
        """Columns side by side, with `default` for one that is absent and for an empty cell."""
        block = np.column_stack([self.numbers.get(name, np.full(len(self), default)) for name in names])
        return np.where(np.isnan(block), default, block)

    def refuse_skipped(self) -> None:
        """For a table of which no row can be spared."""
        if self.skipped_lines:
            mend = "give a finite number in each cell"
            raise InputError(self.path, "this row is not complete", mend, self.skipped_lines[0])

    def notes(self) -> list[str]:
        if not self.skipped_lines:
            return []
        lines = abridged([str(line) for line in self.skipped_lines])
        count = len(self.skipped_lines)
        return [f"{self.path.name}: skipped {count} rows that are cut short, malformed or not finite (line {lines})"]


def read_csv(path: Path, required: Columns, optional: Columns | None = None) -> Table:
    """Columns are found by name, in any order and letter case. An optional column may have empty cells."""
    text = read_text(path, MOST_BYTES)
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    rows = _csv_rows(path, text, delimiter)
    header_line, header = next(rows, (1, []))

    wanted = required | (optional or {})
    places: dict[str, tuple[int, float]] = {}
    for index, heading in enumerate(header):
        match = _HEADING.fullmatch(heading.strip())
        assert match is not None
        name, unit = match[1].lower(), match[2]
        if name not in wanted:
            continue
        units = wanted[name] or {}
        if name in places:
            raise InputError(path, f"the column '{name}' stands twice", "keep one", header_line)
        if unit and unit not in units:
            raise InputError(path, f"'{unit}' is no unit for '{name}'", suggest(unit, units), header_line)
        places[name] = (index, units.get(unit, 1.0))
    for name in required.keys() - places.keys():
        found = abridged(header, 12) or "nothing"
        mend = f"the first row should name {', '.join(required)}"
        raise InputError(path, f"has no column '{name}' (it has {found[:200]})", mend, header_line)

    return _collect(path, rows, len(header), places, wanted, required, decimal_comma=delimiter == ";")


def read_columns(path: Path, columns: Columns) -> Table:
    """The leading columns of a file with no header, where `#` starts a comment."""
    lines = enumerate(read_text(path, MOST_BYTES).split("\n"), start=1)
    rows = ((line, cells[: len(columns)]) for line, text in lines if (cells := text.partition("#")[0].split()))
    places = {name: (index, 1.0) for index, name in enumerate(columns)}
    return _collect(path, rows, len(columns), places, columns, columns, decimal_comma=False)


def _csv_rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(path, f"is not a table: {error}", "check its quotes", reader.line_num) from None


def _collect(
    path: Path,
    rows: Iterable[tuple[int, list[str]]],
    width: int,
    places: dict[str, tuple[int, float]],
    kinds: Columns,
    required: Columns,
    decimal_comma: bool,
) -> Table:
    """A stray bad row is skipped and reported. When most rows are bad, the file is at fault, and is refused."""
    table = Table(path, texts={name: [] for name in places if kinds[name] is None})
    numbers = {name: array("d") for name in places if kinds[name] is not None}
    first_fault = ""

    def number(name: str, cell: str) -> float:
        if name not in required and cell.strip().lower() in ("", "nan"):
            return math.nan
        try:
            value = float(cell.replace(",", ".") if decimal_comma else cell)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ValueError(f"'{cell[:40]}' in the column '{name}' is not a finite number")
        return value * places[name][1]

    for line, cells in rows:
        try:
            if any(cell.strip() for cell in cells[width:]):
                raise ValueError(f"the row has {len(cells)} cells under {width} headings")
            cells += [""] * (width - len(cells))
            values = [number(name, cells[places[name][0]]) for name in numbers]
            words = [sys.intern(cells[places[name][0]].strip()) for name in table.texts]
            if not all(words):
                raise ValueError("a name is empty")
        except ValueError as fault:
            first_fault = first_fault or str(fault)
            table.skipped_lines.append(line)
            continue
        table.lines.append(line)
        for column, value in zip(numbers.values(), values, strict=True):
            column.append(value)
        for texts, word in zip(table.texts.values(), words, strict=True):
            texts.append(word)

    if len(table.skipped_lines) > len(table):
        mend = "write plain numbers, with a point for decimals and times in seconds"
        raise InputError(path, first_fault, mend, table.skipped_lines[0])
    table.numbers = {name: np.array(column) for name, column in numbers.items()}
    return table
