"""A node's clock that runs with a simulator's /clock."""

import time

POLL = 0.01  # s between two looks at whether a time has come


class SimulatorClock:
    """It starts at the machine's monotonic time, and never goes back, not even when the simulator is reset."""

    def __init__(self) -> None:
        self._now = time.monotonic()
        self._last: float | None = None

    def follow(self, simulated: float) -> None:
        if self._last is not None:
            self._now += max(simulated - self._last, 0.0)
        self._last = simulated

    def now(self) -> float:
        return self._now

    def wall_seconds_until(self, t: float) -> float:
        """Nothing says how fast the simulator will run, so this is only how long to wait before asking again."""
        return POLL if t > self._now + 1e-6 else 0.0
