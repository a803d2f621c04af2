"""Merges what two lanes bring from one peer, before the link model and the recording see it."""

import math

MAX_RECENT = 256  # messages
OVERTAKEN = 0.5  # s


class FirstCopy:
    """Passes each message once, and none that TCP lets go long after the datagrams have gone past it.

    Such a burst would look like a queue to the node, which would then ask its peer to send more slowly.
    """

    def __init__(self) -> None:
        self._recent: dict[int, None] = {}
        self._life, self._newest = -1, -math.inf

    def by_datagram(self, data: bytes, life: int, stamp: float) -> bool:
        self._life, self._newest = life, max(stamp, self._newest) if life == self._life else stamp
        return self._is_new(data)

    def by_tcp(self, data: bytes, life: int, stamp: float) -> bool:
        return not (life == self._life and stamp < self._newest - OVERTAKEN) and self._is_new(data)

    def _is_new(self, data: bytes) -> bool:
        if (key := hash(data)) in self._recent:
            return False
        self._recent[key] = None
        if len(self._recent) > MAX_RECENT:
            del self._recent[next(iter(self._recent))]
        return True
