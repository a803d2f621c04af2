"""Dead reckoning from gyro and commanded velocity, kept for a short while so that all is fused at its own time.

The track of the last few seconds is worked out again at each step. A sample that came late thus corrects the next
step's motion, and a range taken between two steps is tied to where the robot was just then.

A sample holds until the next, unless that takes longer than its stream's timeout. Then the stream is *blind*: it counts
as zero, and what the last sample would have covered becomes noise. For a blind gyro, the commanded turn stands in.
"""

import bisect
import math
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from covey.fusion.filter.state import WINDOW, Motion
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel, shared
from covey.fusion.kernels.rotations import (
    IDENTITY,
    Quaternion,
    Triple,
    dot,
    from_rotation_vector,
    inverse,
    multiply,
    normalised,
    plus,
    put,
    quaternion,
    rotate,
    scaled,
    triple,
)

MAX_SAMPLES = 20_000  # per stream
PATIENCE = 1.0  # s more for the newest sample, whose successor may only be late; noise once added stays
BLIND_CORRELATION_TIME = 2.0  # s for which a robot that has gone blind keeps doing the same, unknown thing
TURN_ERROR = 0.2  # the share by which a robot may miss the turn that it was told to make
VEERING, STEERING = 0.03, 0.2  # rad/m by which a robot may turn unseen: unasked, and if commands do not tell of turns
MAX_PIECE = 0.1  # s of track that are taken as a chord
MAX_PIECES = 100  # into which a long gap is cut at the most

Streams = tuple[Array, Array, Array]
"""The rows of the gyro, the commanded velocities and the commanded turns."""

_POINT = np.dtype([("t", "f8"), ("position", "f8", 3), ("attitude", "f8", 4), ("blind", "f8", 2)])


class Stream:
    """Holds rows of t, x, y, z in order of time, from the one in force at the start of the window."""

    def __init__(self) -> None:
        self.flat = array("d", [-math.inf, 0.0, 0.0, 0.0])

    def rows(self) -> Array:
        """Return a copy, for numba can keep hold of an argument, and `flat` cannot grow under a view."""
        return np.frombuffer(self.flat).copy()

    def add(self, t: float, vector: Sequence[float]) -> None:
        flat = self.flat
        if t >= flat[-4]:
            flat.extend((t, *vector))
        else:
            at = 4 * bisect.bisect_right(flat[::4], t)
            flat[at:at] = array("d", (t, *vector))
        if len(flat) > 4 * MAX_SAMPLES:
            del flat[4:8]


class OdometryBuffer:
    """Integrates the gyro and the commands into each step's Motion, whatever order their samples came in."""

    def __init__(self, start: float, gyro_timeout: float, command_timeout: float, antenna: Triple) -> None:
        self.gyro, self.commands = Stream(), Stream()
        self._turns, self._commands_tell_turns = Stream(), False
        self._timeouts, self._antenna = (gyro_timeout, command_timeout), antenna
        self._ends = np.array([(start, (0, 0, 0), IDENTITY, (0, 0))] * 2, _POINT)

    def add_commanded_turn(self, t: float, w: Sequence[float]) -> None:
        """Keep a commanded turn while the gyro is silent, unless this robot's commands never hold a turn."""
        self._commands_tell_turns = self._commands_tell_turns or any(w)
        if t - self.gyro.flat[-4] > self._timeouts[0] and self._commands_tell_turns:
            self._turns.add(t, w)

    def advance(self, now: float, ranges: Records) -> Motion:
        """Return the motion since the last call. Fill in the lever arm and the attitude at each range's time."""
        *motion, spent = _advance(self._streams(), self._timeouts, self._ends, now, ranges, self._antenna)
        del self.gyro.flat[: spent[0]], self.commands.flat[: spent[1]], self._turns.flat[: spent[2]]
        return Motion._make(motion)

    def looking_back(self, t: float) -> tuple[Triple, Quaternion]:
        """Return the body's pose at `t`, which lies within the window, in its frame at the last step."""
        return _looking_back(self._streams(), self._timeouts, self._ends, t)

    def _streams(self) -> Streams:
        return self.gyro.rows(), self.commands.rows(), self._turns.rows()


@kernel
def _looking_back(
    streams: Streams, timeouts: tuple[float, float], ends: Records, t: float
) -> tuple[Triple, Quaternion]:
    track, rates = _reckon(streams, timeouts, ends[0], ends[1].t)
    return _relative_pose(track, rates, t)


