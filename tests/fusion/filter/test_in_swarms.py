"""How `dpf` and `ekf` behave in small simulated swarms."""

import numpy as np
import pytest

from tests import support
from tests.support import ANCHORS

FLAT = {name: [x, y, 0] for name, (x, y, _) in ANCHORS.items()}
HIGH = {"area": [[-10, -10, 8], [10, 10, 12]], "speed": 0}


@pytest.fixture(params=["dpf", "ekf"])
def sim(request):
    def run(folder, **changes):
        return support.sim(folder, **support.merged({"filter": {"method": request.param}}, changes))

    return run


def test_dpf_beats_every_other_method(tmp_path):
    crowd = {
        "agents": {"count": 12, "start_known_to": {"position": 8}},
        "noise": {"range": 3},
        "filter": {"particles": 1000},
    }
    rmse = {
        method: support.sim(
            tmp_path / method,
            duration=40,
            score={"from": 15},
            **crowd | {"filter": {"particles": 1000, "method": method}},
        ).metrics["position_rmse"]
        for method in ("dpf", "published", "published_no_mapping", "range_only", "dead_reckoning")
    }
    assert all(
        2 * rmse["dpf"] < rmse[method] < rmse["dead_reckoning"] for method in ("published", "published_no_mapping")
    )
    assert rmse["dpf"] < rmse["range_only"] < 3


def test_neighbours_help_and_the_ellipsoids_stay_honest(sim, tmp_path):
    crowd = {"duration": 80, "score": {"from": 20}, "agents": {"count": 10}, "noise": {"range": 2}}
    together, alone = sim(tmp_path / "a", **crowd), sim(tmp_path / "b", network={"loss": 1}, **crowd)
    assert together.metrics["position_rmse"] < 0.8 * alone.metrics["position_rmse"]
    assert 0.9 < together.metrics["inside_95"] < 0.995


def test_a_swarm_with_no_anchors_does_not_talk_itself_into_certainty(sim, tmp_path):
    inside = [
        sim(
            tmp_path / str(seed), seed=seed, anchors={}, duration=60, agents={"count": 6}, filter={"particles": 500}
        ).metrics["inside_95"]
        for seed in range(4)
    ]
    assert np.mean(inside) > 0.85


@pytest.mark.parametrize("motion", ["free", "planar"])
def test_it_finds_itself_from_nothing(sim, tmp_path, motion):
    result = sim(tmp_path, motion=motion, duration=60, score={"from": 45}, agents={"start_known_to": None})
    assert result.metrics["position_rmse"] < 0.25 and result.metrics["attitude_rmse"] < 0.15
    assert result.statuses("r1")[0] == "starting" and result.statuses("r1")[-1] == "tracking"


@pytest.mark.parametrize("motion", ["free", "planar"])
def test_ranges_alone_find_it_and_find_it_again(sim, tmp_path, motion):
    blind = {"filter": {"motion_model": "constant_velocity"}, "agents": {"start_known_to": None}, "score": {"from": 15}}
    result = sim(tmp_path, motion=motion, duration=30, faults=[{"at": 8, "carry": "r1", "by": [9, -6, 0]}], **blind)
    assert "lost" in result.statuses("r1", since=8)[:25] and result.metrics["tracking"] == 1
    assert result.metrics["position_rmse"] < 0.4 and result.metrics["inside_95"] > 0.88


@pytest.mark.parametrize("known_to", [{"position": None, "attitude": 0.05}, {"position": 0.5, "attitude": None}])
def test_half_a_start_is_used(sim, tmp_path, known_to):
    result = sim(tmp_path, motion="planar", agents={"start_known_to": known_to})
    assert (result.poses("r1")[0, 19] < 0.1) == (known_to["attitude"] is not None)
    assert result.errors("r1", since=10).max() < 0.5 and result.comparison("r1", since=15).angle.max() < 0.15


