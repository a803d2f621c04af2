"""The clock pre-filter: from the raw timestamps of UWB single-sided two-way ranging (SS-TWR) to a range.

The peer times its reply on its own crystal, and 1 ppm of difference over a reply of 1 ms is 15 cm. So each peer's
clock is tracked against ours, in a Kalman filter of phase, frequency and drift. The midpoint of an exchange is one
instant on both clocks, whatever the distance, which makes it the observation of phase.

Timestamps alone cannot tell a radio's delays from distance. Their nominal sum is taken off here; what each radio has
beyond that is tracked as an offset by the pose filter's calibration, which knows the geometry.
"""

import math
from collections import Counter

import numpy as np

from covey.sensors.samples import Exchange, Ranges

TICK = 1 / (128 * 499.2e6)  # s
WRAP = 2**40  # ticks
LIGHT = 299_702_547.0  # m/s in air
NOMINAL_DELAY = 515e-9  # s; one radio's transmit and receive delays together

MAX_PEERS = 1024
COARSE_TIME = 1.0  # s by which a sample's time may disagree with our own counter
MAX_REPLY = 0.1  # s

FREQUENCY_SIGMA = 40e-6  # two crystals of 20 ppm
DRIFT_SIGMA = 1e-7  # per second; a crystal that is warming up
FREQUENCY_WALK = 1e-8  # per √s
DRIFT_WALK = 1e-9  # per second and √s
GATE_SIGMAS = 6.0
MAX_REJECTIONS = 3  # exchanges in a row outside the gate, before the frequency is reset too


def elapsed(later: int, earlier: int) -> float:
    """Return the seconds between two readings of one counter, across its wrap."""
    return (later - earlier) % WRAP * TICK


class RadioClock:
    """A peer's clock against ours: [phase, frequency, drift], with the phase counted from the last exchange."""

    def __init__(self, first: Exchange, stamp_variance: float) -> None:
        self._last = first
        self._stamp_variance = stamp_variance
        self._rejections = 0
        self.state = np.zeros(3)
        self.covariance = np.diag([stamp_variance, FREQUENCY_SIGMA**2, DRIFT_SIGMA**2])

    def follow(self, exchange: Exchange) -> bool:
        """Predict and update with one exchange. Return False if the phase jumped, as when a counter was reset."""
        last, self._last = self._last, exchange
        # The radio's coarse time says how often the counters have wrapped since.
        dt = max(exchange.t - last.t, 0.0)
        poll_sent, poll_received, reply_sent, reply_received = (
            dt + math.remainder((now - then) * TICK - dt, WRAP * TICK)
            for now, then in zip(exchange[2:], last[2:], strict=True)
        )
        ours, theirs = (poll_sent + reply_received) / 2, (poll_received + reply_sent) / 2
        dt = ours if ours >= 0 and abs(ours - dt) < COARSE_TIME else dt

        transition = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]])
        process_noise = FREQUENCY_WALK**2 * np.array([[dt**3 / 3, dt**2 / 2, 0], [dt**2 / 2, dt, 0], [0, 0, 0]])
        process_noise[2, 2] = DRIFT_WALK**2 * dt
        self.state = transition @ self.state
        self.covariance = transition @ self.covariance @ transition.T + process_noise

        innovation = theirs - ours - self.state[0]
        variance = self.covariance[0, 0] + self._stamp_variance
        if dt == ours and innovation**2 < GATE_SIGMAS**2 * variance:
            gain = self.covariance[0] / variance
            keep = np.eye(3) - np.outer(gain, [1, 0, 0])
            self.state += gain * innovation
            self.state[0] -= theirs - ours
            self.covariance = keep @ self.covariance @ keep.T + np.outer(gain, gain) * self._stamp_variance
            self._rejections = 0
            return True

        # A reset moves the phase but leaves the crystal as it was.
        self.state[0] = self.covariance[0, :] = self.covariance[:, 0] = 0
        self.covariance[0, 0] = self._stamp_variance
        self._rejections += 1
        if self._rejections >= MAX_REJECTIONS:
            self.state[:], self._rejections = 0, 0
            self.covariance = np.diag([self._stamp_variance, FREQUENCY_SIGMA**2, DRIFT_SIGMA**2])
        return False


class ClockFilter:
    """Turns exchanges into ranges, with a `RadioClock` for each peer.

    range = c × ((round trip − reply / (1 + frequency offset)) / 2 − nominal antenna delay)
    """

    def __init__(self, range_noise: float, counters: Counter[str]) -> None:
        self._range_noise = range_noise
        self._counters = counters
        self.clocks: dict[str, RadioClock] = {}  # the least recently heard comes first

    def range(self, exchange: Exchange) -> Ranges | None:
        """Return the range, or None if the exchange failed or the peer's frequency is still too uncertain."""
        round_trip = elapsed(exchange.reply_received, exchange.poll_sent)
        reply = elapsed(exchange.reply_sent, exchange.poll_received)
        if max(round_trip, reply) > MAX_REPLY:
            self._counters["samples_malformed"] += 1
            return None

        known = self.clocks.pop(exchange.peer, None)
        clock = self.clocks[exchange.peer] = known or RadioClock(exchange, (self._range_noise / LIGHT) ** 2)
        if len(self.clocks) > MAX_PEERS:
            del self.clocks[next(iter(self.clocks))]
        if known is not None and not clock.follow(exchange):
            self._counters["clock_jumps"] += 1

        range_sigma = LIGHT * reply / 2 * np.sqrt(clock.covariance[1, 1])
        if range_sigma > self._range_noise / 2:
            return None
        flight = (round_trip - reply / (1 + clock.state[1])) / 2 - NOMINAL_DELAY
        distance = float(LIGHT * flight)
        # Noise takes a short range below zero, which is valid. Far below zero, the exchange has failed.
        if distance <= -1 - 5 * self._range_noise:
            self._counters["samples_malformed"] += 1
            return None
        return Ranges(exchange.t, (exchange.peer,), (max(distance, 0.0),))