@kernel
def _advance(
    streams: Streams,
    timeouts: tuple[float, float],
    ends: Records,
    now: float,
    ranges: Records,
    antenna: Triple,
) -> tuple[float, Triple, Quaternion, float, float, tuple[int, int, int]]:
    """`ends` holds the track's oldest and newest point, and is moved on. Return the fields of a Motion, and how many
    numbers of each stream are spent."""
    track, rates = _reckon(streams, timeouts, ends[0], now)
    before, newest = ends[1], track[-1]
    for measurement in ranges:
        position, attitude = _relative_pose(track, rates, now - measurement.age)
        put(measurement.lever, plus(position, rotate(attitude, antenna)))
        put(measurement.attitude, attitude)

    dt, back = now - before.t, inverse(quaternion(before.attitude))
    displacement = rotate(back, plus(newest.position, before.position, -1.0))
    turn = multiply(back, quaternion(newest.attitude))
    blind_distance, blind_angle = _blind_sigma(track, before, 0), _blind_sigma(track, before, 1)

    oldest = track[_last_before(track, now - WINDOW)]
    ends[0], ends[1] = oldest, newest
    gyro, commands, turns = streams
    spent = _in_force(gyro, 0, oldest.t), _in_force(commands, 0, oldest.t), _in_force(turns, 0, oldest.t)
    return dt, displacement, turn, blind_distance, blind_angle, spent


@shared
def _blind_sigma(track: Records, before: Any, part: int) -> float:
    """Return the noise for what has gone unseen since `before`. While a stream stays blind, its steps err alike, and so
    each counts for more. A gap that has closed counts for no more than it could have hidden."""
    last, newest = track[max(len(track) - 2, 0)], track[-1]
    unseen, lately = max(newest.blind[part] - before.blind[part], 0.0), newest.blind[part] - last.blind[part]
    if lately <= 0 or not unseen:
        return float(unseen)
    span = max(unseen / lately * (newest.t - last.t), newest.t - before.t)
    return float(unseen * math.sqrt(max(1.0, BLIND_CORRELATION_TIME / span)))


@kernel
def _reckon(streams: Streams, timeouts: tuple[float, float], start: Any, now: float) -> tuple[Records, Array]:
    """Return the track, with a point wherever a stream changes, and the velocity and turn rate after each point."""
    gyro, commands, turns = streams
    most = (len(gyro) + len(commands) + len(turns)) // 4 + MAX_PIECES + 3
    longest = max(MAX_PIECE, (now - start.t) / MAX_PIECES)
    track, rates = np.empty(most, _POINT), np.zeros((most, 2, 3))
    track[0] = start
    count = g = c = k = 0
    while track[count].t < now:
        here, there = track[count], track[count + 1]
        g, c = _in_force(gyro, g, here.t), _in_force(commands, c, here.t)
        w, blind_rate, gyro_until = _held(gyro, g, now, timeouts[0])
        v, blind_speed, command_until = _held(commands, c, now, timeouts[1])
        if _is_blind(gyro, g, now, timeouts[0]):
            k, speed = _in_force(turns, k, here.t), math.sqrt(dot(v, v))
            w, _, turn_until = _held(turns, k, now, timeouts[1])
            gyro_until = min(gyro_until, turn_until)
            if _is_blind(turns, k, now, timeouts[1]):
                blind_rate += STEERING * speed
            else:
                blind_rate = TURN_ERROR * math.sqrt(dot(w, w)) + VEERING * speed
        put(rates[count, 0], v)
        put(rates[count, 1], w)
        there.t = min(gyro_until, command_until, here.t + longest, now)
        position, attitude = _moved(here, v, w, there.t)
        put(there.position, position)
        put(there.attitude, normalised(attitude))
        put(
            there.blind,
            (here.blind[0] + blind_speed * (there.t - here.t), here.blind[1] + blind_rate * (there.t - here.t)),
        )
        count += 1
    return track[: count + 1], rates


@shared
def _in_force(stream: Array, at: int, t: float) -> int:
    while at + 4 < len(stream) and stream[at + 4] <= t:
        at += 4
    return at


@shared
def _held(stream: Array, at: int, now: float, timeout: float) -> tuple[Triple, float, float]:
    """Return a sample's value, its size if the stream is blind, and until when that holds."""
    value, until = (stream[at + 1], stream[at + 2], stream[at + 3]), now if at + 4 == len(stream) else stream[at + 4]
    if _is_blind(stream, at, now, timeout):
        return (0.0, 0.0, 0.0), math.sqrt(dot(value, value)), until
    return value, 0.0, until


@shared
def _is_blind(stream: Array, at: int, now: float, timeout: float) -> bool:
    if at + 4 == len(stream):
        return bool(now - stream[at] > timeout + PATIENCE)
    return bool(stream[at + 4] - stream[at] > timeout)


@shared
def _moved(point: Any, v: Triple, w: Triple, t: float) -> tuple[Triple, Quaternion]:
    half_turn = from_rotation_vector(scaled(w, (t - point.t) / 2))
    midway = multiply(quaternion(point.attitude), half_turn)
    return plus(point.position, rotate(midway, v), t - point.t), multiply(midway, half_turn)


@shared
def _last_before(track: Records, t: float) -> int:
    low, high = 0, len(track)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if track[middle].t <= t else (low, middle)
    return low


@shared
def _relative_pose(track: Records, rates: Array, t: float) -> tuple[Triple, Quaternion]:
    """Return the pose at `t`, in the frame of the track's newest point."""
    index, back = _last_before(track, t), inverse(quaternion(track[-1].attitude))
    position, attitude = _moved(track[index], triple(rates[index, 0]), triple(rates[index, 1]), t)
    return rotate(back, plus(position, track[-1].position, -1.0)), multiply(back, attitude)
