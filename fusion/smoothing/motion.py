"""The factors that tie each knot to the next, and a track to its stated start.

With d and φ a leg's displacement and turn by odometry, s the speed scale, k the slope slip, g the turn gain, b the
gyro's bias, τ the delay with which the robot follows its commands, and v the commanded velocity:

    p₁ − p₀ = (1 + s) R d + k ‖d‖ downhill(R) − τ (R₁ v₁ − R₀ v₀) + noise        e = R (g φ − b Δt) + noise

A robot with no odometry has white acceleration:  p₁ − p₀ = Δt (v₀ + v₁) / 2 + noise,  v₁ − v₀ = noise.
"""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from covey.fusion.kernels.arrays import Array, Indices
from covey.fusion.smoothing.knots import Knots
from covey.fusion.smoothing.unknowns import Group, Rows, rows_of

ACCELERATION_NOISE = 0.3  # m/s²/√Hz; like the other sigmas here, it is only where the learning starts
SPEED_SCALE_SIGMA, SLOPE_SLIP_SIGMA, TURN_GAIN_SIGMA = 0.1, 0.3, 0.05
GYRO_BIAS_SIGMA = 0.01  # rad/s
DELAY_SIGMA = 0.2  # s
MIN_NOISE = 1e-4  # per √Hz, and the least sigma of a start
KNOWN_ATTITUDE = 1.0  # rad; a start's larger sigma means that it is not known

_UP = np.array([0.0, 0.0, 1.0])


