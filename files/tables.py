"""The reader of tables: CSV with a header, and bare columns split by white space. docs/logs.md lists the forms."""

import contextlib
import csv
import re
import statistics
import sys
from array import array
from collections.abc import Iterable, Iterator, MutableSequence
from dataclasses import dataclass, field
from itertools import chain, compress, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from covey.files.cells import CellReader
from covey.files.errors import InputError
from covey.files.headings import (
    DELIMITERS,
    Aliases,
    Columns,
    Place,
    TableHeader,
    checked_unit,
    find_header,
    places_in,
    plain_unit,
    split_line,
)
from covey.files.text import read_lines
from covey.files.units import TIME
from covey.files.wording import abridged

__all__ = ["Columns", "Table", "read_columns", "read_csv", "read_sample"]

MAX_BYTES = 512 * 2**20
MAX_TITLE_LINES = 100
HOPELESS_ROWS = 200_000  # bad ones, after which a file that has more bad rows than good is not read on
BATCH_CELLS = 16_384
SAMPLE_LINES = 400

_NUMBER = re.compile(r" *[-+]?\d[-+\d.,:eETZ ]*")  # or a date

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


@dataclass
class Table:
    """The columns that were read from one file, with the rows that were skipped."""

    path: Path
    lines: MutableSequence[int] = field(default_factory=lambda: array("I"))
    numbers: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    skipped_lines: MutableSequence[int] = field(default_factory=lambda: array("I"))
    first_fault: str = ""
    stated: set[str] = field(default_factory=set)
    """The columns whose unit the file gives."""
    has_local_times: bool = False
    unused: list[str] = field(default_factory=list)
    """The headings of the columns that were not asked for."""
    aliases: Aliases = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def stack(self, *names: str, default: float = 0.0) -> NDArray[np.float64]:
        """Put columns side by side, with `default` for one that is absent and for an empty cell."""
        block = np.full((len(self), len(names)), default)
        for index, name in enumerate(names):
            if name in self.numbers:
                np.copyto(block[:, index], self.numbers[name], where=~np.isnan(self.numbers[name]))
        return block

    def refuse_skipped(self) -> None:
        """Raise InputError if any row was skipped. It serves tables of which no row can be spared."""
        if self.skipped_lines:
            cause = f"this row is not complete: {self.first_fault}"
            raise InputError(self.path, cause, "give a finite number in each cell", self.skipped_lines[0])

    def notes(self) -> list[str]:
        notes = []
        if count := len(self.skipped_lines):
            lines = abridged([str(line) for line in self.skipped_lines])
            notes.append(f"skipped {count} rows that are cut short, malformed or not finite (line {lines})")
        if self.has_local_times:
            notes.append("its times name no time zone, and are taken as UTC")
        if not self.lines:
            notes.append("has no rows")
        return [f"{self.path.name}: {note}" for note in notes]


def read_csv(path: Path, required: Columns, optional: Columns | None = None, aliases: Aliases | None = None) -> Table:
    """Read a table, finding its columns by name in any order and letter case. Optional ones may have empty cells."""
    wanted = required | (optional or {})
    with contextlib.closing(read_lines(path, MAX_BYTES)) as lines:
        top = list(islice(lines, MAX_TITLE_LINES + 1))
        header = find_header(path, top, required, wanted, aliases or {})
        rows = _csv_rows(path, chain(top[header.line :], lines), header)
        first = [row for row in islice(rows, 1) if not _took_units(path, row, header, wanted)]
        # A title is passed over, but a row that was sorted above the header is not.
        above = [(line, split_line(text, header.delimiter)) for line, text in enumerate(top[: header.line - 1], 1)]
        strays = [row for row in above if _is_sound(path, row, header, wanted, required)]
        return _Collector(path, header, wanted, required).table(chain(strays, first, rows))


def read_sample(path: Path) -> dict[str, list[str]]:
    """Return the first cells of each column by its heading, for a table whose headings are not known."""
    with contextlib.closing(read_lines(path, MAX_BYTES)) as lines:
        top = [text for text in islice(lines, MAX_TITLE_LINES + SAMPLE_LINES) if text.strip()]
    # In a file with decimal commas, the other separator makes the rows that are all alike.
    delimiter = max(DELIMITERS, key=lambda mark: (_usual_width(top, mark) > 1, mark != ","))
    width = _usual_width(top, delimiter)
    rows = [cells for text in top if len(cells := split_line(text, delimiter)) >= width]
    first = next((at for at, cells in enumerate(rows) if at and any(map(_NUMBER.fullmatch, cells))), len(rows))
    headings = max(rows[:first], key=lambda cells: len({*cells} - {""}), default=[])
    body = [cells for cells in rows[first:] if cells != headings]
    return {name.strip(): [cells[at].strip() for cells in body] for at, name in enumerate(headings[:width]) if name}


def _usual_width(lines: list[str], delimiter: str) -> int:
    return statistics.median_high([len(split_line(text, delimiter)) for text in lines] or [0])


def read_columns(path: Path, columns: Columns) -> Table:
    """Read the leading columns of a file with no header, where `#` starts a comment."""
    header = TableHeader(0, " ", len(columns), {name: Place(index) for index, name in enumerate(columns)})
    with contextlib.closing(read_lines(path, MAX_BYTES)) as lines:
        split = ((line, text.partition("#")[0].split()) for line, text in enumerate(lines, start=1))
        rows = ((line, cells[: len(columns)]) for line, cells in split if cells)
        return _Collector(path, header, columns, columns).table(rows)


