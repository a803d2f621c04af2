"""`covey smooth`, `covey tune`, and `covey sweep` on a recording."""

import csv
import shutil
import sys

import numpy as np
import pytest
from ruamel.yaml import YAML
from typer.testing import CliRunner

import covey as package
from covey.cli.app import app
from covey.experiments.evaluation.scoring.poses import read_poses
from covey.experiments.evaluation.smoothing.dataset import read_recorded
from covey.experiments.evaluation.smoothing.folder import scores, smooth
from covey.experiments.evaluation.smoothing.tuning import Tuning
from covey.fusion.smoothing import windows
from tests.support import ROOT, covey, merged

NOISE = {"range": 0.1, "velocity": 0.02, "gyro": 0.03}
HALL = {
    "motion": "planar",
    "duration": 50,
    "noise": NOISE,
    "anchors": {"a1": [0, 0, 2], "a2": [20, 0, 2], "a3": [20, 15, 2], "a4": [0, 15, 2], "a5": [10, -3, 2]},
    "agents": {"count": 2, "area": [[2, 2, 0], [18, 13, 0]], "confined": True},
    "rates": {"cmd_vel": 10},
    "filter": {"particles": 500},
}
UNKIND = {
    "errors": {"blocked": 0.2, "slip": 0.1, "range_scale": 0.02, "speed_scale": 0.1, "gyro_bias": [0, 0, 0.01]},
    "radio": {"delay_spread": 0.05},
    "agents": {"each": {"r1": {"antenna": [0.4, 0.2, 0.3]}}},
    "faults": [{"at": 20, "for": 3, "kill": "r2"}, {"at": 10, "for": 20, "range_outliers": "all"}],
}
# With no starts the frame is fitted to the truth. Stated starts would leave an error that no hindsight can remove.
MAPPING = {
    "duration": 25,
    "anchors": {},
    "agents": {"start_known_to": None},
    "mapping": {"submap": 5},
    "landmarks": {"count": 12, "sight": 12},
}


def simulated(folder, **changes):
    return package.simulate(merged(HALL, changes), out=folder, plots=False).folder


def errors(folder):
    recorded = read_recorded(folder)
    return [scores(folder, recorded, poses, 0)[None] for poses in (recorded.online, smooth(recorded).poses)]


@pytest.fixture
def command(monkeypatch):
    monkeypatch.setattr("covey.cli.commands.runs.interrupt_on_signals", lambda: None)
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.fixture(scope="module")
def hall(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("hall") / "result")


@pytest.mark.parametrize(
    "changes",
    [
        UNKIND,
        {"motion": "free", "anchors": HALL["anchors"] | {"a5": [10, 7, 12]}, "duration": 25},
        {"filter": {"motion_model": "constant_velocity"}, "duration": 25},
        MAPPING,
    ],
    ids=["unkind", "free", "no odometry", "mapping"],
)
def test_hindsight_beats_the_filter_and_is_honest(changes, tmp_path):
    online, smoothed = errors(simulated(tmp_path, **changes))
    assert smoothed["position_rmse"] < 0.8 * online["position_rmse"]
    assert smoothed["inside_95"] > 0.8


def test_a_long_run_is_smoothed_in_windows_nearly_as_well(hall, monkeypatch):
    whole = errors(hall)[1]
    monkeypatch.setattr(windows, "MAX_POSE_UNKNOWNS", 200)
    assert len(windows.plan_windows(read_recorded(hall).data)) > 2
    assert errors(hall)[1]["position_rmse"] < 1.25 * whole["position_rmse"]


def test_the_files_are_like_the_poses_and_owe_nothing_to_the_truth(hall, tmp_path, command):
    seen, blind = (shutil.copytree(hall, tmp_path / name) for name in ("seen", "blind"))
    shutil.rmtree(blind / "truth")
    with_truth, without = command("smooth", seen), command("smooth", blind)
    assert with_truth.exit_code == without.exit_code == 0
    assert "online RMS error" in with_truth.stdout and "error" not in without.stdout
    for file in ("r1.csv", "r2.tum"):
        online, smoothed = ((seen / part / file).read_text().splitlines() for part in ("poses", "smoothed"))
        assert (blind / "smoothed" / file).read_text().splitlines() == smoothed != online
        assert [line[:8] for line in smoothed] == [line[:8] for line in online]
    numbers, words = read_poses(seen / "smoothed" / "r1.csv")
    assert np.isfinite(numbers).all() and set(words[:, 0]) == {"tracking"}

    package.simulate(merged(HALL, {"duration": 1}), out=seen, overwrite=True, plots=False)
    assert not (seen / "smoothed").exists()


def test_poses_that_the_filter_never_settled_stay_wide(hall, tmp_path):
    poses = shutil.copytree(hall, tmp_path / "copy") / "poses" / "r1.csv"
    poses.write_text(poses.read_text().replace("tracking", "ambiguous"))
    recorded = read_recorded(tmp_path / "copy")
    first, second = smooth(recorded).poses
    assert "tracking" not in first.statuses and "tracking" in second.statuses
    assert (first.numbers[:, 11] > recorded.online[0].numbers[:, 11]).all()


