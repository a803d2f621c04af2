"""Graphs as other tools write them: stiff, in TORO's records, or with landmarks."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.merge_cases import drive
from covey.cli.merge import merge_files
from covey.fusion.graph import solver
from covey.fusion.graph.gauss_newton import Optimum
from covey.fusion.graph.poses import from_rows, inverse
from covey.recording.g2o import format_g2o, read_g2o


@pytest.fixture
def merged(tmp_path, monkeypatch):
    """Merge a graph's text, with no picture, and return the report and the merged graph's path."""
    monkeypatch.setattr("covey.cli.merge.draw", lambda path, _: path.touch())

    def merge(text):
        (tmp_path / "in.g2o").write_text(text)
        assert merge_files([tmp_path / "in.g2o"], None, tmp_path / "out", True, False) == 0
        return json.loads((tmp_path / "out" / "report.json").read_text()), tmp_path / "out" / "merged.g2o"

    return merge


def test_a_stiff_graph_reaches_its_optimum_or_says_that_it_did_not(tmp_path, merged, monkeypatch, capsys):
    edges = drive(tmp_path / "a.g2o", 1, 3, 200, [(name, name + 100) for name in range(0, 100, 10)]).edges
    # Some steps are known to a micrometre along one slanted line.
    stiff = (2500 + 0.64e12, 0.48e12, 0, 2500 + 0.36e12, 0, 250_000)
    text = format_g2o(3, [], [one._replace(information=stiff) if at % 9 == 4 else one for at, one in enumerate(edges)])
    report, _ = merged(text)
    assert report["converged"] and report["metrics"]["chi_squared"] < 2 * report["metrics"]["degrees_of_freedom"]

    monkeypatch.setattr(solver, "gauss_newton", lambda _, poses, __: Optimum(poses, poses[:0], np.inf, np.inf))
    assert not merged(text)[0]["converged"] and "NOT CONVERGED" in capsys.readouterr().out


def test_toros_records_and_those_that_measure_nothing(tmp_path, merged):
    (path := tmp_path / "a.graph").write_text(
        "VERTEX2 0 1 2 3\nEDGE2 0 1 1 0 0.5 11 12 22 33 13 23\n".replace("11", "99")
    )
    file = read_g2o(path)
    assert file.vertices[0].pose == (1, 2, 3) and file.edges[0].information == (99, 12, 13, 22, 23, 33)

    unit = " ".join(map(str, np.eye(6)[np.triu_indices(6)]))
    report, out = merged(f"PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1\nEDGE3 0 1 1 2 3 0.1 0.2 0.3 {unit}\nEQUIV 1 0\n")
    turn = Rotation.from_euler("z", 0.3) * Rotation.from_euler("y", 0.2) * Rotation.from_euler("x", 0.1)
    assert read_g2o(out).vertices[1].pose == pytest.approx([1, 2, 3, *turn.as_quat()], abs=1e-6)
    assert len(report["notes"]) == 1 and "left out (1 EQUIV)" in report["notes"][0]


@pytest.mark.parametrize("size", [3, 6])
def test_landmarks_pull_a_drifting_track_back(tmp_path, merged, size):
    random, axes = np.random.default_rng(1), 2 if size == 3 else 3
    whole = drive(tmp_path / "a.g2o", 1, size, 120, [])
    truth, places = whole.optimum, whole.optimum[::10, :3, 3] + random.normal(0, 2, (12, 3)) * (1, 1, size == 6)
    loose = tuple(np.diag(np.full(size, 400.0))[np.triu_indices(size)].tolist())
    drifting = [
        one._replace(pose=np.add(one.pose, np.eye(len(one.pose))[2] * 0.03).tolist(), information=loose)
        for one in whole.edges
    ]
    mount = from_rows(np.array([[0.3, 0, 1, 0, 0, 0.6, 0.8]]))[0] if size == 6 else np.eye(4)
    lines, information = ["PARAMS_SE3OFFSET 7 0.3 0 1 0 0 0.6 0.8"], np.eye(axes)[np.triu_indices(axes)] * 1e4
    for pose, frame in enumerate(inverse(truth @ mount)):
        for landmark in np.linalg.norm(places - truth[pose, :3, 3], axis=1).argsort()[:3]:
            seen = (frame[:3, :3] @ places[landmark] + frame[:3, 3])[:axes]
            record = (
                f"EDGE_SE2_XY {pose} {1000 + landmark}"
                if size == 3
                else f"EDGE_SE3_TRACKXYZ {pose} {1000 + landmark} 7"
            )
            lines.append(" ".join([record, *map(str, [*seen, *information])]))

    report, out = merged(format_g2o(size, [], drifting) + "\n".join(lines))
    found = [line.split()[2:] for line in out.read_text().splitlines() if line.startswith(("VERTEX_XY", "VERTEX_TR"))]
    assert report["converged"] and np.array(found, float) == pytest.approx(places[:, :axes], abs=0.3)
    assert merged(out.read_text())[0]["metrics"]["chi_squared"] == pytest.approx(report["metrics"]["chi_squared"])
