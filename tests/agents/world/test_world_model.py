import json
import math

import numpy as np
import pytest

from tests.support import Result, covey, replay, scenario_file, sim

BAD = {"loss": 0.3, "burst": 4, "latency": 0.05, "jitter": 0.03, "duplicate": 0.1}
FLOOR = {"motion": "planar", "agents": {"count": 5}, "filter": {"particles": 500}}
TROUBLE = {
    "duration": 24,
    "network": BAD,
    "landmarks": {"count": 12, "sight": 10, "until": 12},
    "faults": [{"at": 4, "for": 10, "partition": [["r1", "a1"]]}, {"at": 6, "for": 2, "kill": "r2"}],
}


def assert_one_world(result):
    worlds = [result.world(name) for name in ("r1", "r2", "r3")]
    assert worlds[0]["landmarks"] == worlds[1]["landmarks"] == worlds[2]["landmarks"] != {}
    assert result.metrics["time_to_agree"] <= 10 and result.metrics["observations_missing"] == 0
    assert result.metrics["landmark_rmse"] < 0.4 and result.metrics["records_refused"] == 0


def test_all_agree_after_loss_a_partition_and_a_restart_and_a_replay_is_exact(tmp_path):
    result = sim(tmp_path / "sim", record=True, targets={}, **TROUBLE)
    assert_one_world(result)
    again = replay(result.folder, tmp_path / "again")
    assert again.files("world") == result.files("world")
    for name in ("landmark_rmse", "target_rmse"):
        assert again.metrics[name] == pytest.approx(result.metrics[name], abs=1e-5)
    assert_one_world(replay(result.folder, tmp_path / "afresh", "network.loss=0.1"))


def test_real_processes_agree_too(tmp_path):
    done = covey("run", scenario_file(tmp_path, **TROUBLE), "--out", tmp_path / "run", "--speed", 2)
    assert done.returncode == 0 and "identical on every agent" in done.stdout
    result = Result(tmp_path / "run")
    assert_one_world(result)
    assert replay(result.folder, tmp_path / "again").files("world") == result.files("world")


def test_the_metrics_notice_worlds_that_differ(tmp_path):
    metrics = sim(tmp_path, landmarks={"until": 8}, duration=15, faults=[{"at": 4, "partition": [["r1"]]}]).metrics
    assert metrics["worlds_agree"] == 0 and metrics["observations_missing"] > 0 and "time_to_agree" not in metrics


def searched(world):
    return {(row, column) for row, first, last in world["cells"]["searched"] for column in range(first, last + 1)}


def test_landmarks_poses_and_cells_cross_many_hops(tmp_path):
    line = {f"r{n + 1}": {"start": [10 * n, 40, 0]} for n in range(6)}
    agents = {"count": 6, "behaviour": "stand", "each": line, "area": [[0, 36, 0], [50, 44, 2]]}
    changes = {"agents": agents, "network": BAD | {"reach": 12}, "landmarks": {"sight": 8, "until": 8}}
    result = sim(tmp_path / "whole", **FLOOR | changes)
    assert result.metrics["time_to_agree"] <= 10 and result.metrics["observations_missing"] == 0
    near, far = result.world("r1"), result.world("r6")
    assert near["robots"]["r6"]["position"] == pytest.approx([50, 40, 0], abs=1) and 0 < near["robots"]["r6"]["age"] < 8

    # The robots search to the end, so a cell that is new in the last seconds is still on its way.
    half_way = sim(tmp_path / "half", **FLOOR | changes | {"duration": 10})
    known_to_any = set().union(*(searched(half_way.world(name)) for name in line))
    assert {(40, column) for column in range(-7, 57)} <= known_to_any <= searched(near) & searched(far)


@pytest.mark.parametrize("at", [0, 15])
def test_a_liar_is_flagged_and_the_map_stays_right(tmp_path, at):
    result = sim(tmp_path, **FLOOR, duration=30, landmarks={}, faults=[{"at": at, "lie": "r2", "offset": [3, 0, 0]}])
    assert all(at < result.world(f"r{n}")["flagged"]["r2"] < at + 10 for n in range(1, 6))
    metrics = result.metrics
    assert metrics["false_flags"] == 0 and metrics["liars_flagged"] == 1
    assert metrics["landmark_rmse"] < min(metrics["landmark_rmse_best_robot"], metrics["landmark_rmse_plain_sum"] / 2)


def test_a_mended_sensor_is_trusted_again(tmp_path):
    lie = {"at": 8, "for": 10, "lie": "r2", "offset": [0, 3, 0]}
    world = sim(tmp_path, **FLOOR, duration=30, landmarks={}, faults=[lie]).world("r1")
    (interval,) = world["flags_lifted"]
    assert not world["flagged"] and interval["source"] == "r2" and 8 < interval["from"] < 18 < interval["until"]


def test_a_target_that_only_one_robot_sees_is_denied_and_true_ones_are_tracked(tmp_path):
    result = sim(tmp_path, **FLOOR, targets={"count": 2, "sight": 25}, faults=[{"lie": "r2", "phantom": [0, 0, 1]}])
    targets = result.world("r1")["targets"]
    assert targets["phantom"]["standing"] == "denied" and len(targets["phantom"]["denied_by"]) == 4
    assert all(targets[name]["standing"] == "seen" and targets[name]["last_seen"] > 18 for name in ("t1", "t2"))
    assert result.metrics["target_rmse"] < 0.4


def test_wrong_names_flag_nobody_and_spoil_nothing(tmp_path):
    metrics = sim(tmp_path, **FLOOR, duration=40, landmarks={"confused": 0.1}).metrics
    assert metrics["false_flags"] == 0 and metrics["landmark_rmse"] < 0.15 < metrics["landmark_rmse_plain_sum"]


def test_a_logs_unknown_peer_with_a_bearing_is_a_landmark(tmp_path):
    log, draws = tmp_path / "log", np.random.default_rng(1)
    log.mkdir()
    rows = [f"{t},r1,door,{5 + draws.normal(0, 0.05)},{math.atan2(4, 3)}" for t in np.arange(4, 10, 0.5)]
    (log / "ranges.csv").write_text("\n".join(["t,id,peer,range,bearing", *rows, "5,r1,nobody,3,"]))
    (log / "cmd_vel.csv").write_text("t,id,vx\n0,r1,0\n15,r1,0")
    (log / "start.csv").write_text("id,x,y,z,qx,qy,qz,qw,sigma_position,sigma_attitude\nr1,1,1,0,0,0,0,1,0.01,0.01")
    (log / "landmarks.csv").write_text("id,x,y,z\ndoor,4,5,0")
    result = replay(log, tmp_path / "out", "motion=planar")
    assert result.world("r1")["landmarks"]["door"]["sources"] == {"r1": 12} and result.metrics["landmark_rmse"] < 0.1
    assert "'nobody'" in json.dumps(result.report["notes"])