def test_one_peer_alone_is_believed_only_after_a_while(sim, tmp_path):
    each = {"r1": {"start": [0, 0, 1]}}
    faults = [{"at": 5, "shadow": "r1", "hears": ["a3"]}, {"at": 12, "carry": "r1", "by": [-6, -6, 0]}]
    agents = {"behaviour": "stand", "each": each}
    statuses = sim(tmp_path, motion="planar", duration=25, agents=agents, faults=faults).statuses("r1")
    assert "lost" not in statuses[: 5 * 21] and statuses[5 * 20] == "dead_reckoning" and "lost" in statuses


@pytest.mark.parametrize(("by", "turn"), [([9, -6, 0], 2.0), ([2, 1, 0], 0.0), ([0, 0, 0], 3.0), ([200, 0, 0], 1.0)])
def test_it_notices_being_carried_and_recovers(sim, tmp_path, by, turn):
    result = sim(
        tmp_path,
        motion="planar",
        duration=30,
        faults=[{"at": 10, "carry": "r1", "by": by, "turn": turn}],
        agents={"confined": False},
    )
    assert "lost" in result.statuses("r1", since=10)[:25]
    assert result.statuses("r1")[-1] == "tracking" and result.comparison("r1", since=22).inside().mean() > 0.7
    assert result.errors("r2", since=5).max() < 0.7 and "lost" not in result.statuses("r2")


def test_outliers_neither_move_it_nor_make_it_lost(sim, tmp_path):
    result = sim(tmp_path, duration=40, score={"from": 5}, faults=[{"range_outliers": "all", "share": 0.5}])
    assert result.metrics["position_rmse"] < 0.3 and result.metrics["tracking"] == 1


def test_with_no_ranges_it_says_so_and_its_covariance_grows(sim, tmp_path):
    result = sim(tmp_path, duration=40, faults=[{"at": 10, "for": 20, "shadow": "r1"}])
    statuses, variance = result.statuses("r1"), result.poses("r1")[:, 11]
    assert (statuses[45], statuses[140], statuses[-1]) == ("tracking", "dead_reckoning", "tracking")
    assert variance[140] > 3 * variance[45]


def test_it_calibrates_what_is_wrong(sim, tmp_path):
    errors = {"range_scale": 0.06, "range_offset": 0.4, "speed_scale": -0.1, "gyro_bias": [0, 0, 0.01]}
    result = sim(tmp_path, motion="planar", duration=150, score={"from": 75}, errors=errors, noise={"range": 0.1})
    found = result.report["nodes"]["r1"]["calibration"]
    assert result.metrics["position_rmse"] < 0.1 and result.metrics["inside_95"] > 0.8
    assert found["range_scale"] == pytest.approx(0.06, abs=0.005)
    assert found["range_offset"] == pytest.approx(0.4, abs=0.12)
    assert found["speed_scale"] == pytest.approx(-0.1, abs=0.02)
    assert found["gyro_bias_z"] == pytest.approx(0.01, abs=0.002)


def test_it_leaves_alone_what_is_right_or_cannot_be_seen(sim, tmp_path):
    result = sim(
        tmp_path, motion="planar", duration=60, anchors={"a1": [0, 0, 2]}, agents={"start_known_to": {"position": 0.2}}
    )
    found = result.report["nodes"]["r1"]["calibration"]
    assert abs(found["range_scale"]) < 0.002 and abs(found["speed_scale"]) < 0.01 and abs(found["range_offset"]) < 0.03


@pytest.mark.parametrize("errors", [{"slip": 0.1}, {"blocked": 0.1, "blocked_bias": 1.5}], ids=["slip", "blocked"])
def test_slip_and_blocked_paths_cost_neither_the_track_nor_honesty(sim, tmp_path, errors):
    setting = {"motion": "planar", "duration": 100, "score": {"from": 10}}
    troubled = sim(tmp_path, errors=errors, **setting).metrics
    assert troubled["position_rmse"] < 0.2 and troubled["inside_95"] > 0.88


def test_a_still_robot_does_not_learn_its_heading(sim, tmp_path):
    result = sim(tmp_path, motion="planar", duration=120, agents={"behaviour": "stand", "start_known_to": None})
    assert result.errors("r1", since=10).max() < 0.4 and result.statuses("r1")[-1] == "tracking"
    assert result.poses("r1")[:, 19].min() > 1


