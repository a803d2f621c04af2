"""Holds each range among the members until the odometry of both its ends has come, and a summary of it for longer."""

import math

import numpy as np

from covey.fusion.frames.members import MAX_MEMBERS, ME
from covey.fusion.kernels.arrays import Array, Indices, Records
from covey.fusion.kernels.compiled import kernel, shared

MAX_WAITING = 4096
PATIENCE = 3.0  # s for which a range waits for odometry
AHEAD = 0.05  # s by which odometry may be extrapolated
MERGE_WITHIN, MERGE_SIGMAS, MAX_MERGED = 0.15, 5.0, 4  # s; and more than this many in that time tell nothing new
BINS, BIN_TIME = 32, 1.0  # s

PAIR_RANGE = np.dtype([("a", "i8"), ("b", "i8"), ("t", "f8"), ("distance", "f8"), ("variance", "f8"), ("count", "i8")])
"""A range between the members in slots a < b, or the mean of `count` of them."""

WEIGHT, TIME, DISTANCE = 0, 1, 2  # the weighted sums in a bin


class RangeLog:
    """Queues at most MAX_WAITING ranges, and sums up each pair's for each of the last BINS seconds."""

    def __init__(self) -> None:
        self._waiting, self._count = np.zeros(MAX_WAITING, PAIR_RANGE), 0
        self.bins = np.zeros((BINS, MAX_MEMBERS, MAX_MEMBERS, 3))
        self.bin_numbers = np.full(BINS, -(2**62))

    def until(self, t: float, members: Records, slots: Indices, own: Records, reported: Array) -> Records:
        """Take a step's ranges, and return those that can now be fused.

        `own` holds records of RANGE_MEASUREMENT, and `slots` gives each link's slot, or −1. A row of `reported` is a
        range that a member has measured: its slot, the other end's tag, the time, the distance and the sigma.
        """
        ready, self._count = _until(
            t, members, slots, own, reported, self._waiting, self._count, self.bins, self.bin_numbers
        )
        return ready

    def forget(self, slot: int) -> None:
        """Drop a member's ranges. Those of slot 0 are all that tie the others to this robot."""
        self.bins[:, slot] = self.bins[:, :, slot] = 0
        waiting = self._waiting[: self._count]
        kept = waiting[(waiting["a"] != slot) & (waiting["b"] != slot)]
        self._waiting[: len(kept)], self._count = kept, len(kept)


@shared
def _queue(waiting: Records, count: int, a: int, b: int, t: float, distance: float, sigma: float) -> int:
    if count == len(waiting):
        return count
    one = waiting[count]
    one.a, one.b, one.t, one.distance, one.variance, one.count = min(a, b), max(a, b), t, distance, sigma**2, 1
    return count + 1


@kernel
def _until(
    now: float,
    members: Records,
    slots: Indices,
    own: Records,
    reported: Array,
    waiting: Records,
    count: int,
    bins: Array,
    bin_numbers: Indices,
) -> tuple[Records, int]:
    for measurement in own:
        slot = slots[measurement.link]
        if slot > ME:
            count = _queue(waiting, count, ME, slot, now - measurement.age, measurement.distance, measurement.sigma)
            members[slot].distance, members[slot].ranged_at = measurement.distance, now
    for row in reported:
        for slot in range(ME + 1, len(members)):  # those to this robot are among its own
            if members[slot].points and members[slot].tag == row[1] and slot != row[0]:
                count = _queue(waiting, count, int(row[0]), slot, row[2], row[3], row[4])

    ready, newest = np.empty(count, PAIR_RANGE), np.full((len(members), len(members)), -1)
    found = kept = 0
    for one in waiting[:count]:
        if one.t > min(members[one.a].t, members[one.b].t) + AHEAD:
            if one.t > now - PATIENCE:
                waiting[kept] = one
                kept += 1
        elif one.t > now - PATIENCE:
            last = ready[max(newest[one.a, one.b], 0)]
            is_near = newest[one.a, one.b] >= 0 and abs(one.t - last.t) < MERGE_WITHIN
            if is_near and (one.distance - last.distance) ** 2 < MERGE_SIGMAS**2 * one.variance:
                last.count += 1
                last.t += (one.t - last.t) / last.count
                last.distance += (one.distance - last.distance) / last.count
                last.variance += (one.variance - last.variance) / last.count
            else:
                ready[found], newest[one.a, one.b] = one, found
                found += 1

    for one in ready[:found]:
        one.variance /= min(one.count, MAX_MERGED)
        number = math.floor(one.t / BIN_TIME)
        if bin_numbers[number % BINS] < number:
            bin_numbers[number % BINS], bins[number % BINS] = number, 0.0
        sums = bins[number % BINS, one.a, one.b]
        sums[WEIGHT] += 1 / one.variance
        sums[TIME] += (one.t - number * BIN_TIME) / one.variance
        sums[DISTANCE] += one.distance / one.variance
    return ready[:found], kept
