import json
import os
import subprocess
import tty

import pytest

from covey.sensors.devices.linktrack import LinkTrack
from covey.sensors.samples import Ranges
from tests.support import COVEY, Result, covey, scenario_file


def test_a_result_is_complete_and_is_never_overwritten_unasked(tmp_path):
    scenario, out = scenario_file(tmp_path, duration=4, expect={"position_rmse": "< 5"}), tmp_path / "out"
    done = covey("sim", scenario, "--out", out)
    assert done.returncode == 0 and "passed" in done.stdout and "position error" in done.stdout
    header, first, *_ = (out / "poses" / "r1.csv").read_text().splitlines()
    assert header.startswith("t,x,y,z,qx,qy,qz,qw,vx,vy,vz,cxx,cxy,cxz,cyy,cyz,czz,")
    assert (out / "poses" / "r1.tum").read_text().splitlines()[0].split() == first.split(",")[:8]
    assert Result(out).report["format"] == 1 and covey("check", out / "scenario.yaml").returncode == 0

    (out / "notes.txt").write_text("mine")
    refused = covey("sim", scenario, "--out", out)
    assert refused.returncode == 2 and "--overwrite" in refused.stderr
    failed = covey("sim", scenario, "--out", out, "--overwrite", "--set", "expect.position_rmse=< 0.001")
    assert failed.returncode == 1 and "FAILED position_rmse" in failed.stdout and (out / "notes.txt").exists()
    assert covey("replay", out, "--out", out, "--overwrite").returncode == 2
    assert covey("sim", scenario, "--out", tmp_path, "--overwrite").returncode == 2 and scenario.exists()


@pytest.mark.parametrize("command", ["run", "sim", "check"])
def test_a_bad_scenario_exits_2_before_anything_starts(tmp_path, command):
    (tmp_path / "bad.yaml").write_text("seed: 1\nnetwork: {latncy: 20 ms}\n")
    done = covey(command, "bad.yaml", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "covey: bad.yaml:2: network.latncy: unknown key; did you mean 'latency'?\n"
    assert [path.name for path in tmp_path.iterdir()] == ["bad.yaml"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "dmeo"], "'demo'"),
        (["run", "demo", "--speed", "0"], "out of range"),
        (["run", "demo", "--port", "8000"], "add --view"),
        (["view", ".", "--port", "70000"], "out of range"),
        (["replay", "nowhere"], "does not exist"),
        (["decode", "xsense", "f"], "did you mean 'xsens'"),
        (["decode", "xsens", "nowhere"], "cannot be read"),
    ],
)
def test_bad_arguments(tmp_path, arguments, message):
    done = covey(*arguments, cwd=tmp_path)
    assert done.returncode == 2 and message in done.stderr and done.stderr.count("\n") == 1


def test_without_viser_the_page_names_its_extra_and_no_run_starts(tmp_path, monkeypatch):
    (tmp_path / "viser.py").write_text("raise ImportError(name='viser')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    done = covey("run", "demo", "--view", cwd=tmp_path)
    assert done.returncode == 2 and "covey[view]" in done.stderr and done.stderr.count("\n") == 1
    assert not (tmp_path / "results").exists()


def test_decode_reads_hex_text_and_raw_bytes_alike(captures, tmp_path):
    capture = captures / "linktrack_nodeframe3_peer.hex"
    (tmp_path / "raw").write_bytes(bytes.fromhex(capture.read_text()))
    printed = covey("decode", "linktrack", capture).stdout
    assert [(line["type"], line["peer"], line["range"]) for line in map(json.loads, printed.splitlines())] == [
        ("range", "0", distance) for distance in (0.657, 0.641, 0.647)
    ]
    assert covey("decode", "linktrack", tmp_path / "raw").stdout == printed


def test_decode_follows_a_serial_port_until_it_goes():
    far, near = os.openpty()
    tty.setraw(near)
    command = [*COVEY, "decode", "linktrack", os.ttyname(near)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert "reading" in process.stderr.readline()
        os.write(far, LinkTrack().encode(Ranges(1.0, ["7"], [3.5])))
        assert json.loads(process.stdout.readline())["range"] == 3.5
        os.close(far)
        os.close(near)
        assert process.wait(60) == 0 and "has gone" in process.stderr.read()
