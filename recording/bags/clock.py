"""Follows simulated time. A recorder stamps messages with the wall's clock, and a simulator may run at any speed."""

from collections.abc import Mapping

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.recording.bags.storage import BagTopic

MIN_SPAN = 2.0  # s, to judge a clock's speed by
MIN_DRIFT = 0.5  # s that stamps gain or lose over the bag, and
MIN_SPEED_ERROR = 0.02  # the share by which their speed is off, before they count as simulated
SPEEDS = 0.01, 50.0  # of a simulation; stamps beyond these are in another unit, or stand still


def follow_simulated_time(topics: Mapping[str, BagTopic], clock: str | None) -> list[str]:
    """Put the times of recording on the clock of the topic `clock`, or of stamps that run at another speed."""
    candidates = [clock] if clock in topics else sorted(topics, key=lambda name: -len(topics[name].stamps))
    for name in candidates:
        assert name
        known = topics[name].stamps > 0
        order = topics[name].recorded[known].argsort(kind="stable")
        recorded, stamps = topics[name].recorded[known][order], topics[name].stamps[known][order]
        if len(stamps) < 2 or (span := recorded[-1] - recorded[0]) < MIN_SPAN:
            continue
        elapsed = np.append(0, np.diff(stamps).clip(0).cumsum())  # a simulator that is reset goes on from there
        if name == clock:
            is_simulated = abs(stamps - recorded).max() > MIN_DRIFT
        else:
            is_simulated = _runs_at_another_speed(recorded, stamps)
        if is_simulated:
            for topic in topics.values():
                topic.recorded = _interpolated(topic.recorded, recorded, stamps[0] + elapsed)
            source = name if name == clock else f"the stamps of {name}"
            return [f"followed the simulated time of {source}, which ran at {elapsed[-1] / span:.2g} times the bag's"]
        if name != clock:  # the densest topic with stamps has spoken
            break
    return []


def _runs_at_another_speed(recorded: Array, stamps: Array) -> bool:
    """It must do so in each quarter, or it is a clock that was set once."""
    marks = np.linspace(recorded[0], recorded[-1], 5)
    speeds = np.diff(np.interp(marks, recorded, stamps)) / np.diff(marks)
    drift = abs(stamps[-1] - stamps[0] - (recorded[-1] - recorded[0]))
    off = (speeds < 1 - MIN_SPEED_ERROR).all() or (speeds > 1 + MIN_SPEED_ERROR).all()
    return bool(off and drift > MIN_DRIFT and SPEEDS[0] < speeds.min() and speeds.max() < SPEEDS[1])


def _interpolated(t: Array, recorded: Array, simulated: Array) -> Array:
    """Beyond the clock's first and last message, time runs at its mean speed."""
    speed = (simulated[-1] - simulated[0]) / (recorded[-1] - recorded[0])
    return np.asarray(np.interp(t, recorded, simulated) + speed * (t - t.clip(recorded[0], recorded[-1])))
