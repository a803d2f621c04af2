"""Names of the form FILE.py:CLASS, by which settings point at users' code. `user_code.py` loads it."""

import re
from collections.abc import Callable
from pathlib import Path


def names_a_class(name: str) -> bool:
    """Return whether the name has the form FILE.py:CLASS or MODULE:CLASS. It runs no code."""
    return bool(re.fullmatch(r"([^\0]+\.py|\w+(\.\w+)*):\w+", name))


def file_of(name: str) -> Path | None:
    """Return the file of FILE.py:CLASS, or None for any other name."""
    home = name.rpartition(":")[0]
    return Path(home) if home.endswith(".py") and "\0" not in home else None


def with_file(name: str, place: Callable[[Path], Path | str]) -> str:
    """Return the name with its file where `place` puts it. Any other name stays as it is."""
    path = file_of(name)
    return name if path is None else f"{place(path)}:{name.rpartition(':')[2]}"
