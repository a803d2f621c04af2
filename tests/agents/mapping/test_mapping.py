import math

import psutil
import pytest

from covey.agents.mapping import submap_store
from tests.support import COVEY, Result, covey, replay, scenario_file, sim, wait_until

APART = {
    "duration": 30,
    "motion": "planar",
    "anchors": {},
    "agents": {"count": 3, "start_known_to": None},
    "landmarks": {"count": 15, "sight": 10},
    "mapping": {"submap": 6},
    "noise": {"sighting": 0.1},
}
BAD = {"loss": 0.3, "burst": 4, "latency": 0.05, "jitter": 0.03, "duplicate": 0.1}


def frames(result, name):
    return list(
        dict.fromkeys(line.rpartition(",")[2] for line in result.files("poses")[f"{name}.csv"].decode().split()[1:])
    )


def assert_one_map(result):
    metrics = result.metrics
    assert metrics["frames"] == 1 and metrics["maps_differ"] == 0 and metrics["merges_failed"] == 0
    assert metrics["landmarks_mapped"] >= 10 and metrics["landmark_rmse"] < 0.1


@pytest.mark.parametrize("motion", ["planar", "free"])
def test_robots_with_no_common_frame_end_with_one_map_and_poses_on_it(tmp_path, motion):
    result = sim(tmp_path, **APART | {"motion": motion})
    assert_one_map(result)
    own, common = frames(result, "r3")
    assert own.startswith("r3/") and [common] == frames(result, "r1") == [result.world("r3")["frame"]]
    apart = math.dist(result.poses("r1")[-1, 1:4], result.poses("r3")[-1, 1:4])
    assert apart == pytest.approx(math.dist(result.truth("r1")[-1, 1:4], result.truth("r3")[-1, 1:4]), abs=0.5)
    assert result.metrics["position_rmse"] < 0.3 and result.world("r3")["robots"]["r2"]["frame"] == common


def test_loss_a_partition_a_restart_and_wrong_names_change_little_and_a_replay_is_exact(tmp_path):
    faults = [{"at": 5, "for": 20, "partition": [["r1"]]}, {"at": 14, "for": 3, "kill": "r2"}]
    changes = {"duration": 46, "network": BAD, "faults": faults, "landmarks": APART["landmarks"] | {"confused": 0.2}}
    result = sim(tmp_path / "sim", record=True, **APART | changes)
    assert_one_map(result)
    again = replay(result.folder, tmp_path / "again")
    assert again.files("world") == result.files("world") and again.files("poses") == result.files("poses")
    assert_one_map(replay(result.folder, tmp_path / "afresh", "mapping.submap=9"))


def test_groups_that_have_not_met_keep_their_frames_and_say_so(tmp_path):
    starts = {"r1": [5, 5, 0], "r2": [8, 5, 0], "r3": [195, 5, 0]}
    each = {name: {"start": start} for name, start in starts.items()}
    agents = {"area": [[0, 0, 0], [200, 10, 2]], "each": each, "start_known_to": None, "speed": 0.3}
    landmarks = {"count": 100, "sight": 10, "confused": 0.3}
    done = covey(
        "sim", scenario_file(tmp_path, **APART | {"agents": agents, "landmarks": landmarks}), "--out", tmp_path / "out"
    )
    assert "2 groups that nothing ties together: r1, r2 in r1/" in done.stdout
    assert sorted(Result(tmp_path / "out").world("r1")["mapping"]["frames"].values()) == [["r1", "r2"], ["r3"]]


def test_sightings_of_each_other_alone_tie_robots_together(tmp_path):
    result = sim(tmp_path, **{key: value for key, value in APART.items() if key != "landmarks"})
    assert result.metrics["frames"] == 1 and result.metrics["position_rmse"] < 0.5


@pytest.mark.parametrize(
    "placed",
    [
        {"anchors": {"a1": [-15, -15, 2], "a2": [15, -15, 2], "a3": [0, 15, 2]}},
        {"agents": {"start_known_to": {"position": 0.05, "attitude": 0.005}}},
    ],
)
def test_anchors_or_stated_starts_put_the_map_in_the_common_frame(tmp_path, placed):
    result = sim(tmp_path, **APART | placed)
    assert frames(result, "r2") == ["world"] and result.metrics["landmarks_mapped"] >= 10
    assert result.metrics["landmark_rmse"] < 0.2 and result.metrics["position_rmse"] < 0.4


def test_real_processes_merge_aside_survive_their_worker_and_replay_exactly(tmp_path):
    out = tmp_path / "run"
    launcher = psutil.Popen(
        [*COVEY, "run", scenario_file(tmp_path, **APART | {"duration": 39}), "--out", out, "--speed", "2"]
    )

    def workers():
        return [child for node in launcher.children() for child in node.children()]

    wait_until(workers)[0].kill()
    family = wait_until(lambda: len(found := workers()) == 3 and found)
    assert launcher.wait(120) == 0 and not psutil.wait_procs(family, 30)[1]
    result = Result(out)
    assert result.metrics["merges_failed"] == 1 and result.metrics["frames"] == 1 and result.metrics["maps_differ"] == 0
    again = replay(out, tmp_path / "again")
    assert again.files("world") == result.files("world") and again.files("poses") == result.files("poses")


def test_without_the_extra_one_line_names_it(tmp_path, monkeypatch):
    (tmp_path / "gtsam.py").write_text("raise ModuleNotFoundError(name='gtsam')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    done = covey("sim", "rendezvous", cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "covey[slam]" in done.stderr


def test_mrclam_with_its_landmarks_and_starts_withheld(data, tmp_path, monkeypatch):
    monkeypatch.setattr(submap_store, "SECONDS_PER_SUBMAP", 60)  # the last merge does not depend on those before it
    result = replay(data / "MRCLAM_Dataset6", tmp_path, "mapping={}", "duration=200", "landmarks.confused=0.1")
    assert_one_map(result)
    assert result.metrics["landmarks_mapped"] == 15 and result.metrics["submap_bytes_most"] < 20_000 * 200 / 890
