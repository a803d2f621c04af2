"""The odometry model, for a robot that reports its body velocity and its turn rate.

With d and Δq the step's displacement and turn from the odometry buffer, s the speed scale, b the gyro's bias, g the
turn gain, and ŝ the share of the way that slip is losing:

    v ← R(q) (1 + s) (1 − ŝ) d / Δt + noise        p ← p + v Δt        q ← q ⊗ Δq¹⁺ᵍ ⊗ exp(−b Δt + noise)
"""

import math

import numpy as np

from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.lasting_errors.process_noise import NoiseScale
from covey.fusion.filter.lasting_errors.slip import MAX_LOSS, SLIPPING, Slip
from covey.fusion.filter.motion_models import slopes
from covey.fusion.filter.motion_models.interface import MotionModel, Prediction
from covey.fusion.filter.state import ATTITUDE, POSITION, Health, Innovation, Motion, ParameterGroup, Setup, State
from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.rotations import (
    Quaternion,
    Triple,
    cross,
    dot,
    from_rotation_vector,
    multiply,
    plus,
    put,
    rotate,
    scaled,
    to_deviation,
)

SPEED_SCALE, SLOPE_SLIP, GYRO_BIAS, TURN_GAIN = 0, 1, 2, 5  # places among the parameters
SPEED_SCALE_SIGMA = 0.1
SLOPE_SLIP_SIGMA = 0.5  # the share of its speed at which a robot slides downhill, for each radian of slope
GYRO_BIAS_SIGMA = 0.01  # rad/s
TURN_GAIN_SIGMA = 0.1  # wheels that skid in a turn, or a track width that is wrong
MIN_SLOPE_SLIP = 0.005  # less is not worth a pass over the particles


class OdometryModel(MotionModel):
    """Dead-reckons from the gyro and the commanded velocity, and calibrates both."""

    parameters = (
        # Soil that gives way on a slope does so on the flat too, so the two are one group.
        ParameterGroup((SPEED_SCALE_SIGMA, SLOPE_SLIP_SIGMA), ("speed_scale", "slope_slip")),
        ParameterGroup((GYRO_BIAS_SIGMA,) * 3, ("gyro_bias_x", "gyro_bias_y", "gyro_bias_z")),
        ParameterGroup((TURN_GAIN_SIGMA,), ("turn_gain",)),
    )

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._slip = Slip()
        self._velocity_noise, self._gyro_noise = NoiseScale(POSITION), NoiseScale(ATTITUDE)
        self._driven = 0.0  # s since the last innovation; a robot that stands shows nothing of its odometry

    def predict(self, state: State, motion: Motion, parameters: Array) -> Prediction:
        speed_scale, slip, *bias, turn_gain = parameters.tolist()
        dt, sigmas = motion.dt, self.noise_sigmas(motion)
        self._driven += dt * any(motion.displacement)
        loss, turned = self._slip.loss(), to_deviation(motion.turn)
        displacement = scaled(motion.displacement, (1 + speed_scale) * (1 - loss))
        turn = multiply(motion.turn, from_rotation_vector(plus(scaled(turned, turn_gain), bias, -dt)))
        sliding = slip * math.hypot(*motion.displacement) if abs(slip) > MIN_SLOPE_SLIP else 0.0
        if sliding:
            sigmas[:2] = math.hypot(sigmas[0], slopes.UNEVENNESS * sliding / dt**1.5)

        moved = rotate(state.attitude, displacement)
        transition, noise_root = _error_dynamics(dt, moved, sigmas)
        moved = plus(moved, slopes.linear_slide(transition, dt, sliding, state.attitude))
        self._slip.predict(transition, rotate(state.attitude, scaled(motion.displacement, 1 + speed_scale)), loss, dt)
        of_parameters = _parameter_jacobian(
            dt, scaled(motion.displacement, 1 - loss), turned, state.attitude, self.free
        )
        control = scaled(displacement, 1 / dt), sigmas, sliding
        return Prediction(dt, moved, scaled(moved, 1 / dt), turn, transition, noise_root, of_parameters, control)

    def move_particles(self, cloud: Cloud, prediction: Prediction) -> None:
        body_velocity, sigmas, sliding = prediction.control
        cloud.predict(prediction.dt, body_velocity, prediction.turn, sigmas)
        slopes.slide(cloud.particles, prediction.dt, sliding)

    def observe(self, innovation: Innovation | None) -> Array | None:
        driven, self._driven = self._driven, 0.0
        for scale in (self._velocity_noise, self._gyro_noise):
            if innovation is None:
                scale.restart()
            elif driven:
                scale.observe(innovation, driven)
        if innovation is None:
            self._slip.restart()
            return None
        return self._slip.update(innovation.information, innovation.pull, innovation.kept)

    def is_contradicted(self) -> bool:
        return self._slip.loss() > MAX_LOSS

    def hidden_covariance(self) -> Array:
        return self._slip.covariance

    def report(self, health: Health) -> None:
        health.slip = float(self._slip.probabilities[SLIPPING])
        health.velocity_noise_scale, health.gyro_noise_scale = self._velocity_noise.value, self._gyro_noise.value

    def noise_sigmas(self, motion: Motion) -> Array:
        """Return the standard deviations of the step's mean velocity (3) and of its turn (3)."""
        # A robot that is told to stand may still be pushed, so the noise does not depend on the command.
        of_velocity = self.setup.velocity_noise * self._velocity_noise.value
        of_gyro = self.setup.gyro_noise * self._gyro_noise.value
        speed = (of_velocity**2 / motion.dt + (motion.blind_distance / motion.dt) ** 2) ** 0.5
        turn = min((of_gyro**2 * motion.dt + motion.blind_angle**2) ** 0.5, np.pi)
        return np.array([speed, speed, 0.0, 0.0, 0.0, turn] if self.setup.planar else [speed] * 3 + [turn] * 3)


@kernel
def _error_dynamics(dt: float, moved: Triple, sigmas: Array) -> tuple[Array, Array]:
    """Return F and G for a robot that has moved by m:  δv ← δθ × m / Δt + noise,  δp ← δp + δv Δt."""
    transition, noise_root = np.zeros((9, 9)), np.zeros((9, 6))
    for axis, unit in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
        transition[axis, axis] = transition[6 + axis, 6 + axis] = 1
        put(transition[axis, 6:], cross(moved, unit))
        put(transition[3 + axis, 6:], scaled(cross(moved, unit), 1 / dt))
        noise_root[axis, axis], noise_root[3 + axis, axis] = dt * sigmas[axis], sigmas[axis]
        noise_root[6 + axis, 3 + axis] = sigmas[3 + axis]
    return transition, noise_root


@kernel
def _parameter_jacobian(dt: float, displacement: Triple, turned: Triple, attitude: Quaternion, free: Array) -> Array:
    jacobian, moved = np.zeros((9, TURN_GAIN + 1)), rotate(attitude, displacement)
    slid = scaled(slopes.downhill(attitude), math.sqrt(dot(moved, moved)))
    for axis, unit in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
        jacobian[axis, SPEED_SCALE], jacobian[3 + axis, SPEED_SCALE] = moved[axis], moved[axis] / dt
        jacobian[axis, SLOPE_SLIP], jacobian[3 + axis, SLOPE_SLIP] = slid[axis], slid[axis] / dt
        jacobian[6 + axis, TURN_GAIN] = rotate(attitude, turned)[axis] * free[6 + axis]
        for row, part in enumerate(rotate(attitude, unit)):
            jacobian[6 + row, GYRO_BIAS + axis] = -dt * part * free[6 + row]
    return jacobian
