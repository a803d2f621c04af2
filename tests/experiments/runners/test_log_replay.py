import csv
import math
import runpy
import shutil
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from covey.experiments.runners.replay.inputs import open_replay
from covey.files.errors import InputError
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


def rewrite(path, column, change, heading=None):
    header, *rows = csv.reader(path.read_text().splitlines())
    index = header.index(column)
    header[index] = heading or column
    for row in rows:
        row[index] = str(change(float(row[index])))
    path.write_text("".join(f"{','.join(row)}\n" for row in (header, *rows)))


def test_a_log_saved_by_a_spreadsheet_gives_the_very_same_poses(log, tmp_path):
    plain, start = replay(log, tmp_path / "a", "duration=10"), datetime(2024, 3, 1, 10, 0, 0, 123000, UTC)
    for name in ("ranges", "gyro", "truth"):
        rewrite(log / f"{name}.csv", "t", lambda t: (start + timedelta(seconds=t)).isoformat())
    rewrite(log / "cmd_vel.csv", "t", lambda t: round(1000 * (start.timestamp() + t)), "t (ms)")
    rewrite(log / "ranges.csv", "range", lambda metres: round(1000 * metres, 1), "range (mm)")
    for path in list(log.glob("*.csv")):
        header, *rows = (";".join(row[::-1]).replace(".", ",") for row in csv.reader(path.read_text().splitlines()))
        path.unlink()
        lines = ["Hall 2, Süd", "", header.upper(), *np.random.default_rng(1).permutation(rows), ";;"]
        path.with_name(path.name.upper()).write_bytes("\r\n".join(lines).encode("utf-16"))
    saved = replay(log, tmp_path / "b", "duration=10")
    assert not saved.report["notes"] and saved.metrics["position_rmse"] == pytest.approx(
        plain.metrics["position_rmse"], 1e-3
    )
    assert np.array_equal(saved.poses("r1")[:, 1:], plain.poses("r1")[:, 1:])


TIMED = "ranges cmd_vel gyro truth"


@pytest.mark.parametrize(
    ("files", "column", "change", "message"),
    [
        ("ranges", "range", lambda m: 1000 * m, "head the column 'range (mm)'"),
        ("ranges", "range", lambda m: 100 * m, "head the column 'range (cm)'"),
        ("anchors", "x", lambda m: 1000 * m, "check the units of both files"),
        (TIMED, "t", lambda s: 1000 * s, "head the column 't (ms)'"),
        ("gyro", "t", lambda s: 1000 * s, "gyro.csv: a robot's rows are 100 s apart"),
        (TIMED, "t", lambda s: (1.7e9 + s) * 1e9, "looks like Unix time in ns"),
        (TIMED, "t", lambda s: 45352 + s / 86400, "a spreadsheet's dates"),
        ("gyro", "t", lambda s: s + 3600, "gyro.csv: its times run from 3600 to 3630, but those of ranges.csv"),
        ("truth", "t", lambda s: s + 3600, "truth.csv: its times run from 3600"),
        ("gyro", "wz", math.degrees, "if that is deg/s"),
        ("cmd_vel", "vx", lambda speed: 1000 * speed, "if that is mm/s"),
        ("cmd_vel", "wz", lambda _: "", "300 rows have no wz"),
        ("truth", "qw", lambda _: "", "attitude is not scored"),
    ],
)
def test_what_looks_like_another_unit_or_clock_is_refused_or_noted(log, files, column, change, message):
    for name in files.split():
        rewrite(log / f"{name}.csv", column, change)
    try:
        said = " ".join(open_replay(log).plan.notes)
    except InputError as error:
        said = str(error)
    assert message in said


def test_a_stated_unit_is_believed_and_a_misnamed_file_is_noted(log):
    for name in TIMED.split():
        rewrite(log / f"{name}.csv", "t", lambda s: 1000 * s, "t (s)")
    (log / "gyro.csv").rename(log / "gyro.csv.txt")
    plan = open_replay(log).plan
    assert plan.duration == 30_000 and plan.notes == [
        "gyro.csv.txt was not read; if it is meant as gyro.csv, call it that"
    ]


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
        ("gyro.csv", "1.7e9,r1,0", "gyro.csv:602: its time of 1700000000 s is far from the others"),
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
    [("logs/tiers", 0.13), ("logs/plaza1", 0.35), ("logs/labyrinth", 0.07)],
)
def test_real_recordings(data, tmp_path, folder, rmse):
    metrics = replay(data / folder, tmp_path, "score.from=30").metrics
    assert metrics["position_rmse"] < rmse and metrics["inside_95"] > 0.8
