"""Reads a peer's times on our own clock.

A message's *lag* is its arrival on our clock less its stamp on the peer's: the offset between the clocks plus the time
in flight. The least recent lag has the least queueing in it. Once the peer tells us the least lag that it sees from
us, the two flights cancel, if they are alike.
"""

import math

WINDOW = 20.0  # s; the least lag is taken over one to two of these, so that drift is followed
MAX_FLIGHT = 10.0  # s


class PeerClock:
    """Estimates one peer's clock offset with a minimum-delay filter, as NTP does.

    flight = (our least lag + its least lag) / 2        our time = stamp + our least lag − flight
    """

    def __init__(self) -> None:
        self.lag = math.inf
        self._window_lag = math.inf
        self._window_end = -math.inf
        self.flight = 0.0

    def heard(self, arrival: float, stamp: float) -> float:
        """Note a message's lag, and return its stamp on our clock."""
        if arrival > self._window_end:
            # After a silence the first message may have queued for long, so the last window still counts.
            self.lag, self._window_lag, self._window_end = self._window_lag, math.inf, arrival + WINDOW
        lag = arrival - stamp
        if lag < self._window_lag:
            self._window_lag = lag
            self.lag = min(self.lag, lag)
        return stamp + self.lag - self.flight

    def echoed(self, their_lag: float) -> None:
        self.flight = min(max((self.lag + their_lag) / 2, 0.0), MAX_FLIGHT)
