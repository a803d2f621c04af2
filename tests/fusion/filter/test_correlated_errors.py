"""Covariance inflation and the ensemble, which between them keep a neighbour's error from being counted twice."""

import numpy as np
import pytest

from covey.fusion.filter.ensemble import Ensemble, unit_perturbations
from covey.fusion.filter.inflation import inflate
from covey.fusion.filter.innovation_monitor import InnovationMonitor
from covey.fusion.filter.linear import kalman_gain
from tests.fusion.filter.rig import SIGMA, ranges_to, rows_along_x

UNIT = unit_perturbations(12, np.random.default_rng(1)).reshape(4, 3, -1)


def inflated(perturbations, peer_sigma=0.2, correlation_time=0.0, interval=0.2, bias=0.0):
    ranges, rows = ranges_to(np.zeros((len(perturbations), 3))), rows_along_x(len(perturbations), reach=1e4)
    ranges["peer_root"], ranges["peer_perturbations"] = peer_sigma * np.eye(3), perturbations
    ranges["peer_correlation_time"], links = correlation_time, InnovationMonitor().links
    links["used"], links["bias"] = -interval, bias
    inflate(rows, ranges, np.zeros((9, 9)), links, 0.0, 0.0)
    return rows


def test_an_anchor_adds_nothing():
    (row,) = inflated(UNIT[:1], peer_sigma=0)
    assert row["variance"] == row["inflated_variance"] == row["independent_variance"] == SIGMA**2


@pytest.mark.parametrize(("interval", "times"), [(0.2, 50), (0.02, 500), (60, 1)])
def test_ranging_faster_learns_no_more_of_a_lasting_error(interval, times):
    (row,) = inflated(UNIT[:1], correlation_time=5, interval=interval)
    assert (row["variance"], row["inflated_variance"]) == pytest.approx((SIGMA**2 + 0.04, SIGMA**2 + times * 0.04))


def test_neighbours_that_share_an_error_count_as_one():
    assert inflated(UNIT)["inflated_variance"] == pytest.approx(SIGMA**2 + 0.04)
    assert inflated(UNIT[[0, 0, 0, 0]])["inflated_variance"] == pytest.approx(SIGMA**2 + 4 * 0.04)


def test_a_biased_link_adds_noise_to_the_ensemble():
    chance, biased = (inflated(UNIT[:1], peer_sigma=0, bias=bias)["independent_variance"][0] for bias in (0.6, 2.0))
    assert chance == SIGMA**2 and biased > 10 * SIGMA**2


def spread(ensemble):
    return ensemble.covariance(np.zeros((9, 9)))


def test_a_new_ensemble_has_exactly_its_covariance():
    root = np.random.default_rng(2).normal(size=(9, 9))
    assert spread(Ensemble(root @ root.T, np.random.default_rng(1))) == pytest.approx(root @ root.T)


def test_with_white_noise_the_ensemble_follows_the_kalman_filter():
    ensemble, covariance, found = Ensemble(np.eye(9), np.random.default_rng(1)), np.eye(9), []
    for _ in range(500):
        ensemble.predict(np.eye(9), 0.05 * np.eye(9))
        covariance = covariance + 0.05**2 * np.eye(9)
        rows = inflated(UNIT[:1], peer_sigma=0)
        gain, jacobian = kalman_gain(rows, covariance, 3.0, covariance)
        ensemble.update(rows, gain, jacobian)
        covariance = covariance - gain @ jacobian @ covariance
        found.append(spread(ensemble)[0, 0])
    assert np.mean(found) == pytest.approx(covariance[0, 0], rel=0.1)


def test_no_number_of_ranges_makes_it_surer_than_its_only_peer():
    ensemble, covariance = Ensemble(np.eye(9), np.random.default_rng(1)), np.eye(9)
    for _ in range(500):
        rows = inflated(UNIT[:1])
        gain, jacobian = kalman_gain(rows, covariance, 3.0, covariance)
        ensemble.update(rows, gain, jacobian)
        covariance = covariance - gain @ jacobian @ covariance
    assert covariance[0, 0] < 0.02**2 and spread(ensemble)[0, 0] == pytest.approx(0.2**2, rel=0.05)
