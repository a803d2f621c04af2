"""The one kind of error that bad input raises."""

import difflib
from collections.abc import Iterable
from pathlib import Path


class InputError(Exception):
    """Says where the input is wrong, why, and how to mend it."""

    def __init__(self, source: Path | str, cause: str, mend: str = "", line: int | None = None) -> None:
        super().__init__(source, cause, mend, line)

    def __str__(self) -> str:
        source, cause, mend, line = self.args
        return f"{source}{f':{line}' if line else ''}: {cause}{f'; {mend}' if mend else ''}"


class FromNewerCovey(InputError):
    """For a file that is sound, and must not be passed over as damaged."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Name the choice nearest to `word`, and the others too if it is not very near."""
    options = sorted(choices)
    if not options:
        return "there is nothing to choose from"
    likeness = {option: difflib.SequenceMatcher(None, word.lower(), option.lower()).ratio() for option in options}
    nearest = max(options, key=likeness.__getitem__)
    if likeness[nearest] >= 0.7:
        return f"did you mean '{nearest}'?"
    return f"the nearest is '{nearest}', of {abridged(options, 20)}"


def abridged(words: list[str], most: int = 5) -> str:
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
