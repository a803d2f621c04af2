"""Rows of a result's CSV file, found by their time, at a cost that hardly depends on the file's length."""

import contextlib
import mmap
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from covey.files.errors import InputError
from covey.fusion.kernels.arrays import Array


class TimedRows:
    """Finds rows by binary search in a CSV file that has a header and a rising first column.

    A missing file has no rows, and a last line that was cut short is ignored. The file is open only during a call, for
    a swarm has more files than a process may hold.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = path.stat().st_size if path.is_file() else 0

    def between(self, start: float, end: float) -> list[bytes]:
        """Return the rows of a span and one on either side, so that all of it can be interpolated."""
        with self._opened() as text:
            return _span(text, _first_after(text, start), _first_after(text, end))

    def around(self, times: Iterable[float]) -> list[bytes]:
        """Return the rows on either side of each of these rising times, each row once."""
        with self._opened() as text:
            places = (_first_after(text, t) for t in times)
            return list(dict.fromkeys(row for place in places for row in _span(text, place, place)))

    def numbers(self, rows: list[bytes], most_columns: int) -> Array:
        if not rows:
            return np.empty((0, most_columns))
        with self._blaming():
            columns = range(min(rows[0].count(b",") + 1, most_columns))
            numbers: Array = np.loadtxt(rows, delimiter=",", usecols=columns, ndmin=2, comments=None)
        return numbers

    @contextlib.contextmanager
    def _opened(self) -> Iterator[mmap.mmap | bytes]:
        if not self.size:
            yield b""
            return
        with self._blaming(), self.path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as text:
            yield text

    @contextlib.contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except ValueError:
            raise InputError(self.path, "has a damaged row", "make the result again, as with covey replay") from None


def _first_after(text: mmap.mmap | bytes, t: float) -> int:
    """Return the offset of the first row that is later than `t`, or that of the end of the rows."""
    low, high = text.find(b"\n", 0) + 1, text.rfind(b"\n", 0) + 1
    while low < high:
        start = text.rfind(b"\n", 0, (low + high) // 2) + 1
        if float(text[start : text.find(b",", start)]) > t:
            high = start
        else:
            low = text.find(b"\n", start) + 1
    return low


def _span(text: mmap.mmap | bytes, first: int, last: int) -> list[bytes]:
    """Return the rows from the one before offset `first` to the one at offset `last`."""
    start = max(text.rfind(b"\n", 0, max(first - 1, 0)), text.find(b"\n", 0)) + 1
    return text[start : max(text.find(b"\n", last), last)].splitlines()