def _csv_rows(path: Path, lines: Iterable[str], header: TableHeader) -> Iterator[Row]:
    uncommented = ("" if text.startswith(("#", "```")) and header.delimiter not in text else text for text in lines)
    # Strict, or a stray quote would swallow the rows below it unnoticed.
    reader = csv.reader(uncommented, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    line = header.line + 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, cells
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(path, f"is not a table: {error}", "check the quotes in this row", line) from None


def _took_units(path: Path, row: Row, header: TableHeader, wanted: Columns) -> bool:
    """If the row gives the columns' units, they go into `header`."""
    line, cells = row
    written = {name: "".join(cells[place.index : place.index + 1]) for name, place in header.places.items()}
    units = {name: plain_unit(cell) for name, cell in written.items()}
    if any(character.isdigit() for name, unit in units.items() if wanted[name] is not None for character in unit):
        return False
    names_nothing = not any(unit for name, unit in units.items() if wanted[name] is None)
    if not (names_nothing or any(unit in (wanted[name] or ()) for name, unit in units.items())):
        return False
    for name, place in header.places.items():
        unit = checked_unit(path, line, name, written[name], wanted[name])
        if unit and place.unit and unit != place.unit:
            raise InputError(path, f"'{name}' is in {place.unit} by its heading, and in {unit} here", "keep one", line)
        place.unit = place.unit or unit
    return True


def _is_sound(path: Path, row: Row, header: TableHeader, wanted: Columns, required: Columns) -> bool:
    try:
        table = _Collector(path, header, wanted, required).table([row] if len(row[1]) == header.width else [])
    except InputError:
        return False
    return any(np.isfinite(column).any() for column in table.numbers.values())


class _Collector:
    """Gathers rows. A stray bad row is skipped and reported, but a file in which most are bad is refused."""

    def __init__(self, path: Path, header: TableHeader, kinds: Columns, required: Columns) -> None:
        self._header, self._kinds, self._required = header, kinds, required
        self._cells = CellReader(path, header.delimiter)
        self._numbers = {name: array("d") for name in header.places if kinds[name] is not None}
        self._table = Table(path, texts={name: [] for name in header.places if kinds[name] is None})
        used = {place.index for place in header.places.values()}
        self._table.unused = [heading for index, heading in enumerate(header.headings) if heading and index not in used]
        self._table.aliases = header.aliases

    def table(self, rows: Iterable[Row]) -> Table:
        table, rows = self._table, iter(rows)
        while len(table.skipped_lines) <= max(len(table), HOPELESS_ROWS) and (batch := _batch(rows)):
            self._add(batch)
        if len(table.skipped_lines) > len(table):
            fix = "write plain numbers, and times in seconds or as in 2024-03-01T10:00:00.5Z"
            raise InputError(table.path, table.first_fault, fix, table.skipped_lines[0])
        self._cells.refuse_ambiguous()
        for name, column in self._numbers.items():
            unit = self._header.places[name].unit
            table.numbers[name] = _scaled(np.frombuffer(column), (self._kinds[name] or {}).get(unit, 1.0))
            table.stated |= {name} if unit else set()
        table.has_local_times = self._cells.has_local_times()
        return table

    def _add(self, batch: list[Row]) -> None:
        table, width = self._table, self._header.width
        lines, faults = [line for line, _ in batch], dict[int, str]()
        for row, (_, cells) in enumerate(batch):
            if len(cells) != width:
                if "".join(cells[width:]).strip():
                    faults[row] = f"the row has {len(cells)} cells under {width} headings"
                cells += [""] * (width - len(cells))

        numbers, words = {}, {}
        for name, place in self._header.places.items():
            column, called = [cells[place.index] for _, cells in batch], table.aliases.get(name, name)
            if name in table.texts:
                words[name] = [sys.intern(cell.strip()) for cell in column]
                if name in self._required:
                    faults = {row: f"'{called}' is empty" for row, word in enumerate(words[name]) if not word} | faults
                continue
            numbers[name] = self._cells.numbers(called, column, lines, is_time=self._kinds[name] == TIME)
            for row in np.flatnonzero(~(abs(numbers[name]) < 1e300)).tolist():
                if name in self._required or column[row].strip().lower() not in ("", "nan"):
                    faults.setdefault(row, f"'{column[row][:40]}' in the column '{called}' is not a finite number")

        sound = np.ones(len(batch), dtype=bool)
        for row in sorted(faults):
            sound[row] = False
            if not self._repeats_header(batch[row]):
                table.first_fault = table.first_fault or faults[row]
                table.skipped_lines.append(lines[row])
        table.lines.extend(compress(lines, sound))
        for name, values in numbers.items():
            self._numbers[name].frombytes(values[sound].tobytes())
        for name, texts in words.items():
            table.texts[name].extend(compress(texts, sound))

    def _repeats_header(self, row: Row) -> bool:
        """Tell whether a row is a header again, as in joined files. That is harmless only if their columns agree."""
        (line, cells), path = row, self._table.path
        known = {*self._table.texts, *map(str.lower, self._header.headings)} - {""}
        if not any(cell.strip().lower() in known for cell in cells):
            return False
        places = places_in(path, line, cells, self._kinds, self._header.aliases)
        if self._required.keys() <= places.keys() and places != self._header.places:
            cause = f"this header differs from that on line {self._header.line}"
            raise InputError(path, cause, "give all rows the same columns and units", line)
        return places == self._header.places


def _batch(rows: Iterator[Row]) -> list[Row]:
    batch, size = [], 0
    for row in rows:
        batch.append(row)
        if (size := size + len(row[1])) >= BATCH_CELLS:
            break
    return batch


def _scaled(values: NDArray[np.float64], factor: float) -> NDArray[np.float64]:
    """Convert to SI by dividing where that is exact: 2250 mm / 1000 is 2.25, and 2250 × 0.001 is not."""
    if factor == 1:
        return values
    return values / round(1 / factor) if factor < 1 and abs(1 / factor - round(1 / factor)) < 1e-6 else values * factor
