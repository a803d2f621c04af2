"""Each model's Jacobians against finite differences, and models that the filter has never heard of."""

import numpy as np
import pytest

from covey.fusion.filter import methods
from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.lasting_errors import process_noise
from covey.fusion.filter.measurement_models.interface import MeasurementModel
from covey.fusion.filter.measurement_models.range import RangeModel
from covey.fusion.filter.motion_models.constant_velocity import ConstantVelocityModel
from covey.fusion.filter.motion_models.odometry import OdometryModel
from covey.fusion.filter.state import LINEARISED, Motion, ParameterGroup, Prior, State, Status
from covey.fusion.kernels.rotations import IDENTITY, from_rotation_vector, inverse, multiply, to_deviation
from tests.fusion.filter.rig import ANCHORS, CURVE, STILL, Robot, make_setup, ranges_to, shifted
from tests.support import ROOT

SETUP = make_setup(planar=False)
STATE = State((3.0, -2.0, 1.0), (0.4, 0.1, -0.2), from_rotation_vector((0.3, -0.5, 2.0)), 1e-4 * np.eye(9))
MOTION = Motion(0.2, (0.2, 0.03, -0.01), from_rotation_vector((0.001, -0.002, 0.004)), 0.0, 0.0)
EPSILON = 1e-6


def differences(function, size):
    return np.column_stack([(function(step) - function(-step)) / (2 * EPSILON) for step in EPSILON * np.eye(size)])


def parameter_count(model):
    return sum(len(group.sigmas) for group in model.parameters)


@pytest.fixture
def ranges():
    ranges = ranges_to(ANCHORS)
    ranges["distance"], ranges["bearing"], ranges["lever"] = 12, [-3, -1, 0.5, 2], (0.2, -0.1, 0.4)
    ranges["attitude"] = from_rotation_vector((0.02, 0.0, -0.1))
    return ranges


@pytest.mark.parametrize("make", methods.MEASUREMENT_MODELS)
def test_a_measurement_models_jacobian(make, ranges):
    model = make(SETUP)
    numerical = differences(lambda step: -model.linearise(ranges, shifted(STATE, step))["residual"], 9)
    assert model.linearise(ranges, STATE)["jacobian"] == pytest.approx(numerical, abs=1e-5)


def test_the_range_models_parameter_jacobian(ranges):
    model, parameters = RangeModel(SETUP), np.array([0.04, 0.2, 0.1, -0.1, 0.0, 0.05])
    reach = model.linearise(ranges, STATE)["reach"]
    ranges["distance"] = 1.04 * reach + 0.2 + parameters[2:]
    ranges["own"][2:], ranges["fixed"][3] = False, False  # an anchor calibrates nothing, and a neighbour its own

    def rows(step):
        corrected = ranges.copy()
        model.correct(corrected, parameters + step)
        return model.linearise(corrected, STATE)

    assert rows(0)["residual"][:3] == pytest.approx(0, abs=1e-12)
    numerical = differences(lambda step: -rows(step)["residual"], 6)
    assert model.parameter_jacobian(rows(0), ranges, parameters) == pytest.approx(numerical, abs=1e-6)


def after(model, state, parameters):
    """The state after MOTION, as nine numbers."""
    step = model.predict(state, MOTION, parameters)
    turn = to_deviation(multiply(multiply(state.attitude, step.turn), inverse(multiply(STATE.attitude, MOTION.turn))))
    return np.concatenate([np.add(state.position, step.displacement), step.velocity, turn])


@pytest.mark.parametrize(
    ("make", "parameters", "size"),
    [(OdometryModel, [0.0] * 6, 9), (OdometryModel, [0.1, 0.3, 0, 0, 0, 0], 9), (ConstantVelocityModel, [], 6)],
)
def test_a_motion_models_transition(make, parameters, size):
    model, parameters = make(SETUP), np.array(parameters)
    numerical = differences(lambda step: after(model, shifted(STATE, step), parameters), 9)
    assert model.predict(STATE, MOTION, parameters).transition[:size] == pytest.approx(numerical[:size], abs=1e-6)


def test_the_odometry_models_parameter_jacobian():
    model, parameters = OdometryModel(SETUP), np.array([0.1, 0.3, 0, 0, 0, 0])
    numerical = differences(lambda step: after(model, STATE, parameters + step), 6)
    # The Jacobian takes the attitude at the start of the step, and so is off by Δt times the step's turn.
    assert model.predict(STATE, MOTION, parameters).parameter_jacobian == pytest.approx(numerical, abs=1e-3)


