"""Passes control frames on. Each is sent a few times, which is quicker over many hops than waiting for an answer."""

import asyncio
from collections.abc import Callable

GAP = 0.03  # s between two copies
MAX_SEEN = 4096  # frames
MAX_UNDER_WAY = 512  # frames; past that, one is sent once


class Flood:
    def __init__(self, send: Callable[[bytes], None]) -> None:
        self._send = send
        self._seen: dict[int, None] = {}
        self._timers: dict[bytes, asyncio.TimerHandle] = {}

    def is_new(self, frame: bytes) -> bool:
        """Note a frame, and return whether this is its first copy."""
        if (key := hash(frame)) in self._seen:
            return False
        self._seen[key] = None
        if len(self._seen) > MAX_SEEN:
            del self._seen[next(iter(self._seen))]
        return True

    def send(self, frame: bytes, copies: int) -> None:
        """Send the first copy at once, unless the frame is being repeated already."""
        if frame not in self._timers:
            self.is_new(frame)
            self._repeat(frame, copies)

    def close(self) -> None:
        for timer in self._timers.values():
            timer.cancel()
        self._timers.clear()

    def _repeat(self, frame: bytes, copies: int) -> None:
        self._timers.pop(frame, None)
        self._send(frame)
        if copies > 1 and len(self._timers) < MAX_UNDER_WAY:
            self._timers[frame] = asyncio.get_running_loop().call_later(GAP, self._repeat, frame, copies - 1)
