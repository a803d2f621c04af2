"""What messages cost on the air, and the one channel that neighbours share.

The model stands at a receiver, as the link model does, and takes that node's n neighbours to be placed as it is. Each
delivery has a *share* of the air. Over ZeroMQ that is a TCP segment and its acknowledgement. A broadcast serves n
receivers, so each has an n-th of it. The receiver and its neighbours all have such shares of one channel:

    airtime of a delivery = (n + 1) × (packets × ACCESS + 8 × bytes / rate)
"""

import math
import random

from covey.bus.settings import Datagrams

# In bytes, with Ethernet's header. tests/bus/test_airtime.py holds the lane's to what the lane sends.
TCP_PACKET, CURVE_FRAME = 66, 35
DATAGRAM, ITEM, DATAGRAM_ROOM = 137, 7, 1105
BEACON, REPORT = 261, 7

ACCESS = 150e-6  # s for each packet: about Wi-Fi's preamble, its gap and a mean back-off
WINDOW = 2.0  # s over which neighbours and load are counted
SAME_STEP = 0.005  # s within which a sender's messages share a packet
MAX_QUEUE = 1.0  # s of traffic that wait for the channel


class Channel:
    """The air around one receiver."""

    def __init__(self, seed: str, datagrams: Datagrams) -> None:
        self._random = random.Random(seed)
        self._is_broadcast, self._has_beacons = datagrams == "always", datagrams != "never"
        self._senders: set[str] = set()
        self._neighbours, self._window_end = 0, -math.inf
        self._offered = self._load = 0.0
        self._busy_until = -math.inf

    def share(self, now: float, sender: str, size: int, last_sent: float) -> tuple[float, float]:
        """Return the packets and bytes that belong to one delivery. `last_sent` is the sender's message before it."""
        packets, total = 0.0, 0.0
        if now >= self._window_end:
            self._neighbours, self._senders = len(self._senders), set()
            self._load, self._offered, self._window_end = self._offered / WINDOW, 0.0, now + WINDOW - SAME_STEP
            if self._has_beacons:  # the node's own beacon and reports, each second
                packets, total = 2 * WINDOW, WINDOW * (BEACON + DATAGRAM + ITEM + REPORT * self._neighbours)
        self._senders.add(sender)
        if len(self._senders) > self._neighbours:
            self._neighbours = len(self._senders)
        count = size // DATAGRAM_ROOM + (now - last_sent > SAME_STEP)
        if self._is_broadcast:
            return packets + count / self._neighbours, total + (size + ITEM + count * DATAGRAM) / self._neighbours
        return packets + 2 * count, total + size + CURVE_FRAME + 2 * count * TCP_PACKET

    def send(self, now: float, packets: float, size: float, rate: float) -> float | None:
        """Return when a delivery has had its turn on a channel of `rate` bits a second, or None if it gets none.

        Where more is offered than fits, all senders lose alike:  P(lost) = 1 − 1 / load
        """
        airtime = (self._neighbours + 1) * (packets * ACCESS + 8 * size / rate)
        self._offered += airtime
        if self._busy_until > now + MAX_QUEUE or (self._load > 1 and self._random.random() * self._load > 1):
            return None
        self._busy_until = max(now, self._busy_until) + airtime
        return self._busy_until