@pytest.mark.parametrize("make", methods.MOTION_MODELS.values())
def test_particles_move_as_the_linear_step_says(make):
    model, cloud = make(SETUP), Cloud(50_000, False, np.random.default_rng(1))
    cloud.scatter(np.array(STATE.position), 0.02, STATE.attitude, 0.05)
    state = cloud.state()
    step = model.predict(state, MOTION, np.zeros(parameter_count(model)))
    model.move_particles(cloud, step)
    cloud.summarise()
    expected = (step.transition @ state.covariance @ step.transition.T + step.noise_root @ step.noise_root.T)[:6, :6]
    sigmas = np.sqrt(expected.diagonal())
    assert cloud.position == pytest.approx(np.add(state.position, step.displacement), abs=0.03 * sigmas[0])
    assert abs((cloud.covariance[:6, :6] - expected) / np.outer(sigmas, sigmas)).max() < 0.03


class Barometer(MeasurementModel):
    """It has readings of its own, no peer, an offset to calibrate, and no kernel."""

    reads, fixes_position = "heights", False
    parameters = (ParameterGroup((1.0,), ("barometer_offset",)),)
    observed = 0

    def correct(self, readings, parameters):
        readings -= parameters[0]

    def linearise(self, readings, state):
        rows = np.zeros(len(readings), LINEARISED)
        rows["residual"], rows["jacobian"][:, 2], rows["noise"] = readings - state.position[2], 1, 0.02**2
        return rows

    def parameter_jacobian(self, rows, readings, parameters):
        return np.ones((len(rows), 1))

    def observe(self, rows, readings):
        self.observed += np.count_nonzero(rows["precision"])


@pytest.mark.parametrize("method", ["dpf", "ekf"])
def test_a_new_measurement_model_is_fused_gated_and_calibrated(method, monkeypatch):
    monkeypatch.setattr(methods, "MEASUREMENT_MODELS", [*methods.MEASUREMENT_MODELS, Barometer])
    monkeypatch.setattr(process_noise, "MIN_SCALE", 1.0)  # this robot's odometry is perfect, which would be learnt
    robot = Robot((0, -4, 3))
    setup = make_setup(planar=False, prior=Prior(robot.position, 0.3, IDENTITY, 0.05))
    estimator = methods.make_filter(method, setup, np.random.default_rng(1))
    for step in range(200):
        height = 50.0 if step % 50 == 49 else 3.4 + robot.random.normal(0, 0.02)
        estimate = estimator.step(CURVE, robot.move(CURVE), {"heights": np.array([height])})
    assert estimator.calibration()["barometer_offset"] == pytest.approx(0.4, abs=0.05)
    assert estimator.posterior.covariance[2, 2] < 0.03**2 and estimate.position[2] == pytest.approx(3, abs=0.08)
    assert 190 <= estimator.measurement_models[-1].observed <= 196

    for _ in range(50):
        estimate = estimator.step(STILL, ranges_to(ANCHORS)[:0], {"heights": np.array([3.4])})
    assert estimate.status is Status.DEAD_RECKONING
    assert estimate.covariance[2, 2] < estimate.covariance[0, 0] / 3


class OnAConveyor(OdometryModel):
    def predict(self, state, motion, parameters):
        step = super().predict(state, motion, parameters)
        return step._replace(displacement=tuple(np.add(step.displacement, (0, motion.dt, 0)).tolist()))

    def move_particles(self, cloud, prediction):
        super().move_particles(cloud, prediction)
        cloud.particles[1] += prediction.dt


@pytest.mark.parametrize("method", ["dpf", "ekf", "published"])
def test_the_motion_model_that_is_named_is_used(method, monkeypatch):
    def after_two_seconds(name):
        setup = make_setup(prior=Prior(np.zeros(3), 0.01, IDENTITY, 0.01), motion_model=name)
        estimator = methods.make_filter(method, setup, np.random.default_rng(1))
        return [estimator.step(CURVE._replace(turn=IDENTITY), ranges_to(ANCHORS)[:0]) for _ in range(10)][-1].position

    assert after_two_seconds("odometry")[0] > 1.7 and abs(after_two_seconds("constant_velocity")[0]) < 0.3
    if method != "published":  # which has the paper's own equations for any odometry
        monkeypatch.setitem(methods.MOTION_MODELS, "conveyor", OnAConveyor)
        assert after_two_seconds("conveyor") == pytest.approx([2, 2, 0], abs=0.05)


def test_the_model_of_the_manual_holds_the_height(monkeypatch):
    page, defined = (ROOT / "docs" / "methods.md").read_text(), {}
    exec(page.partition("```python")[2].partition("```")[0], defined)
    monkeypatch.setattr(methods, "MEASUREMENT_MODELS", [defined["HeightModel"]])
    setup = make_setup(planar=False, prior=Prior(np.zeros(3), 1.0, IDENTITY, 0.1))
    estimator = methods.make_filter("dpf", setup, np.random.default_rng(1))
    for _ in range(10):
        estimate = estimator.step(STILL, ranges_to(ANCHORS)[:0], {"heights": np.array([1.5])})
    assert estimate.position[2] == pytest.approx(1.5, abs=0.03) and estimate.covariance[0, 0] > 0.3
