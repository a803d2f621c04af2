"""How many bytes of records a node may send, so that they never hold up its navigation messages for long.

A node is not told its links' bandwidth. So the rate rises while there is more to send, and is halved when a neighbour
says that this node's messages queue.
"""

import math

MIN_RATE, FIRST_RATE, MAX_RATE = 500.0, 6000.0, 32_000.0  # bytes per second
FAST_DOUBLING, SLOW_DOUBLING = 0.6, 8.0  # s; slow once near the rate that last made a queue
DRAINING = 1.0  # s that a queue takes to go; more complaints within this are of the same queue
SAVED_UP = 0.2  # s


class CongestionControl:
    def __init__(self, now: float) -> None:
        self._rate, self._safe_rate = FIRST_RATE, MAX_RATE
        self._credit, self._last, self._complained = FIRST_RATE * SAVED_UP, now, -math.inf

    @property
    def may_send(self) -> bool:
        return self._credit > 0

    def spend(self, size: int) -> None:
        self._credit -= size

    def advance(self, now: float) -> None:
        dt, self._last = min(now - self._last, 1.0), now
        if now - self._complained < DRAINING:
            dt /= 2
        elif not self.may_send:
            doubling = FAST_DOUBLING if self._rate < self._safe_rate else SLOW_DOUBLING
            self._rate = min(self._rate * 2 ** (dt / doubling), MAX_RATE)
        elif self._rate > FIRST_RATE:  # a rate that is not in use proves nothing
            self._rate /= 2 ** (dt / SLOW_DOUBLING)
        self._credit = min(self._credit + self._rate * dt, self._rate * max(dt, SAVED_UP))

    def slow_down(self, now: float) -> None:
        if now - self._complained >= DRAINING:
            self._rate = self._safe_rate = max(self._rate / 2, MIN_RATE)
            self._complained = now