def test_the_mirror_image_under_flat_anchors_is_admitted(sim, tmp_path):
    result = sim(tmp_path, anchors=FLAT, score={"from": 3}, agents=HIGH | {"start_known_to": None})
    assert result.poses("r1", since=3)[:, 16].min() > 8**2
    assert result.metrics["horizontal_rmse"] < 0.3 and result.metrics["inside_95"] > 0.85


def test_a_known_start_or_known_neighbours_settle_the_mirror(sim, tmp_path):
    below = {"area": [[-10, -10, -12], [10, 10, -8]], "count": 5, "start_known_to": {"position": 4}}
    result = sim(tmp_path, anchors=FLAT, agents=HIGH | below, faults=[{"at": 5, "for": 1, "kill": "r1"}])
    for name in ("r1", "r2"):
        assert result.errors(name, since=12).max() < 1 and result.poses(name)[-1, 16] < 0.5


def test_the_antenna_is_not_the_body(sim, tmp_path):
    each = {name: {"antenna": [0.8, -0.5, 0.6]} for name in ("r1", "r2", "r3")}
    result = sim(tmp_path, duration=40, score={"from": 20}, noise={"range": 0.1}, agents={"each": each})
    assert result.metrics["position_rmse"] < 0.13 and result.metrics["inside_95"] > 0.85


def test_utm_coordinates_give_the_same_accuracy(sim, tmp_path):
    shift = np.array([691_000.0, 5_335_000.0, 500.0])
    far = {"anchors": {name: (shift + place).tolist() for name, place in ANCHORS.items()}}
    far["agents"] = {"area": (shift + np.array([[-10, -10, 1], [10, 10, 9]])).tolist()}
    assert sim(tmp_path / "far", **far).metrics["position_rmse"] == pytest.approx(
        sim(tmp_path / "near").metrics["position_rmse"], rel=0.03
    )


ONE_PLACE = {"behaviour": "stand", "area": [[-15, -15, 0], [-15, -15, 0]]}


@pytest.mark.parametrize("method", ["dpf", "ekf", "published", "range_only"])
@pytest.mark.parametrize(
    "changes",
    [
        {"agents": ONE_PLACE, "noise": {"range": 0}},
        {"agents": ONE_PLACE | {"start_known_to": {"position": 0, "attitude": 0}}, "noise": {"gyro": 0, "velocity": 0}},
        {"agents": {"start_known_to": None}, "faults": [{"range_outliers": "all", "share": 1, "up_to": 8000}]},
        {"agents": {"start_known_to": None}, "radio": {"reach": 0}},
        {"agents": {"start_known_to": None}, "anchors": {"a1": [0, 0, 0]}},
        {"agents": {"start_known_to": {"position": 1e5}}, "noise": {"range": 0.001}, "filter": {"particles": 50}},
    ],
    ids=["ranges of zero", "no uncertainty", "all outliers", "deaf", "one anchor", "huge prior"],
)
def test_nothing_becomes_non_finite(tmp_path, changes, method):
    result = support.sim(
        tmp_path, **changes | {"duration": 10, "filter": changes.get("filter", {}) | {"method": method}}
    )
    assert np.isfinite(result.poses("r1")).all() and len(result.poses("r1")) == 50
    assert np.linalg.eigvalsh(result.comparison("r1").covariance).min() > 0


def test_an_hour_without_ranges(sim, tmp_path):
    slow = {"filter": {"rate": 1, "particles": 1000}, "rates": {"gyro": 2, "cmd_vel": 2, "range": 1}}
    result = sim(tmp_path, duration=3630, agents={"count": 1}, faults=[{"at": 10, "for": 3600, "shadow": "r1"}], **slow)
    assert np.isfinite(result.poses("r1")).all()
    assert result.statuses("r1", since=3609)[:2] == ["dead_reckoning", "lost"]
    assert result.errors("r1", since=3609)[0] > 20 and np.median(result.errors("r1", since=3613)) < 1.5
