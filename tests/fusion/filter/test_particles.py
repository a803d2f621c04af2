import numpy as np
import pytest

from covey.fusion.filter import linear, particles
from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.measurement_models.bearing import BearingModel
from covey.fusion.filter.measurement_models.interface import MeasurementModel
from covey.fusion.filter.measurement_models.range import RangeModel
from covey.fusion.filter.state import RANGE_MEASUREMENT
from tests.fusion.filter import reference
from tests.fusion.filter.rig import make_setup, shifted

SETUP = make_setup(planar=False)
COUNT = 3001  # no multiple of a block or a vector
ATTITUDE = tuple(reference.exponential(np.array([0.3, -0.5, 2.0])).tolist())
ANTENNA = np.array([0.2, -0.1, 0.4])


@pytest.fixture
def cloud():
    cloud = Cloud(COUNT, planar=False, random=np.random.default_rng(1))
    cloud.scatter(np.array([3.0, -2.0, 1.0]), 1.0, ATTITUDE, 0.2)
    cloud.predict(0.2, (1.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0), np.full(6, 0.05))
    cloud.summarise()
    return cloud


@pytest.fixture
def ranges(cloud):
    random, ranges = np.random.default_rng(2), np.zeros(12, RANGE_MEASUREMENT)
    ranges["peer"], ranges["peer_root"] = random.normal(0, 20, (12, 3)), np.tril(random.normal(0, 1, (12, 3, 3)))
    ranges["distance"] = np.linalg.norm(ranges["peer"] - cloud.position, axis=1) + random.normal(0, 2, 12)
    ranges["sigma"], ranges["bearing"], ranges["lever"], ranges["attitude"] = 2.0, np.nan, ANTENNA, (0, 0, 0, 1)
    return ranges


def state(cloud):
    values = cloud.particles.T.astype(float)
    return values[:, :3] + cloud.position, values[:, 3:6], values[:, 6:]


@pytest.mark.parametrize("lagged", [False, True])
def test_prediction(cloud, lagged):
    position, velocity, attitude = state(cloud)
    noise = np.random.default_rng(3).normal(0, 0.01, (6, COUNT)).astype(np.float32)
    turn = tuple(reference.exponential(np.array([0.01, 0.02, -0.2])).tolist())
    particles.predict(cloud.particles, 0.2, (1.0, 0.2, -0.1), turn, noise, lagged)
    expected = list(reference.predict(position, attitude, 0.2, np.array([1.0, 0.2, -0.1]), turn, noise.T.astype(float)))
    if lagged:
        expected[0] = position + 0.2 * velocity
    assert np.column_stack(state(cloud)) == pytest.approx(np.column_stack(expected), abs=5e-6)


def test_published_likelihood(cloud, ranges):
    position, _, attitude = state(cloud)
    particles.weigh_as_published(cloud.particles, cloud.log_weights, cloud.position, ranges)
    antennas, covariances = position + reference.rotate(attitude, ANTENNA), ranges["peer_root"] @ ranges["peer_root"].mT
    expected = reference.mapped_log_likelihood(antennas, ranges["peer"], ranges["distance"], 2.0, covariances)
    assert cloud.log_weights == pytest.approx(expected, abs=1e-3)


def test_flat_tailed_likelihood_of_ranges_and_bearings(cloud, ranges):
    position, _, attitude = state(cloud)
    lines = reference.lines_of_sight(position, attitude, ANTENNA, ranges["peer"])
    in_body = reference.rotate(attitude * [-1, -1, -1, 1], lines[:, -1])
    bearings = np.arctan2(in_body[:, 1], in_body[:, 0])
    ranges["distance"][0], ranges["bearing"][-1] = 300, bearings[0]
    for model in (RangeModel(SETUP), BearingModel(SETUP)):
        rows = model.linearise(ranges, cloud.state())
        rows["variance"], rows["inflated_variance"] = rows["noise"], 3 * rows["noise"]
        linear.temper(rows, np.zeros((9, 9)), 0.5, 6.0, 3.0)
        model.weigh(cloud, rows, ranges, cloud.state())

    residuals = np.column_stack(
        [ranges["distance"] - np.linalg.norm(lines, axis=2), 2 * np.sin((bearings - bearings[0]) / 2)]
    )
    noise = np.append(ranges["sigma"], SETUP.bearing_noise) ** 2
    expected = reference.flat_tailed_log_likelihood(residuals, 3 * noise, 9 * noise)
    assert cloud.log_weights == pytest.approx(0.5 * expected, abs=1e-3)


def test_the_default_likelihood_agrees_with_the_exact_one_on_a_narrow_cloud(cloud, ranges):
    cloud.scatter(cloud.position, 0.05, ATTITUDE, 0.02)
    model, state = RangeModel(SETUP), shifted(cloud.state(), np.full(9, 0.02))
    rows = model.linearise(ranges, state)
    rows["weight"], rows["cap"] = 0.1, 9
    model.weigh(cloud, rows, ranges, state)
    exact, cloud.log_weights[:] = cloud.log_weights.copy(), 0
    MeasurementModel.weigh(model, cloud, rows, ranges, state)
    assert abs(cloud.log_weights - exact).max() < 0.1 * exact.std()


def test_moments(cloud):
    cloud.log_weights[:] = -0.5 * (cloud.particles[0] - 1) ** 2 - 20 * cloud.particles[8]
    weights = reference.normalised(cloud.log_weights.astype(float))
    _, mean, covariance = reference.moments(*state(cloud), weights, cloud.attitude)
    cloud.summarise()
    assert cloud.position == pytest.approx(mean[:3], abs=1e-4)
    assert cloud.covariance == pytest.approx(covariance, abs=1e-4)
    assert cloud.effective_share == pytest.approx(1 / (weights @ weights) / COUNT, rel=1e-3)


def test_resampling_keeps_the_moments_and_leaves_no_duplicates(cloud):
    cloud.log_weights[:] = -0.5 * (cloud.particles[0] + cloud.particles[4] - 0.5) ** 2
    cloud.summarise(resample_below=1.0, bandwidth=0.5)
    position, covariance = cloud.position, cloud.covariance
    cloud.summarise()
    spread = np.sqrt(covariance.diagonal())
    assert cloud.position == pytest.approx(position, abs=0.05)
    assert abs((cloud.covariance - covariance) / np.outer(spread, spread)).max() < 0.08
    assert len(np.unique(cloud.particles.T, axis=0)) == COUNT


def test_systematic_choice_gives_each_parent_its_share():
    weights = np.random.default_rng(5).dirichlet(np.full(500, 0.3)).astype(np.float32)
    children = np.bincount(particles.systematic_choice(weights, 0.3), minlength=500)
    assert abs(children - 500 * weights).max() < 1
