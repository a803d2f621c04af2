"""The last minute of a node's steps and of its ranges to anchors, in rings of a fixed size.

This is all that runs at every step. It also keeps a running mean of each anchor's innovations, and says when one is far
enough from zero for the slower checks to be worth their time.
"""

import math

import numpy as np

from covey.fusion.diagnosis.signals import range_screen
from covey.fusion.diagnosis.signals.range_screen import is_false_zero, is_frozen
from covey.fusion.filter.state import Motion, PositionBelief
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.rotations import (
    IDENTITY,
    Quaternion,
    Triple,
    dot,
    multiply,
    normalised,
    plus,
    put,
    quaternion,
    rotate,
    triple,
)

MAX_STEPS, MAX_RANGES = 512, 4096
MIN_INTERVAL = 0.15  # s between two steps, or two ranges of one anchor, that are kept
SMOOTHING = 0.07  # the newest innovation's weight in an anchor's running mean
SUSPECT_SIGMAS, SUSPECT_METRES = 1.0, 0.1  # of that mean

T, TURN, COMMANDED_TURN, BLIND = 0, 1, 2, 3  # columns of `steps`; the commanded turn is NaN where there is none
TRAVEL, ESTIMATE = slice(4, 6), slice(6, 9)  # x and y in the body frame; the antenna's estimated position
LINK, DISTANCE, SIGMA = 1, 2, 3  # columns of `ranges`, after T

_STATE = np.dtype([("steps", "i8"), ("ranges", "i8"), ("position", "f8", 3), ("attitude", "f8", 4)], align=True)
_KEPT, _MEAN, _ASIDE = 0, 1, 2  # columns of the anchors' table


class Trace:
    """Screens each step's ranges, and remembers what the checks need."""

    def __init__(self, anchors: int) -> None:
        self.streams, self._radios = range_screen.new_streams()
        self._steps, self._ranges = np.zeros((MAX_STEPS, 9)), np.zeros((MAX_RANGES, 4))
        self._state = np.array([(0, 0, (0, 0, 0), IDENTITY)], _STATE)
        self._anchors = np.tile([-np.inf, 0.0, 0.0], (anchors, 1))
        self.is_suspect = False
        """Whether an anchor's innovations were biased at the last step."""

    def add(
        self, t: float, motion: Motion, commanded_rate: float, belief: PositionBelief, ranges: Records
    ) -> tuple[Records, int]:
        """Take a step's inputs, and the last belief. Return the usable ranges, and how many were false."""
        blind = motion.blind_distance + motion.blind_angle
        position, velocity = tuple(belief.position.tolist()), tuple(belief.velocity.tolist())
        count, invalid, self.is_suspect = _add(
            self._state, self._steps, self._ranges, self._anchors, self.streams, self._radios, ranges,
            float(t), motion.dt, motion.displacement, motion.turn, blind, commanded_rate, position, velocity,
        )  # fmt: skip
        return ranges if count == len(ranges) else ranges[:count], invalid

    def set_aside(self, links: list[int]) -> None:
        """Keep these anchors' ranges from the filter. They are still traced."""
        self._anchors[:, _ASIDE] = 0
        self._anchors[links, _ASIDE] = 1

    def steps(self) -> Array:
        """Return the finished steps, oldest first."""
        count = int(self._state["steps"][0])
        return self._steps[np.arange(max(count - MAX_STEPS + 1, 0), count) % MAX_STEPS]

    def ranges(self) -> Array:
        """Return the ranges to anchors, those of each anchor oldest first."""
        count = int(self._state["ranges"][0])
        return self._ranges[:count] if count <= MAX_RANGES else np.roll(self._ranges, -count, axis=0)


@kernel
def _add(
    states: Records,
    steps: Array,
    kept: Array,
    anchors: Array,
    streams: Records,
    radios: Array,
    ranges: Records,
    now: float,
    dt: float,
    displacement: Triple,
    turn: Quaternion,
    blind: float,
    commanded_rate: float,
    position: Triple,
    velocity: Triple,
) -> tuple[int, int, bool]:
    """Move the usable ranges to the front. Return their number, that of the false ones, and whether to look closer."""
    state = states[0]
    step = steps[state.steps % MAX_STEPS]
    step[6], step[7], step[8] = position[0], position[1], position[2]
    if not state.steps or step[T] - steps[(state.steps - 1) % MAX_STEPS, T] >= MIN_INTERVAL:
        step[T] = now - dt
        state.steps += 1
        step = steps[state.steps % MAX_STEPS]
        step[:] = 0.0
    yaw = 2 * math.atan2(turn[2], turn[3])
    cosine, sine = math.cos(yaw / 2), math.sin(yaw / 2)
    step[T] = now
    step[TURN] += yaw
    step[COMMANDED_TURN] += commanded_rate * dt
    step[BLIND] += blind
    step[4] += cosine * displacement[0] + sine * displacement[1]
    step[5] += cosine * displacement[1] - sine * displacement[0]
    attitude = quaternion(state.attitude)
    put(state.position, plus(state.position, rotate(attitude, displacement)))
    put(state.attitude, normalised(multiply(attitude, turn)))

    count = invalid = 0
    is_suspect = False
    for index in range(len(ranges)):
        measurement = ranges[index]
        t, own, link = now - measurement.age, int(measurement.own), measurement.link
        line = plus(measurement.peer, plus(position, velocity, dt - measurement.age), -1.0)
        predicted = math.sqrt(dot(line, line))
        if not (measurement.own or measurement.fixed) or not math.isnan(measurement.bearing):
            is_false = False  # the agent that measured it has screened it; or it is a camera's
        elif measurement.distance == 0:
            is_false = is_false_zero(streams[link, own], measurement, t)
        else:
            is_false = is_frozen(streams[link, own], radios[own], measurement, t, triple(state.position), predicted)
        if is_false:
            invalid += 1
            continue
        if measurement.fixed:
            anchor, limit = anchors[link], max(SUSPECT_SIGMAS * measurement.sigma, SUSPECT_METRES)
            if t - anchor[_KEPT] >= MIN_INTERVAL:
                row = kept[state.ranges % MAX_RANGES]
                row[T], row[LINK], row[DISTANCE], row[SIGMA] = t, link, measurement.distance, measurement.sigma
                state.ranges += 1
                anchor[_KEPT] = t
                innovation = min(max(measurement.distance - predicted, -3 * limit), 3 * limit)
                if not math.isnan(innovation):
                    anchor[_MEAN] += SMOOTHING * (innovation - anchor[_MEAN])
                is_suspect = is_suspect or abs(anchor[_MEAN]) > limit
            if anchor[_ASIDE]:
                continue
        if count < index:
            ranges[count] = measurement
        count += 1
    return count, invalid, is_suspect
