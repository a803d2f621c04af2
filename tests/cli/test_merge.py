import json
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.merge_cases import cut, drive
from covey.experiments.evaluation.merging.folder import check_destination
from covey.experiments.evaluation.merging.outcome import robot_names
from covey.files.errors import InputError
from covey.recording.g2o import read_g2o
from tests.support import covey

BIG = 2**64 - 10


def report(folder):
    return json.loads((folder / "report.json").read_text())


def test_a_merge_writes_its_folder_and_never_overwrites_unasked(tmp_path):
    whole = drive(tmp_path / "all.g2o", 1, 6, 200, [(name, name + 100) for name in range(0, 100, 5)])
    case, out = cut(whole, tmp_path, 1, 0.5, robots=3), tmp_path / "out"
    done = covey("merge", *case.arguments, "--out", out, "--covariances")
    assert done.returncode == 0 and "merged 3 of 3 robots" in done.stdout and "joining maps" in done.stderr
    assert case.score(out) == (pytest.approx(0, abs=1e-3), 0, 0)
    assert {edge[:4] for edge in read_g2o(out / "rejected.g2o").edges} == {edge[:4] for edge in case.false}
    tracks = np.vstack([np.loadtxt(out / "poses" / f"r{robot}.tum") for robot in (1, 2, 3)])
    assert np.allclose(tracks[:, 1:4], case.optimum[:, :3, 3], atol=1e-3)
    assert np.loadtxt(out / "covariances.csv", delimiter=",", skiprows=1).shape == (200, 22)
    assert (out / "merge.png").read_bytes().startswith(b"\x89PNG")
    assert all(part in (out / "report.html").read_text() for part in ("merged 3 of 3 robots", "data:image/png"))
    assert report(out)["format"] == 1 and report(out)["metrics"]["links_rejected"] == len(case.false)

    first = (out / "merged.g2o").read_bytes()
    refused = covey("merge", case.robots[0], "--out", out)
    assert refused.returncode == 2 and "--overwrite" in refused.stderr and (out / "merged.g2o").read_bytes() == first
    (out / "mine.txt").touch()
    assert covey("merge", *case.arguments, "--out", out, "--overwrite").returncode == 0
    assert (out / "merged.g2o").read_bytes() == first
    assert (out / "mine.txt").exists() and not (out / "covariances.csv").exists()


def test_the_fixed_pose_stays_and_an_untied_robot_is_named(tmp_path):
    text = f"VERTEX_SE2 {BIG} 0 0 0\nVERTEX_SE2 {BIG + 1} 5 5 0\nFIX {BIG + 1}\n"
    (tmp_path / "$\\a$ 車.g2o").write_text(f"{text}EDGE_SE2 {BIG + 1} {BIG} -1 0 0 4 0 0 25 0 100\n", "utf-16")
    (tmp_path / "_far.g2o").write_text("VERTEX_SE2 3 1 2 0\n")
    done = covey("merge", "$\\a$ 車.g2o", "_far.g2o", "--covariances", cwd=tmp_path)
    (out,) = (tmp_path / "results").iterdir()
    assert done.returncode == 0 and "nothing ties _far to $\\a$ 車" in done.stdout and "Warning" not in done.stderr
    poses = {name: vertex.pose for name, vertex in read_g2o(out / "merged.g2o").vertices.items()}
    assert poses == {BIG: pytest.approx((4, 5, 0)), BIG + 1: pytest.approx((5, 5, 0))}
    assert report(out)["untied"] == ["_far"] and read_g2o(out / "untied.g2o").vertices[3].pose == (1, 2, 0)
    header, row, _ = (line.split(",") for line in (out / "covariances.csv").read_text().splitlines())
    assert header == ["id", "x_x", "x_y", "x_rz", "y_y", "y_rz", "rz_rz"] and row[0] == str(BIG)
    assert list(map(float, row[1:])) == pytest.approx([0.25, 0, 0, 0.04, 0, 0.01], abs=1e-8)


def test_bad_input_exits_2_and_leaves_nothing(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.g2o").write_text("# a robot\nVERTEX_SE2 1 0 0 0\n")
    done = covey("merge", "a.g2o", "b.g2o", "--out", "out", cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.startswith("covey: b.g2o:2: id 1 is used by a.g2o:2 too; ")
    assert not done.stdout and not (tmp_path / "out").exists()


def test_a_missing_gtsam_names_the_extra():
    script = "import sys; sys.modules['gtsam'] = None; from covey.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", script, "merge", "a.g2o"], capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "covey[slam]" in done.stderr


def test_help_loads_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "covey", "--help"], capture_output=True, text=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "merge" in done.stdout and "typer" in loaded and not loaded & {"gtsam", "matplotlib", "numpy"}


def test_overwrite_spares_other_folders_and_the_inputs(tmp_path):
    (tmp_path / "rejected.g2o").touch()
    with pytest.raises(InputError, match="holds no result"):
        check_destination(tmp_path, True, [])
    (tmp_path / "poses").mkdir()
    with pytest.raises(InputError, match="is an input"):
        check_destination(tmp_path, True, [tmp_path / "rejected.g2o"])


def test_robots_get_distinct_names(tmp_path):
    paths = [tmp_path / path for path in ("a/map.g2o", "b/Map.g2o", "b/map.txt", "c.g2o")]
    assert robot_names(paths) == ["a-map", "b-Map", "b-map-2", "c"]


def test_door_slams_files_merge_as_they_are(data, tmp_path):
    done = covey("merge", *sorted((data / "pose_graphs" / "doorslam_argos_spoiled").iterdir()), "--out", tmp_path)
    assert done.returncode == 0 and not report(tmp_path)["untied"] and not report(tmp_path)["ambiguous"]
    # The robots drive on level ground, so the false links are those that tilt.
    for name, tilted in (("merged.g2o", False), ("rejected.g2o", True)):
        assert {np.hypot(*edge.pose[3:5]) > 0.1 for edge in read_g2o(tmp_path / name).edges} == {tilted}
