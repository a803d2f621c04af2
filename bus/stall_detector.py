"""Tells when a TCP subscription holds back its peer's messages."""

import math
from collections import deque

MARGIN = 0.25  # s; about the least time that TCP takes to send a lost segment again
MAX_PAUSE = 1.0  # s; every node sends at least this often
PAUSES_KEPT = 10


class StallDetector:
    """A subscription has stalled when it is silent for longer than its peer pauses, by the peer's own timestamps."""

    def __init__(self) -> None:
        self.heard = -math.inf
        self._stamp = math.inf
        self._pauses: deque[float] = deque([MAX_PAUSE], maxlen=PAUSES_KEPT)
        self._stalled = -math.inf

    def note(self, now: float, stamp: float) -> None:
        """Note a message that came at `now`, and was sent at `stamp` on the peer's clock."""
        if stamp > self._stamp:
            self._pauses.append(min(stamp - self._stamp, MAX_PAUSE))
        self._stalled = self.last_stall(now)
        self.heard, self._stamp = now, stamp

    def last_stall(self, now: float) -> float:
        """Return when it last was stalled, which is `now` if it still is, or has brought nothing yet."""
        return now if now - self.heard > max(self._pauses) + MARGIN else self._stalled
