"""How many bytes of records a node may send, so that they never hold up its navigation messages for long.

A node is not told its links' bandwidth. So the rate rises while there is more to send, and is halved when a neighbour
says that this node's messages queue.
"""

import math

MIN_RATE, INITIAL_RATE, MAX_RATE = 500.0, 6000.0, 32_000.0  # bytes per second
FAST_DOUBLING, SLOW_DOUBLING = 0.6, 8.0  # s; slow once near the rate that last made a queue
DRAINING = 1.0  # s that a queue takes to go; more complaints within this are of the same queue
BUCKET_SECONDS = 0.2  # the bucket holds this long's worth of the rate


class CongestionControl:
    """A token bucket whose rate starts fast, grows slowly near the last congestion, and halves on congestion.

    while the bucket is empty:  rate ← rate × 2^(dt / doubling time)
    """

    def __init__(self, now: float) -> None:
        self._rate, self._safe_rate = INITIAL_RATE, MAX_RATE
        self._tokens, self._last, self._slowed_down = INITIAL_RATE * BUCKET_SECONDS, now, -math.inf

    @property
    def may_send(self) -> bool:
        return self._tokens > 0

    def spend(self, size: int) -> None:
        self._tokens -= size

    def advance(self, now: float) -> None:
        """Adapt the rate, and refill the bucket for the time that has passed."""
        dt, self._last = min(now - self._last, 1.0), now
        if now - self._slowed_down < DRAINING:
            dt /= 2
        elif not self.may_send:
            doubling = FAST_DOUBLING if self._rate < self._safe_rate else SLOW_DOUBLING
            self._rate = min(self._rate * 2 ** (dt / doubling), MAX_RATE)
        elif self._rate > INITIAL_RATE:  # a rate that is not in use proves nothing
            self._rate /= 2 ** (dt / SLOW_DOUBLING)
        self._tokens = min(self._tokens + self._rate * dt, self._rate * max(dt, BUCKET_SECONDS))

    def slow_down(self, now: float) -> None:
        """Halve the rate, at most once for each queue."""
        if now - self._slowed_down >= DRAINING:
            self._rate = self._safe_rate = max(self._rate / 2, MIN_RATE)
            self._slowed_down = now
