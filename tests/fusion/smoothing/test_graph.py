"""The smoother's mathematics, on tracks that are made here."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from covey.fusion.filter.state import Prior
from covey.fusion.smoothing import windows
from covey.fusion.smoothing.graph import Graph
from covey.fusion.smoothing.inputs import MEASUREMENT, Dataset, Path, Track
from covey.fusion.smoothing.least_squares import jacobian_of
from covey.fusion.smoothing.marginals import knot_covariances
from covey.fusion.smoothing.nlos import LinkStates

ANCHORS = np.array([[-9.0, -8, 0], [9, -8, 5], [9, 8, 0], [-9, 8, 5]])
SIGMA = 0.05


def circling(duration, planar, bias=None):
    """A robot with odometry, a lever arm and bearings, and one with none of them. Their guesses are the truth."""
    random, t = np.random.default_rng(1), np.arange(0, duration + 0.05, 0.1)
    tracks, antenna, rows = [], np.array([0.3, -0.2, 0.1]), []
    for site, radius in enumerate((4.0, 2.0)):
        position = np.column_stack(
            [radius * np.sin(0.2 * t), -radius * np.cos(0.2 * t), 1 + 0.5 * np.sin(t / 3) * (not planar)]
        )
        attitude = Rotation.from_euler("ZX", np.column_stack([0.2 * t, 0.2 * np.sin(t / 2) * (not planar)]))
        path, prior = Path(t, position, attitude.as_quat()), Prior(position[0], 1.0, (0, 0, 0, 1), 0.1)
        tracks.append(Track(f"r{site}", path, np.zeros((len(t), 2)), site == 0, path, prior, antenna, 0.02, 0.01))
    for site, peer in [(0, 1), *((site, 2 + anchor) for site in (0, 1) for anchor in range(4))]:
        own = np.zeros(int(10 * duration), MEASUREMENT)
        own["t"], own["source"], own["peer"] = random.uniform(0, duration, len(own)), site, peer
        here, attitude = tracks[site].guess.at(own["t"])
        there = ANCHORS[peer - 2] if peer > 1 else tracks[peer].guess.at(own["t"])[0]
        line = attitude.inv().apply(there - here) - antenna * (site == 0)
        own["distance"] = np.linalg.norm(line, axis=1) + random.normal(0, SIGMA, len(own)) + (bias(own) if bias else 0)
        own["bearing"] = np.arctan2(line[:, 1], line[:, 0]) + random.normal(0, 0.02, len(own))
        own["elevation"] = np.arctan2(line[:, 2], np.hypot(*line.T[:2])) + random.normal(0, 0.02, len(own))
        own["sigma"], own["angle_sigma"] = SIGMA, 0.02
        rows.append(own)
    return Dataset(planar, tracks, dict(zip("abcd", ANCHORS, strict=True)), 0, np.sort(np.concatenate(rows), order="t"))


@pytest.mark.parametrize("planar", [True, False])
def test_every_slope_is_that_of_its_error(planar):
    graph, random = Graph(circling(4, planar), 0, 4, 0.5), np.random.default_rng(2)
    unknowns, knots = graph.unknowns, graph.knots
    unknowns.values[np.isinf(unknowns.times) & unknowns.free] += 0.02
    blocks, before = graph._linearise(), unknowns.values.copy()
    step = 1e-6 * random.standard_normal(len(graph.order))
    predicted = jacobian_of(blocks, graph.order, len(before)) @ step
    unknowns.values[graph.order] += step
    knots.absorb_rotations()
    start = 0
    for old, new in zip(blocks[:-1], graph._linearise(), strict=False):  # the last are the priors, which are linear
        assert new.error - old.error == pytest.approx(predicted[start : (start := start + len(old.error))], abs=5e-8)


def test_the_marginals_are_those_of_the_dense_inverse():
    graph = Graph(circling(8, planar=False), 0, 8, 0.4)
    graph.solve()
    size = len(graph.unknowns.values)
    dense, effects = np.zeros((size, size)), graph.bias_effects()
    dense[np.ix_(graph.order, graph.order)] = np.linalg.inv(graph.information().toarray())
    dense += effects @ effects.T / effects.shape[1]
    columns = graph.knots.columns[graph.knots.site < 2]
    assert knot_covariances(graph) == pytest.approx(dense[columns[:, :, None], columns[:, None, :]], rel=1e-4, abs=1e-9)


def test_a_bias_that_lasts_widens_the_covariance_more_than_white_noise_of_its_size():
    def claimed(bias):
        graph = Graph(circling(40, True, bias), 0, 40, 0.5)
        graph.solve()
        return np.sqrt(knot_covariances(graph)[graph.knots.of(1), :2, :2].trace(axis1=1, axis2=2).mean())

    random = np.random.default_rng(3)
    lasting = claimed(lambda rows: 0.1 * np.sin(rows["t"] / 4 + random.uniform(0, 7)))
    assert lasting > 2 * claimed(lambda rows: 0.1 * np.sin(random.uniform(0, 7, len(rows))))


def test_a_spell_of_slightly_long_ranges_is_doubted_and_one_such_range_is_not():
    t, excess = np.arange(0, 60, 0.2), np.random.default_rng(4).normal(0, 0.1, 300)
    excess[100:140] += 0.35
    excess[200], excess[250] = 0.25, -40
    weights = LinkStates(np.zeros(300, int), t).weights(excess, np.full(300, 0.1))
    assert weights[105:135].max() < 0.1 and weights[250] < 1e-6
    assert weights[200] > 0.8 and np.median(weights[:95]) > 0.99


@pytest.mark.parametrize("duration", [0.1, 50, 200])
def test_windows_are_bounded_and_cover_each_time_once(duration, monkeypatch):
    monkeypatch.setattr(windows, "MAX_POSE_UNKNOWNS", 400)
    data = circling(duration, planar=True)
    planned = windows.plan_windows(data)
    t = np.linspace(0, duration, 999)
    assert (sum((t >= one.kept_from) & (t < one.kept_until) for one in planned) == 1).all()
    for one in planned:
        assert one.start <= max(one.kept_from, 0) and one.end >= min(one.kept_until, duration) - 1e-9
        assert len(windows.graph_of(data, one)[0].order) < 450


def test_a_guess_that_spun_round_once_is_unwound():
    data = circling(40, planar=True)
    data.measurements["bearing"] = data.measurements["elevation"] = np.nan
    true = data.tracks[0].guess
    spin = Rotation.from_euler("z", 2 * np.pi * ((true.t[:, None] - 18) / 4).clip(0, 1))
    spun = true._replace(quaternion=(spin * Rotation.from_quat(true.quaternion)).as_quat())
    data.tracks[0] = replace(data.tracks[0], guess=spun)
    graph = Graph(data, 0, 40, 0.5)
    graph.solve()
    own = graph.knots.of(0)
    assert (graph.knots.attitude[own] * true.at(graph.knots.t[own])[1].inv()).magnitude().max() < 0.1
