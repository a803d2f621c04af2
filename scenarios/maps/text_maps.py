"""Micromouse mazes, and the grids of the Moving AI benchmarks."""

from pathlib import Path

import numpy as np

from covey.files.errors import InputError
from covey.scenarios.maps.floor import MAX_CELLS, Floor, of_grid, runs

FREE, BLOCKED = ".GS", "@OTW"
MAX_MAZE_CELLS = 1_000_000

Lines = list[tuple[int, str]]
"""Those that are not blank, each with its number."""


def read_maze(path: Path, numbered: Lines, cell: float) -> Floor:
    """Posts stand on every other line and every fourth column. The walls have no thickness."""
    lines, width = [line for _, line in numbered], len(numbered[0][1])
    if len(lines) < 3 or len(lines) % 2 == 0 or width < 5 or width % 4 != 1:
        fix = "a maze has 2 lines for each row of cells and 4 characters for each column, and one more of each"
        raise InputError(path, f"has {len(lines)} lines, the first of {width} characters", fix, numbered[-1][0])
    rows, columns = len(lines) // 2, width // 4
    if rows * columns > MAX_MAZE_CELLS:
        raise InputError(path, f"has {rows * columns:,} cells, over the limit of {MAX_MAZE_CELLS:,}", "crop it")
    for index, (number, line) in enumerate(numbered):
        posts, between = ("| ", " SG") if index % 2 else ("o+.", "- ")
        if len(line) > width or (index % 2 == 0 and len(line) < width):
            raise InputError(path, f"this line has {len(line)} characters", f"give it {width}, like the first", number)
        for column, character in enumerate(line):
            if character not in (allowed := between if column % 4 else posts):
                raise InputError(path, f"column {column + 1} holds {character!r}", f"write one of {allowed!r}", number)

    drawn = np.array([line.ljust(width) for line in reversed(lines)]).view("U1").reshape(len(lines), width)
    along_x, along_y = drawn[::2, 2::4] == "-", drawn[1::2, ::4] == "|"
    along_x[[0, -1]] = along_y[:, [0, -1]] = True

    def marked(letter: str) -> tuple[float, float] | None:
        row, column = np.nonzero(drawn[1::2, 2::4] == letter)
        return (cell * (column[0].item() + 0.5), cell * (row[0].item() + 0.5)) if len(row) else None

    def is_free(x: float, y: float) -> bool:
        return 0 < x < columns * cell and 0 < y < rows * cell

    return Floor(cell * runs(along_x, along_y), is_free, marked("S"), marked("G"))


def read_moving_ai(path: Path, numbered: Lines, cell: float) -> Floor:
    lines = [line for _, line in numbered]
    header = dict(words for line in lines[:3] if len(words := line.lower().split()) == 2)
    sizes = [header.get(key, "") for key in ("height", "width")]
    if not all(size.isdecimal() and len(size) < 9 for size in sizes) or "".join(lines[3:4]).strip().lower() != "map":
        raise InputError(path, "its header is not whole", "start with lines for type, height, width and map", 1)
    height, width = map(int, sizes)
    if not 0 < height * width <= MAX_CELLS:
        raise InputError(path, f"has {height * width} cells", f"give it 1 to {MAX_CELLS}", 2)
    if len(lines) - 4 != height:
        raise InputError(path, f"has {len(lines) - 4} rows", f"its header says {height}", numbered[-1][0])
    for number, line in numbered[4:]:
        if len(line) != width:
            raise InputError(path, f"this row has {len(line)} cells", f"its header says {width}", number)
        if unknown := line.strip(FREE + BLOCKED):
            raise InputError(path, f"{unknown[0]!r} is no kind of cell", f"write one of {FREE + BLOCKED}", number)
    cells = np.frombuffer("".join(reversed(lines[4:])).encode(), np.uint8).reshape(height, width)
    return of_grid(np.isin(np.arange(256), list(FREE.encode()))[cells], cell)
