"""The exports, read back with the stock readers."""

import json
import shutil
import time
from collections import defaultdict

import numpy as np
import pytest
from mcap.reader import make_reader
from mcap_protobuf.decoder import DecoderFactory
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

import covey
from covey.cli.app import app
from covey.sensors.samples import Scan
from covey.viewer.export import foxglove
from tests.support import ROOT


def export(folder, form):
    return CliRunner().invoke(app, ["export", str(folder), "--to", form])


def read_back(folder):
    """Return the offset of its times, and each topic's messages."""
    assert export(folder, "mcap").exit_code == 0
    topics = defaultdict(list)
    with (folder / "export.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True, decoder_factories=[DecoderFactory()])
        assert reader.get_summary().chunk_indexes
        for schema, channel, record, message in reader.iter_decoded_messages():
            assert schema.name.startswith("foxglove.")
            topics[channel.topic].append((record.log_time, message))
        return int(next(reader.iter_metadata()).metadata["time_offset"]), topics


def numbers(pose):
    return [getattr(pose.position, axis) for axis in "xyz"] + [getattr(pose.orientation, axis) for axis in "xyzw"]


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_the_mcap_has_the_poses_of_the_csv_with_their_ellipsoids_ranges_and_map(copy):
    offset, topics = read_back(copy)
    assert abs(offset - time.time()) < 86_400
    for name, poses in covey.load(copy).poses.items():
        columns = [poses[column].tolist() for column in ("x", "y", "z", "qx", "qy", "qz", "qw")]
        assert [numbers(one.pose) for _, one in topics[f"/{name}/pose"]] == np.transpose(columns).tolist()
        stamps = [one.timestamp.ToNanoseconds() for _, one in topics[f"/{name}/pose"]]
        assert (
            stamps == [at for at, _ in topics[f"/{name}/pose"]] == [offset * 10**9 + round(1e9 * t) for t in poses["t"]]
        )

    sphere = topics[f"/{name}/ellipsoid"][-1][1].entities[0].spheres[0]
    root = Rotation.from_quat(numbers(sphere.pose)[3:]).as_matrix() * [sphere.size.x, sphere.size.y, sphere.size.z] / 2
    claimed = [poses[-1][f"c{axes}"] for axes in ("xx", "xy", "xz", "yy", "yz", "zz")]
    assert (root @ root.T)[np.triu_indices(3)] / 7.8147 == pytest.approx(claimed, rel=1e-3)

    anchors = json.loads((copy / "site.json").read_text())["anchors"]
    to_a1 = next(one for one in topics["/r2/ranges"][-1][1].entities if one.id == "a1")
    near, far = ([point.x, point.y, point.z] for point in to_a1.lines[0].points)
    assert np.linalg.norm(np.subtract(far, near)) == pytest.approx(float(to_a1.metadata[0].value))
    assert far == pytest.approx(anchors["a1"], abs=3)
    assert [one.message for _, one in topics["/faults"]][-2:] == ["kill r3", "end of kill r3"]
    landmarks = json.loads((copy / "world" / "r1.json").read_text())["landmarks"]
    assert landmarks and {one.id for one in topics["/landmarks"][-1][1].entities} >= landmarks.keys()


def test_a_log_keeps_its_dates_and_its_diagnoses(tmp_path):
    (log := tmp_path / "log").mkdir()
    (log / "cmd_vel.csv").write_text("t,id,vx\n1700000000.25,r1,1\n1700000001.25,r1,1\n")
    (log / "height.csv").write_text("t,id,height\n")
    result = covey.replay(log, {"filter.particles": 300}, out=tmp_path / "out", plots=False, record=False)
    offset, topics = read_back(tmp_path / "out")
    assert offset == 0 and [at / 10**9 for at, _ in topics["/r1/pose"]] == result.poses["r1"]["t"].tolist()
    assert [one.name for _, one in topics["/diagnoses"]] == ["unused_input"]
    assert "holds no recordings" in export(tmp_path / "out", "csv").output


def test_scans_and_cells_keep_their_places():
    turn = foxglove.scan(0, "r1", Scan(0, 1.0, -0.5, np.uint16([1000, 0, 3000]).tobytes()))
    assert (turn.start_angle, turn.end_angle, list(turn.ranges)) == (0, 1, [3, np.inf, 1])
    grid = foxglove.grid(
        0, {"frame": "world", "cells": {"size": 0.5, "searched": [[-1, 2, 3]], "blocked": [[0, 3, 3]]}}
    )
    assert (numbers(grid.pose)[:2], grid.column_count, list(grid.data)) == ([1, -0.5], 2, [0, 0, 50, 100])


def test_the_log_folder_replays_as_the_run_went_and_a_changed_one_is_kept(tmp_path):
    keys = {"duration": 6, "filter.particles": 300, "score.from": 0}
    first = covey.replay(ROOT / "examples" / "log", keys, out=tmp_path, plots=False)
    assert export(tmp_path, "csv").exit_code == export(tmp_path, "csv").exit_code == 0
    again = covey.replay(tmp_path / "export")
    assert not again.notes and again.metrics["position_rmse"] == pytest.approx(first.metrics["position_rmse"], rel=1e-3)
    assert again.poses["r1"]["x"] == pytest.approx(first.poses["r1"]["x"], abs=1e-4)

    (tmp_path / "export" / "covey.yaml").write_text("seed: 7\n")
    refused = export(tmp_path, "csv")
    assert refused.exit_code == 2 and "were changed since" in refused.output
