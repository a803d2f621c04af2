"""Takes each message once, by source, life and sequence, in bounded memory."""

WINDOW = 1024
MAX_LIVES = 4096
MAX_LIVES_OF_SOURCE = 5

_WINDOW_MASK = (1 << WINDOW) - 1


class Dedup:
    """A sliding window of the sequence numbers seen from each source and life, as in an anti-replay window."""

    def __init__(self) -> None:
        # Per source and life: the highest sequence, and a bit for each of the WINDOW sequences up to it.
        # The least recently heard comes first.
        self._windows: dict[tuple[str, int], tuple[int, int]] = {}

    def is_new(self, source: str, life: int, sequence: int) -> bool:
        """Note the message, and return whether it is new. One older than the window counts as seen."""
        window = self._windows.pop((source, life), None)
        highest, seen = window or self._begin(source, sequence)
        if sequence > highest:
            seen = (seen << min(sequence - highest, WINDOW)) & _WINDOW_MASK
            highest = sequence
        behind = highest - sequence
        new = behind < WINDOW and not (seen >> behind) & 1
        self._windows[source, life] = (highest, seen | 1 << behind if new else seen)
        if len(self._windows) > MAX_LIVES:
            del self._windows[next(iter(self._windows))]
        return new

    def _begin(self, source: str, sequence: int) -> tuple[int, int]:
        lives = [known for known in self._windows if known[0] == source]
        if len(lives) >= MAX_LIVES_OF_SOURCE:
            del self._windows[lives[0]]
        return sequence, 0
