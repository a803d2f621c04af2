"""Rows of a result's CSV file, found by their time, at a cost that hardly depends on the file's length."""

import contextlib
import mmap
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from covey.files.errors import InputError
from covey.fusion.kernels.arrays import Array


class TimedRows:
    """The file has a header, and its first column rises. A missing file has no rows, and a last line that was cut
    short is none. It is open only during a call, for a swarm has more files than a process may hold."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = path.stat().st_size if path.is_file() else 0

    def between(self, start: float, end: float) -> list[bytes]:
        """With the row before and the row after, so that all of the span can be interpolated."""
        with self._opened() as text:
            return _span(text, _first_after(text, start), _first_after(text, end))

    def around(self, times: Iterable[float]) -> list[bytes]:
        """The rows on either side of each of these rising times, each row once."""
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
    """Where the first row that is later than `t` starts, or where the rows end."""
    low, high = text.find(b"\n", 0) + 1, text.rfind(b"\n", 0) + 1
    while low < high:
        start = text.rfind(b"\n", 0, (low + high) // 2) + 1
        if float(text[start : text.find(b",", start)]) > t:
            high = start
        else:
            low = text.find(b"\n", start) + 1
    return low


def _span(text: mmap.mmap | bytes, first: int, last: int) -> list[bytes]:
    """From the row before the one that starts at `first`, to the one that starts at `last`."""
    start = max(text.rfind(b"\n", 0, max(first - 1, 0)), text.find(b"\n", 0)) + 1
    return text[start : max(text.find(b"\n", last), last)].splitlines()
