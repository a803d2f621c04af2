"""Matches the ids that radios write, such as 3, 0x1A or A3, to the names of robots and anchors."""

import re
from collections.abc import Collection, Iterable, Mapping

_NUMBERED = re.compile(r"(?:.*?\D)??(0x[0-9a-f]{1,16}|\d{1,20})(?:\.0*)?", re.IGNORECASE)


def number_in(name: str) -> int | None:
    """Return the number that a name ends in."""
    match = _NUMBERED.fullmatch(name)
    return None if match is None else int(match[1], 16 if "x" in match[1].lower() else 10)


def named(label: str, *groups: Collection[str]) -> str | None:
    """Return the name that is `label`, or else the only one that ends in it, in the first group that has one.

    Only a bare number is matched by a name's ending, for r3 is not a3.
    """
    for names in groups:
        if label in names:
            return label
    is_number = re.fullmatch(r"0x[0-9a-f]{1,16}|\d{1,20}(\.0*)?", label, re.IGNORECASE)
    for names in groups:
        found = [
            name
            for name in names
            if name.casefold() == label.casefold() or (is_number and number_in(name) == number_in(label))
        ]
        if len(found) == 1:
            return found[0]
    return None


def by_position(labels: Iterable[str], anchors: Collection[str]) -> tuple[Mapping[str, str], str]:
    """Match numbered slots to anchors that are numbered one higher or lower throughout, and say so in a note.

    Otherwise all but one would be taken for their neighbours. Return nothing if that is not the case.
    """
    slots = {int(label): label for label in labels if label.isdecimal()}
    numbered = {number: name for name in anchors if (number := number_in(name)) is not None}
    for shift in (1, -1):
        if len(slots) > 1 and min(slots) == (shift < 0) and {slot + shift for slot in slots} == numbered.keys():
            note = f"counts its ranges from {min(slots)}, so the first is taken as that to {numbered[min(numbered)]}"
            return {label: numbered[slot + shift] for slot, label in slots.items()}, note
    return {}, ""
