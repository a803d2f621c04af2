"""Small turns of phrase for messages."""

import difflib
from collections.abc import Iterable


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


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def printable(text: str) -> str:
    """Spell out control characters and broken Unicode."""
    return text if text.isprintable() else "".join(one if one.isprintable() else repr(one)[1:-1] for one in text)