def test_a_mirror_image_is_not_passed_off_as_certain(tmp_path):
    changes = {"motion": "free", "duration": 10, "agents": {"start_known_to": None, "area": [[2, 2, -3], [18, 13, -2]]}}
    recorded = read_recorded(simulated(tmp_path, **changes))
    poses = smooth(recorded).poses
    assert scores(tmp_path, recorded, poses, 5)[None]["inside_95"] > 0.9
    assert all(own.statuses[-1] == "ambiguous" for own in poses)


def test_a_released_result_is_smoothed(tmp_path, command):
    folder = shutil.copytree(ROOT / "tests/compatibility/format_1/result", tmp_path / "old")
    assert command("smooth", folder).exit_code == 0
    assert sorted(path.name for path in folder.glob("smoothed/*")) == sorted(
        path.name for path in folder.glob("poses/*")
    )


def test_what_is_damaged_or_missing_is_named(hall, tmp_path, command):
    folder = shutil.copytree(hall, tmp_path / "copy")
    cut = folder / "recording" / "r1.1.mcap"
    cut.write_bytes(cut.read_bytes()[: cut.stat().st_size // 2])
    (folder / "recording" / "r2.1.mcap").unlink()
    said = command("smooth", folder).stdout
    assert "r1.1.mcap is cut short" in said and "for want of a recording: r2" in said

    (folder / "poses" / "r1.csv").write_text("t,x\n1,two\n")
    assert "r1.csv: is damaged" in command("smooth", folder).stderr
    shutil.rmtree(folder / "recording")
    for path, cause in ((folder, "holds no recordings"), (tmp_path, "holds no result"), (tmp_path / "x", "not exist")):
        done = command("smooth", path)
        assert done.exit_code == 2 and cause in done.stderr


@pytest.mark.parametrize("factor", [0.2, 5])
def test_the_noise_is_recovered_when_the_stated_one_is_far_off(factor, tmp_path):
    told = {key: factor * value for key, value in NOISE.items()}
    folder = simulated(tmp_path, duration=80, filter={"noise": told}, errors={"range_offset": 0.3})
    recorded = read_recorded(folder)
    tuning = Tuning(recorded)
    assert tuning.noise()["range"] == pytest.approx(NOISE["range"], rel=0.1)
    assert all(1 / 1.6 < tuning.noise()[key] / NOISE[key] < 1.6 for key in NOISE)
    line = next(line for line in tuning.lines(recorded.noise) if line.startswith("# ranges:"))
    assert float(line.split()[-2]) == pytest.approx(0.3, abs=0.05)


@pytest.fixture
def log(tmp_path):
    """A tag that stands among three anchors, and has no odometry."""
    folder, random = tmp_path / "log", np.random.default_rng(1)
    anchors = {"a": (0, 0), "b": (9, 0), "c": (4, 8)}
    folder.mkdir()
    (folder / "covey.yaml").write_text("motion: planar\nnoise: {gyro: 0.07}\nfilter: {particles: 200}\n")
    (folder / "anchors.csv").write_text("id,x,y,z\n" + "".join(f"{n},{x},{y},0\n" for n, (x, y) in anchors.items()))
    (folder / "truth.csv").write_text("t,id,x,y,z\n0,tag,4,3,0\n20,tag,4,3,0\n")
    rows = (
        f"{t / 5},tag,{n},{np.hypot(x - 4, y - 3) + random.normal(0, 0.05)}\n"
        for t in range(100)
        for n, (x, y) in anchors.items()
    )
    (folder / "ranges.csv").write_text("t,id,peer,range\n" + "".join(rows))
    return folder


def test_what_tune_prints_can_be_pasted_and_needs_no_gtsam(log, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "gtsam", None)
    done = command("tune", log)
    assert YAML(typ="safe").load(done.stdout) == {"noise": {"range": pytest.approx(0.05, rel=0.2), "gyro": 0.07}}
    (log / "covey.yaml").write_text("motion: planar\n" + done.stdout)
    assert package.replay(log).passed
    assert "covey[slam]" in command("smooth", log).stderr


def test_a_recording_is_swept_and_a_changed_one_is_not_resumed(log, tmp_path):
    words = "sweep", log, "--seeds", "1", "--vary", "noise.range=0.05,0.5", "--jobs", "1", "--out", tmp_path / "out"
    assert covey(*words).returncode == 0
    rows = list(csv.DictReader((tmp_path / "out" / "results.csv").open()))
    alone = package.replay(log, {"noise.range": 0.5}).metrics["position_rmse"]
    assert float(rows[0]["position_rmse"]) != float(rows[1]["position_rmse"]) == pytest.approx(alone)
    with (log / "ranges.csv").open("a") as file:
        file.write("10,tag,a,5.1\n")
    assert "other settings, seeds or files" in covey(*words).stderr
