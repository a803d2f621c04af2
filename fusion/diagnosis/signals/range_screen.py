"""Finds the ranges that a radio made up for a peer it did not hear: zeros, and repeats of its last value.

A zero is real only if the link's last reading was near zero. A repeat is real unless

- the robot has since moved, and the distance with it, by more than the radio's resolution and noise could hide; or
- the link's readings usually scatter over many steps of that resolution, and another anchor's still do.

So a robot that stands keeps the repeats of a coarse radio.
"""

import math
from typing import Any

import numpy as np

from covey.fusion.filter.state import MAX_LINKS
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import shared
from covey.fusion.kernels.rotations import Triple, dot, plus, put

NEAR_ZERO_SIGMAS = 6.0
MIN_TRAVEL = 0.05  # m
FINE = 10.0  # steps of the resolution in a link's scatter, from which repeats are no accident
SCATTER_SMOOTHING = 0.2
WITNESS_WITHIN = 1.0  # s
EXACT = 2e-3  # m; a radio that claims less noise than this may repeat itself for ever
MIN_RUN, MIN_RUN_TIME = 6, 2.0  # readings and s, for which a fault lasts before it is named
CLEAR_CHANGE = 0.5  # m by which the distance has changed before a coarse radio is called frozen

STREAM = np.dtype(
    [
        ("reading", "f8"),  # the last reading that was not zero; NaN before the first
        ("change", "f8"),  # from the one before it
        ("scatter", "f8"),  # a running mean of the size of the second difference
        ("since", "f8"),  # when the value was first read
        ("odometry", "f8", 3),  # where the robot was then
        ("predicted", "f8"),  # and the distance that the estimate gave
        ("repeats", "i8"),
        ("zeros", "i8"),  # in a row
        ("zeros_since", "f8"),
        ("zero_at", "f8"),  # when it last deserved to be named for zeros
        ("frozen_at", "f8"),
    ],
    align=True,
)
"""The readings of one link, by one of its two ends."""

RESOLUTION, WITNESSED = 0, 1  # places in a row of `radios`


def new_streams() -> tuple[Records, Array]:
    """Return the streams, by link and by who measured, and what is known of the peers' radios and of the node's own."""
    streams = np.zeros((MAX_LINKS, 2), STREAM)
    streams["reading"] = np.nan
    streams["zero_at"] = streams["frozen_at"] = -np.inf
    return streams, np.array([[np.inf, -np.inf]] * 2)


@shared
def is_false_zero(stream: Any, measurement: Any, t: float) -> bool:
    if stream.reading < NEAR_ZERO_SIGMAS * measurement.sigma:
        return False
    if not stream.zeros:
        stream.zeros_since = t
    stream.zeros += 1
    if stream.zeros >= MIN_RUN and t - stream.zeros_since >= MIN_RUN_TIME:
        stream.zero_at = t
    return True


@shared
def is_frozen(stream: Any, radio: Array, measurement: Any, t: float, odometry: Triple, predicted: float) -> bool:
    stream.zeros, change = 0, measurement.distance - stream.reading
    if change != 0:
        if not math.isnan(change):
            bend = abs(change - stream.change)
            stream.scatter += SCATTER_SMOOTHING * (min(bend, 3 * measurement.sigma) - stream.scatter)
            stream.change = change
            radio[RESOLUTION] = min(radio[RESOLUTION], abs(change))
            if measurement.fixed:
                radio[WITNESSED] = t
        stream.reading, stream.since, stream.predicted, stream.repeats = measurement.distance, t, predicted, 0
        put(stream.odometry, odometry)
        return False

    stream.repeats += 1
    resolution = radio[RESOLUTION] if math.isfinite(radio[RESOLUTION]) else measurement.sigma
    way, drift = plus(odometry, stream.odometry, -1.0), abs(predicted - stream.predicted)
    travel = math.sqrt(dot(way, way))
    has_moved = travel > max(2 * resolution, MIN_TRAVEL)
    others_change = radio[WITNESSED] > max(stream.since, t - WITNESS_WITHIN)
    is_fine = stream.scatter > FINE * resolution and measurement.sigma > EXACT
    improbable = is_fine and stream.repeats > 1 and (has_moved or others_change)
    lasts = stream.repeats >= MIN_RUN and t - stream.since >= MIN_RUN_TIME
    if lasts and (improbable or min(travel, drift) > CLEAR_CHANGE + 2 * resolution):
        stream.frozen_at = t
    hidden = 2 * resolution + (3 * measurement.sigma if math.isinf(stream.frozen_at) else 0.0)  # less, once caught
    return bool(improbable or (has_moved and drift > hidden))
