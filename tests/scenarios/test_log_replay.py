import csv
import math
import runpy
import shutil

import numpy as np
import pytest

from covey.files.errors import InputError
from covey.scenarios.replay.inputs import open_replay
from tests.support import ROOT, replay

EXAMPLE = ROOT / "examples" / "log"


@pytest.fixture
def log(tmp_path):
    return shutil.copytree(EXAMPLE, tmp_path / "log")


def append(path, *lines):
    path.write_text(path.read_text() + "".join(f"{line}\n" for line in lines))


def test_the_example_is_what_the_simulator_makes(tmp_path):
    runpy.run_path(ROOT / "examples" / "make_log.py")["write_log"](tmp_path)
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {p.name: p.read_text() for p in EXAMPLE.iterdir()}


@pytest.mark.parametrize(
    ("missing", "rmse"), [(None, 0.12), ("gyro.csv", 0.12), ("start.csv", 0.12), ("cmd_vel.csv", 0.3)]
)
def test_optional_files(log, tmp_path, missing, rmse):
    if missing:
        (log / missing).unlink()
    assert replay(log, tmp_path / "out").metrics["position_rmse"] < rmse


def test_truth_is_for_scoring_alone(log, tmp_path):
    with_truth = replay(log, tmp_path / "a")
    (log / "truth.csv").unlink()
    without = replay(log, tmp_path / "b")
    assert without.files("poses") == with_truth.files("poses")
    assert "position_rmse" not in without.metrics and not without.report["expectations"][0]["passed"]


def test_poses_keep_the_logs_own_time_and_replay_again(log, tmp_path):
    for name in ("ranges", "cmd_vel", "gyro", "truth"):
        header, *rows = csv.reader((log / f"{name}.csv").read_text().splitlines())
        lines = [",".join([str(float(t) + 1.7e9), *rest]) for t, *rest in reversed(rows)]
        (log / f"{name}.csv").write_text("\n".join([",".join(header), *lines]))
    result = replay(log, tmp_path / "a", "faults=[{at: 10, for: 5, kill: r1}]", record=True)
    assert result.poses("r1")[[0, 49], 0] == pytest.approx([1.7e9 + 0.2, 1.7e9 + 15.2], abs=1e-5)
    assert result.errors("r1", since=1.7e9 + 22).max() < 0.3
    assert replay(result.folder, tmp_path / "b").files("poses") == result.files("poses")
    assert replay(result.folder, tmp_path / "c", "seed=2").errors("r2", since=1.7e9 + 5).max() < 0.3


def test_bad_rows_are_reported_and_the_rest_is_used(log, tmp_path):
    append(log / "ranges.csv", "5,r1,r1,1", "5,r1,ghost,1", "5,r1,a1,nan", "5,r1,a1,-4500", "29.9,r1")
    result = replay(log, tmp_path / "out")
    notes = " ".join(result.report["notes"])
    assert "skipped 2 rows" in notes and "to itself" in notes and "'ghost'" in notes
    assert result.metrics["samples_refused"] == 5 and result.metrics["position_rmse"] < 0.12


def test_bearings_fix_a_robot_that_one_anchors_ranges_cannot(tmp_path):
    (tmp_path / "anchors.csv").write_text("id,x,y,z\na1,5,5,0\n")
    (tmp_path / "start.csv").write_text(
        "id,x,y,z,qx,qy,qz,qw,sigma_position,sigma_attitude\nr1,0.7,-0.7,0,0,0,0,1,1,0.01\n"
    )
    (tmp_path / "cmd_vel.csv").write_text("t,id,vx\n0,r1,0\n")
    (tmp_path / "covey.yaml").write_text("motion: planar")
    (tmp_path / "ranges.csv").write_text("t,id,peer,range,sigma,bearing\n")
    append(tmp_path / "ranges.csv", *(f"{t / 5},r1,a1,{math.hypot(5, 5)},0.05,{math.pi / 4}" for t in range(30)))
    assert np.linalg.norm(replay(tmp_path, tmp_path / "out").poses("r1")[-1, 1:3]) < 0.1


@pytest.mark.parametrize(
    ("name", "line", "message"),
    [
        ("anchors.csv", "a1,0,0,0", "anchors.csv:5: 'a1' stands twice"),
        ("anchors.csv", "a9,0,,0", "anchors.csv:5: this row is not complete"),
        ("start.csv", "r3,0,0,0,0,0,0,0,1,1", "start.csv:4: qx, qy, qz, qw is not a unit quaternion"),
        ("gyro.csv", "1,../up,0", "'../up' cannot be an id"),
        ("gyro.csv", "1.7e9,r1,0", "give all times in seconds, on one clock"),
        ("covey.yaml", "agents: {count: 3}", "covey.yaml:5: agents: unknown key"),
        ("covey.yaml", "faults: [{kill: r3}]", "covey.yaml:5: faults.0.kill: 'r3' is no node"),
        ("covey.yaml", "faults: [{carry: r1}]", "covey.yaml:5: faults.0.carry: cannot be done to recorded data"),
    ],
)
def test_bad_logs(log, name, line, message):
    append(log / name, line)
    with pytest.raises(InputError) as raised:
        open_replay(log)
    assert message in str(raised.value)


@pytest.mark.parametrize(
    ("folder", "rmse"),
    [("logs/tiers", 0.13), ("logs/plaza1", 0.35), ("logs/labyrinth", 0.07), ("MRCLAM_Dataset6", 0.2)],
)
def test_real_recordings(data, tmp_path, folder, rmse):
    metrics = replay(data / folder, tmp_path, "score.from=30").metrics
    assert metrics["position_rmse"] < rmse and metrics["inside_95"] > 0.8
