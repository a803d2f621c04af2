"""CSV files that a spreadsheet can open without taking anyone's text for a formula."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def csv_line(cells: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(map(_inert, cells))  # with its usual line end, it quotes a lone carriage return too
    return line.getvalue().removesuffix("\r\n") + "\n"


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Replace the file atomically, so that a reader never sees half of one."""
    draft = path.with_name(f".{path.name}")
    with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.writelines(map(csv_line, rows))
    draft.replace(path)


def _inert(cell: object) -> object:
    is_formula = (
        isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    )
    return f"'{cell}" if is_formula else cell
