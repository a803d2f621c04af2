"""A table's cells as numbers: with either decimal mark, in groups of thousands, or as times in ISO 8601."""

import math
import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from covey.files.errors import InputError

MARKS = ".,"

_ACCOUNTANTS = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d*))?")
# 1,234 may be about one or about a thousand. 1,5 and 0,125 and 1234,567 can only have a decimal comma.
_AMBIGUOUS = r"[-+]?[1-9]\d{{0,2}}[{0}]\d{{3}}"
_TELLING = r"(?!{1} *$)[-+]?[\d{2}' \xa0\u202f]*[{0}]\d+(?:[eE][-+]?\d+)?"
_PATTERNS = {
    mark: [re.compile(f"^ *{one} *$", re.MULTILINE) for one in (ambiguous, _TELLING.format(mark, ambiguous, other))]
    for mark, other in zip(MARKS, reversed(MARKS), strict=True)
    for ambiguous in [_AMBIGUOUS.format(mark)]
}

NUMBER, ZONED, LOCAL = "a plain number", "a date with a time zone", "a date without a time zone"


class CellReader:
    """Reads one file's cells, and keeps what is needed to tell at its end whether any could be read in two ways."""

    def __init__(self, path: Path, delimiter: str) -> None:
        self._path, self._delimiter = path, delimiter
        self._ambiguous: dict[str, tuple[str, int]] = {}
        self._proven: set[str] = set()
        self._kinds: dict[str, dict[str, tuple[str, int]]] = {}
        """For each column of times, the first cell of each kind, and its line."""

    def numbers(self, name: str, cells: Sequence[str], lines: Sequence[int], is_time: bool) -> NDArray[np.float64]:
        """Read cells as numbers, with NaN for a cell that is no number."""
        self._note_marks(cells, lines)
        try:
            values = np.array(list(map(float, cells)))
        except ValueError:
            values = np.array([_number(cell) for cell in cells])
        if is_time:
            kinds, plain = self._kinds.setdefault(name, {}), np.isfinite(values)
            for row in np.flatnonzero(plain)[:1]:
                kinds.setdefault(NUMBER, (cells[row], lines[row]))
            for row in np.flatnonzero(~plain).tolist():
                if moment := _moment(cells[row]):
                    kinds.setdefault(ZONED if moment.tzinfo else LOCAL, (cells[row], lines[row]))
                    values[row] = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        return values

    def has_local_times(self) -> bool:
        return any(LOCAL in kinds for kinds in self._kinds.values())

    def refuse_ambiguous(self) -> None:
        for mark, (cell, line) in self._ambiguous.items():
            other_is_used = bool((self._proven | self._ambiguous.keys()) - {mark})
            if mark not in self._proven and (other_is_used or (mark == "," and self._delimiter != ";")):
                cause = f"'{cell}' may be {cell.replace(mark, '.')} or {cell.replace(mark, '')}"
                raise InputError(self._path, cause, "write a point for decimals, and nothing between thousands", line)
        for name, kinds in self._kinds.items():
            if len(kinds) > 1:
                (first, (_, first_line)), (kind, (cell, line)) = sorted(kinds.items(), key=lambda item: item[1][1])[:2]
                cause = f"'{cell[:40]}' in the column '{name}' is {kind}, but line {first_line} has {first}"
                raise InputError(self._path, cause, "write all times in one way", line)

    def _note_marks(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        text = "\n".join(cells)
        for mark in MARKS:
            if mark in self._proven or mark not in text:
                continue
            ambiguous, telling = _PATTERNS[mark]
            if telling.search(text):
                self._proven.add(mark)
            elif mark not in self._ambiguous and (found := ambiguous.search(text)):
                row = min(text.count("\n", 0, found.start()), len(lines) - 1)
                self._ambiguous[mark] = (found[0].strip(), lines[row])


def _number(cell: str) -> float:
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
    # Spreadsheets may write a negative as accountants do. To skip just those rows would bias the rest.
    if text.endswith((")", "-")) and (negative := _ACCOUNTANTS.fullmatch(text)):
        text = f"-{negative[1] or negative[2]}"
    try:
        return float(text.replace(",", "."))
    except ValueError:
        grouped = _GROUPED.fullmatch(text)
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}") if grouped else math.nan


def _moment(cell: str) -> datetime | None:
    try:
        return datetime.fromisoformat(cell.strip().upper().replace(" UTC", "Z"))
    except ValueError:
        return None
