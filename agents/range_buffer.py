"""Holds ranges until the next step, and then joins each to what is known of its peer."""

import math
import operator
from collections import Counter
from itertools import chain, repeat

import numpy as np

from covey.agents.neighbours import Neighbours
from covey.bus.envelope import Refused
from covey.fusion.filter.state import ENSEMBLE_SIZE, ERROR_UNIT, RANGE_MEASUREMENT, WINDOW
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.rotations import plus, put
from covey.sensors.samples import Ranges

MAX_WAITING = 1024
MAX_RANGE = 1e5  # m
MIN_SIGMA = 1e-3  # m or rad
STALE = 3.0  # s between a range and the message that places its peer
# The makers' rule: a first path under 6 dB below the total power is likely LOS, and over 10 dB likely NLOS.
# It only ever raises the suspicion, for a hint that wrongly clears a link does more harm than a right one does good.
CLEAR_GAP, BLOCKED_GAP, MAX_HINT = 6.0, 10.0, math.log(3)  # dB, dB, and the most that it counts for

_DROPPED = ("samples_malformed", "samples_late", "ranges_unplaced")


class RangeBuffer:
    """Queues at most MAX_WAITING ranges, the node's own and those that peers report, and counts those it drops."""

    def __init__(self, neighbours: Neighbours, sigma: float, counters: Counter[str]) -> None:
        self._neighbours, self._sigma, self._counters = neighbours, sigma, counters
        self._waiting: list[tuple[float, int, float, float, float, bool, float]] = []

    def add_own(self, sample: Ranges) -> None:
        unknown = [math.nan] * len(sample.peers)
        sigmas, bearings = sample.sigmas or unknown, sample.bearings or unknown
        powers, first_paths = sample.powers or unknown, sample.first_path_powers or unknown
        if not len(unknown) == len(sample.ranges) == len(sigmas) == len(bearings) == len(powers) == len(first_paths):
            raise Refused("samples_malformed")
        if len(self._waiting) + len(unknown) > MAX_WAITING:
            raise Refused("samples_overflow")
        links = map(self._neighbours.links.get, sample.peers, repeat(-1))
        gaps = map(operator.sub, powers, first_paths)
        self._waiting += zip(repeat(sample.t), links, sample.ranges, sigmas, bearings, repeat(True), gaps)

    def add_reported(self, t: float, link: int, distance: float, sigma: float) -> None:
        if len(self._waiting) >= MAX_WAITING:
            raise Refused("samples_overflow")
        self._waiting.append((t, link, distance, sigma, math.nan, False, math.nan))

    def until(self, t: float) -> Records:
        """Hand over the ranges up to `t`, as records of RANGE_MEASUREMENT."""
        rows = np.fromiter(chain.from_iterable(self._waiting), float, 7 * len(self._waiting))
        self._waiting = [row for row in self._waiting if row[0] > t]
        peers = self._neighbours
        ranges, dropped = _join(rows, t, self._sigma, peers.anchors, peers.beliefs, peers.times)
        for counter, count in zip(_DROPPED, dropped, strict=True):
            if count:
                self._counters[counter] += count
        return ranges


@kernel
def _join(
    rows: Array, now: float, usual_sigma: float, anchors: int, beliefs: Records, times: Array
) -> tuple[Records, tuple[int, int, int]]:
    """Return the usable ranges with their peers' beliefs, and how many were dropped for each reason in _DROPPED."""
    ranges = np.zeros(len(rows) // 7, RANGE_MEASUREMENT)
    count = malformed = late = unplaced = 0
    for at in range(0, len(rows), 7):
        t, link, distance, sigma, bearing = rows[at], int(rows[at + 1]), rows[at + 2], rows[at + 3], rows[at + 4]
        sigma = usual_sigma if math.isnan(sigma) else sigma
        staleness = math.inf if link < 0 else 0.0 if link < anchors else t - times[link]
        if t > now:
            continue
        # Noise takes a short range below zero, which is valid. Far below zero is a radio's failure code.
        if not (0 <= sigma < MAX_RANGE and -1 - 5 * sigma < distance < MAX_RANGE) or math.isinf(bearing):
            malformed += 1
        elif t < now - WINDOW:
            late += 1
        elif abs(staleness) > STALE:
            unplaced += 1
        else:
            measurement, belief, count = ranges[count], beliefs[link], count + 1
            measurement.link, measurement.age = link, now - t
            measurement.own, measurement.fixed = rows[at + 5] > 0, link < anchors
            measurement.distance, measurement.sigma = max(distance, 0.0), max(sigma, MIN_SIGMA)
            measurement.bearing, gap = bearing, rows[at + 6]
            if math.isfinite(gap):
                measurement.nlos_hint = MAX_HINT * min(max((gap - CLEAR_GAP) / (BLOCKED_GAP - CLEAR_GAP), 0.0), 1.0)
            measurement.peer_correlation_time, measurement.staleness = belief.memory, abs(staleness)
            put(measurement.peer, plus(belief.position, belief.velocity, staleness))
            for axis in range(3):
                for column in range(axis + 1):
                    measurement.peer_root[axis, column] = belief.root[axis * (axis + 1) // 2 + column]
                for member in range(ENSEMBLE_SIZE):
                    measurement.peer_perturbations[axis, member] = ERROR_UNIT * belief.errors[axis, member]
    return ranges[:count], (malformed, late, unplaced)
