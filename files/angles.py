"""Questions angles that were probably meant in degrees. A plain number is in radians."""

import math
from collections.abc import Mapping, Sequence

MAX_NOTES = 5


def degrees_notes(angles: Mapping[str, float | Sequence[float] | None]) -> list[str]:
    """Return a note for each key whose angle is over a whole turn."""
    notes = []
    for key, given in angles.items():
        largest = max(given if isinstance(given, Sequence) else [given or 0.0], key=abs)
        if abs(largest) > math.tau + 0.01:
            notes.append(f"{key}: {largest:g} rad is over a whole turn; if it is in degrees, write '{largest:g} deg'")
    return notes[:MAX_NOTES]