class MotionFactors:
    """Makes the rows of the odometry, of the constant-velocity model and of the stated starts."""

    def __init__(self, knots: Knots, range_scale: Indices) -> None:
        self._range_scale = range_scale
        self._knots, tracks, planar = knots, knots.data.tracks, knots.data.planar
        self._axes, self._turning = ([0, 1], [2]) if planar else ([0, 1, 2], [0, 1, 2])
        self._driven = knots.legs[knots.has_odometry[knots.legs]]
        self._coasting = knots.legs[~knots.has_odometry[knots.legs]]
        self.noise = np.maximum([(track.velocity_noise, track.gyro_noise) for track in tracks], MIN_NOISE)

        has, add = np.array([track.has_odometry for track in tracks]), knots.unknowns.add
        self.speed_scale = add(np.zeros(len(has)), SPEED_SCALE_SIGMA * has, Group.SPEED_SCALE)
        self.slope_slip = add(np.zeros(len(has)), SLOPE_SLIP_SIGMA * has * (not planar), Group.SLOPE_SLIP)
        self.turn_gain = add(np.zeros(len(has)), TURN_GAIN_SIGMA * has, Group.TURN_GAIN)
        self.delay = add(np.zeros(len(has)), DELAY_SIGMA * has, Group.DELAY)
        biased = np.outer(has, np.isin(range(3), self._turning))
        self.gyro_bias = add(np.zeros((len(has), 3)), GYRO_BIAS_SIGMA * biased, Group.GYRO_BIAS)

        # The mean commanded velocity and turn rate about each knot, in its body frame. They say what a delay does.
        previous = np.arange(len(knots.t))
        previous[knots.legs + 1] -= 1
        around = np.maximum(knots.t[knots.next] - knots.t[previous], 1e-9)[:, None]
        moved = knots.reckoned[knots.next] - knots.reckoned[previous]
        self._commanded = knots.reckoned_attitude.inv().apply(moved) / around

    def rows(self, unexplained_turns: Array) -> list[Rows]:
        return [*self._odometry(unexplained_turns), *self._constant_velocity()]

    def starts(self) -> list[Rows]:
        knots, made = self._knots, []
        for site, track in enumerate(knots.data.tracks):
            knot = knots.first[site]
            if (prior := track.prior) is None or knots.t[knot] > track.start:
                continue
            position, attitude = knots.columns[knot].reshape(2, 3)
            if math.isfinite(prior.position_sigma):
                error, sigma = knots.unknowns.values[position] - prior.position, max(prior.position_sigma, MIN_NOISE)
                made.append(rows_of(error, [(position, np.ones(3))], sigma, Group.FIXED))
            if track.has_odometry and prior.attitude_sigma < KNOWN_ATTITUDE:
                error = (knots.attitude[knot] * Rotation.from_quat(prior.attitude).inv()).as_rotvec()
                made.append(rows_of(error, [(attitude, np.ones(3))], max(prior.attitude_sigma, MIN_NOISE), Group.FIXED))
        return made

    def _odometry(self, unexplained_turns: Array) -> list[Rows]:
        knots, at, values = self._knots, self._driven, self._knots.unknowns.values
        if not len(at):
            return []
        site, span, unexplained = knots.site[at], knots.span[at], unexplained_turns[at]
        here, there = knots.columns[at], knots.columns[at + 1]
        frame = Rotation.from_rotvec(unexplained / 2) * knots.attitude[at]
        moved, turned = frame.apply(knots.displacement[at]), knots.turn[at].as_rotvec()
        midway = (frame * Rotation.from_rotvec(turned / 2)).as_matrix()
        velocity_noise, gyro_noise = self.noise[site].T * np.sqrt(span)

        up, length = midway[:, :, 2], np.linalg.norm(moved, axis=1, keepdims=True)
        downhill = length * (up * up[:, 2:] - _UP)
        lagged = -np.matvec(midway, self._commanded[at + 1] - self._commanded[at])
        terms = [(self.speed_scale[site], moved), (self.slope_slip[site], downhill), (self.delay[site], lagged)]
        scale, slip, delay = (values[columns, None] for columns, _ in terms)
        rigid = (1 + scale) * moved + delay * lagged
        error = values[there[:, :3]] - values[here[:, :3]] - rigid - slip * downhill

        # Along the way, across it and up, so that a slip spoils one row alone.
        heading = np.arctan2(moved[:, 1], moved[:, 0])
        directions, made = Rotation.from_rotvec(heading[:, None] * _UP).as_matrix(), []
        for axis in self._axes:
            u = directions[:, :, axis]
            by_up = slip * length * (u * up[:, 2:] + np.vecdot(u, up)[:, None] * _UP)
            by_turn = -(np.cross(rigid, u) + np.cross(up, by_up)) / 2
            parts = [(here, np.hstack([-u, by_turn])), (there, np.hstack([u, by_turn]))]
            parts += [(columns, -np.vecdot(u, term)) for columns, term in terms]
            group = Group.CLIMB if axis == 2 else Group.VELOCITY
            made.append(self._as_ranged(rows_of(np.vecdot(u, error), parts, velocity_noise, group, knots.blind[at, 0])))

        gain, bias, gained = self.turn_gain[site], self.gyro_bias[site], np.matvec(midway, turned)
        error = unexplained - values[gain, None] * gained + span[:, None] * np.matvec(midway, values[bias])
        for axis in self._turning:
            one = np.ones(len(at))
            parts = [(here[:, 3 + axis], -one), (there[:, 3 + axis], one), (gain, -gained[:, axis])]
            parts.append((bias, span[:, None] * midway[:, axis]))
            made.append(rows_of(error[:, axis], parts, gyro_noise, Group.GYRO, knots.blind[at, 1]))
        return made

    def _constant_velocity(self) -> list[Rows]:
        """The two rows of each axis are independent, with the variances q Δt³ / 12 and q Δt."""
        knots, at, made = self._knots, self._coasting, []
        span, one = knots.span[at], np.ones(len(at))
        for axis in self._axes if len(at) else ():
            columns = np.hstack([knots.columns[at, axis::3], knots.columns[at + 1, axis::3]])
            group = Group.VERTICAL_ACCELERATION if axis == 2 else Group.ACCELERATION
            for slopes, variance in (
                (np.column_stack([-one, -span / 2, one, -span / 2]), span**3 / 12),
                (np.outer(one, [0, -1, 0, 1]), span),
            ):
                error = np.vecdot(slopes, knots.unknowns.values[columns])
                sigma = ACCELERATION_NOISE * np.sqrt(variance)
                made.append(self._as_ranged(rows_of(error, [(columns, slopes)], sigma, group)))
        return made

    def _as_ranged(self, rows: Rows) -> Rows:
        """Measure errors in the radios' metres, or a larger range scale would pay, by shrinking the track's noise."""
        scale = 1 + self._knots.unknowns.values[self._range_scale]
        parts = [(rows.columns, scale * rows.slopes), (self._range_scale.repeat(len(rows.error)), rows.error)]
        return rows_of(scale * rows.error, parts, rows.sigma, rows.group, rows.extra)
