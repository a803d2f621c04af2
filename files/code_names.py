"""Names of the form FILE.py:CLASS, by which settings point at the user's own behaviours and codecs."""

from collections.abc import Callable
from pathlib import Path


def file_of(name: str) -> Path | None:
    """None for any other name, such as that of something built in."""
    home = name.rpartition(":")[0]
    return Path(home) if home.endswith(".py") and "\0" not in home else None


def with_file(name: str, place: Callable[[Path], Path | str]) -> str:
    """With the file where `place` puts it. Any other name stays."""
    path = file_of(name)
    return name if path is None else f"{place(path)}:{name.rpartition(':')[2]}"
