"""`covey rehearse`, with real processes, sockets and ptys."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess

import numpy as np
import psutil
import pytest

from covey.deploy.fleet import load_fleet
from covey.experiments.runners.emulation import restarts
from covey.experiments.runners.rehearsal.rehearsed_swarm import plan_rehearsal
from covey.files.errors import InputError
from covey.viewer.result import open_result
from tests.deploy.fleets import Running, write_fleet
from tests.support import COVEY, ROOT, Result, alive, covey, replay, wait_until

ROVER = {
    "imu": {"protocol": "xsens", "port": "/dev/ttyUSB0"},
    "radio": {"protocol": "linktrack", "port": "/dev/ttyUSB1"},
}


def two_rovers(folder, **keys):
    return write_fleet(folder, agents={"ada": ROVER, "bob": ROVER}, noise={"range": 0.1}, **keys)


@contextlib.contextmanager
def rehearsing(fleet, *options):
    command = [*COVEY, "rehearse", fleet, "--out", fleet.parent / "out", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process, Result(fleet.parent / "out")
        finally:
            process.kill()


def logged(result, name, event, **values):
    path = result.folder / "logs" / f"{name}.log"
    lines = [
        json.loads(line) for line in (path.read_text().split("\n")[:-1] if path.exists() else []) if line[0] == "{"
    ]
    return [line for line in lines if line["event"] == event and values.items() <= line.items()]


def test_a_rehearsal_finds_its_poses_and_its_recordings_replay(tmp_path):
    rover = {
        "address": "r1.example:7400",
        "imu": {"protocol": "vectornav", "port": "/dev/ttyUSB0", "mounting": ["180 deg", 0, "90 deg"]},
        "radio": {"protocol": "dwm1001", "port": "/dev/ttyACM0"},
        "start": [6, 4, 0.2],
        "heading": 1,
    }
    fleet = write_fleet(tmp_path, agents={"rover": rover}, noise={"range": 0.1})
    fleet.write_text(re.sub(r"(a3:\n) +address: .*\n", r"\1", fleet.read_text()))  # a radio with no computer
    done = covey("rehearse", fleet, "--duration", 7, "--out", tmp_path / "out")
    assert done.returncode == 0 and "1 of 1 agents were tracking" in done.stdout, done.stderr
    assert {path.stem for path in (tmp_path / "out" / "logs").iterdir()} == {"a1", "a2", "rover"}
    again = replay(tmp_path / "out" / "recordings", tmp_path / "again")
    assert again.errors("rover")[-5:].max() < 0.5 and again.metrics["attitude_rmse"] < 0.4


def test_faults_act_by_the_fleets_names_and_the_result_replays(tmp_path):
    faults = [
        {"at": 2, "for": 2, "kill": "ada"},
        {"at": 2, "for": 3, "pause": "bob"},
        {"at": 5, "for": 1, "unplug": "ada", "device": "imu"},
        {"at": 6, "for": 4, "partition": [["bob"]]},
        {"at": 7, "carry": "bob", "by": [0, 0, 0], "turn": 1.5},
        {"at": 11, "kill": "bob"},
    ]
    fleet = two_rovers(tmp_path, keys="keys", faults=faults, expect={"restarts": "== 1"})
    done = covey("rehearse", fleet, "--duration", 12, "--set", "network.loss=0.2", "--out", tmp_path / "out")
    assert done.returncode == 0 and re.search(r"bob +killed", done.stdout), done.stdout + done.stderr
    result = Result(tmp_path / "out")
    assert result.report["command"] == "rehearse" and result.report["expectations"][0]["passed"]
    assert (result.folder / "report.html").exists() and (result.folder / "keys" / "ada.secret").exists()

    for name, first, last in (("ada", 2.5, 4), ("bob", 2.5, 4.5)):
        assert not [t for t in result.poses(name)[:, 0] if first < t < last]
    assert result.errors("ada", since=10).mean() < 0.5
    turns = abs((result.truth("bob")[1:, 4:] * result.truth("bob")[:-1, 4:]).sum(axis=1))
    assert 2 * np.arccos(turns.min()) == pytest.approx(1.5, abs=0.1)
    opened = open_result(result.folder)
    assert opened.agents == ["ada", "bob"]
    heard = {round(entry["t"]): entry["heard"] for entry in opened.history["bob"]}
    assert any(heard.values()) and not heard[9] and 0.1 < result.metrics["messages_lost"] < 0.6

    again = replay(result.folder, tmp_path / "again")
    for name in ("ada", "bob"):
        ran, replayed = (set(one.files("poses")[f"{name}.csv"].splitlines()) for one in (result, again))
        assert len(ran) > 20 and len(ran ^ replayed) <= 2  # the steps during which it was killed
    assert replay(result.folder, tmp_path / "afresh", "noise.range=0.2").errors("ada", since=10).mean() < 0.5


def test_a_node_that_is_stopped_killed_or_frozen_is_started_again(tmp_path):
    sent = {"ada": signal.SIGTERM, "bob": signal.SIGKILL, "a1": signal.SIGSTOP}
    with rehearsing(two_rovers(tmp_path), "--duration", "600") as (process, result):
        wait_until(lambda: all(logged(result, name, "status", status="tracking") for name in ("ada", "bob")), 300)
        for name, number in sent.items():
            os.kill(logged(result, name, "started")[0]["pid"], number)
        wait_until(lambda: all(len(logged(result, name, "started")) == 2 for name in sent))
        wait_until(lambda: len(logged(result, "a1", "peer heard", pid=logged(result, "a1", "started")[1]["pid"])) == 4)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    wait_until(lambda: not any(map(alive, children)), 30)
    notes = "\n".join(result.report["notes"])
    assert "ada was stopped" in notes and "bob ended (killed by SIGKILL)" in notes and "a1 was killed after" in notes
    assert result.metrics["restarts"] == 3 and len(logged(result, "ada", "stopped")) == 2


def test_a_node_that_raises_is_started_again_and_the_rehearsal_exits_3(tmp_path):
    with rehearsing(two_rovers(tmp_path), "--duration", "9") as (process, result), socket.socket() as squatter:
        first = wait_until(lambda: logged(result, "a1", "started"), 300)[0]
        os.kill(first["pid"], signal.SIGKILL)
        wait_until(lambda: not psutil.pid_exists(first["pid"]))
        squatter.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        squatter.bind(("127.0.0.1", int(first["bus"].rpartition(":")[2])))
        squatter.listen()
        wait_until(lambda: logged(result, "a1", "crashed"))
        squatter.close()
        assert process.wait(60) == 3 and "a1 crashed: CannotBind" in process.stderr.read()
    assert result.report["duration"] == 9 and len(logged(result, "a1", "started")) == 2


def test_the_restart_policy_is_that_of_the_service():
    unit = (ROOT / "deploy" / "templates" / "node.service").read_text()
    assert f"RestartSec={restarts.RESTART_DELAY:g}\n" in unit and f"WatchdogSec={restarts.WATCHDOG:g}\n" in unit


def test_a_node_that_is_started_by_hand_is_scored(tmp_path):
    fleet = two_rovers(tmp_path, faults=[{"network": {"loss": 0.1}, "to": "bob"}])
    with rehearsing(fleet, "--by-hand", "ada") as (process, result):
        wait_until(lambda: logged(result, "bob", "started"), 300)
        with Running(result.folder / "fleet.yaml", "ada"):
            wait_until(lambda: logged(result, "bob", "peer heard", peer="ada"))
            wait_until(lambda: "2 of 2 agents tracking" in process.stderr.readline())
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
    assert not logged(result, "ada", "started") and result.errors("ada")[-3:].max() < 0.5
    assert replay(result.folder, tmp_path / "again").errors("ada")[-1] < 0.5


def test_overwrite_replaces_only_an_earlier_rehearsal(tmp_path):
    deaf = {"imu": ROVER["imu"]}
    fleet, out = write_fleet(tmp_path, agents={"ada": ROVER, "bob": deaf}), tmp_path / "out"
    fleet.write_text(re.sub(r"\n +radio: \{id: 5\}", "", fleet.read_text()))
    assert load_fleet(fleet).member("bob").radio is None
    rehearse = ("rehearse", fleet, "--duration", 3, "--out", out)  # on a busy machine a start takes over a second
    done = covey(*rehearse)
    assert done.returncode == 1 and "note: bob was" in done.stdout  # with no radio, it cannot find itself
    assert "add --overwrite" in covey(*rehearse).stderr
    (out / "recordings" / "notes.txt").write_text("mine")
    assert covey(*rehearse, "--overwrite").returncode == 1 and (out / "recordings" / "notes.txt").exists()
    assert [path.name for path in (out / "recordings").glob("ada.*")] == ["ada.1.1.mcap"]

    refused = covey("rehearse", out / "fleet.yaml", "--out", out, "--overwrite")
    assert refused.returncode == 2 and "holds the input" in refused.stderr
    (out / "fleet.yaml").write_text(fleet.read_text())  # now it is the user's own
    assert covey(*rehearse, "--overwrite").returncode == 2 and (out / "recordings").exists()


@pytest.mark.parametrize(
    ("lines", "external", "said"),
    [
        ("faults:\n- {kill: adda}", [], "faults.0.kill: 'adda' is no node"),
        ("faults:\n- {kil: ada}", [], "faults.0.kil: unknown key"),
        ("network:\n  loss: 3", [], "network.loss: should be less than or equal to 1"),
        ("expect:\n  restart: '== 0'", [], "expect.restart: is no metric"),
        ("faults:\n- {lie: ada, offset: [1, 0, 0]}", [], "plays no landmarks"),
        ("faults:\n- {clock_reset: ada}", [], "hide their clocks"),
        ("faults:\n- {unplug: ada, device: lidar}", [], "ada has no lidar"),
        ("faults:\n- {obstacle: [[0, 0], [1, 0], [1, 1]]}", [], "needs a map"),
        ("faults:\n- {kill: ada}", ["ada"], "cannot act on ada"),
        ("faults:\n- {partition: [[bob]]}", ["ada"], "cannot act on ada"),
        ("faults:\n- {network: {loss: 1}, from: bob}", ["ada"], "cannot act on ada"),
        ("\nnetwork: {loss: 0.1}", ["ada"], "cannot act on ada"),
    ],
)
def test_what_cannot_be_rehearsed_is_refused_at_its_line(tmp_path, lines, external, said):
    fleet = two_rovers(tmp_path)
    fleet.write_text(f"{lines}\n{fleet.read_text()}")
    with pytest.raises(InputError, match=rf"fleet.yaml\W+(line )?2\b.*{re.escape(said)}"):
        plan_rehearsal(load_fleet(fleet), external, 10, 1)


def test_check_gives_the_verdict_of_a_rehearsal(tmp_path):
    fleet = two_rovers(tmp_path, faults=[{"kill": "ada"}])
    assert covey("check", fleet).returncode == 0
    refused = covey("check", fleet, "--set", "faults.0.kill=r1")
    assert refused.returncode == 2 and "'r1' is no node" in refused.stderr


def test_a_codec_that_cannot_encode_cannot_be_rehearsed(tmp_path):
    codec = "from covey import LineCodec\nclass Imu(LineCodec):\n role, baud = 'imu', 9600\n def parse(self, line): ..."
    (tmp_path / "own.py").write_text(codec)
    fleet = write_fleet(tmp_path, agents={"r1": {"imu": {"protocol": "own.py:Imu", "port": "imu"}}})
    done = covey("rehearse", fleet, "--out", tmp_path / "out")
    assert done.returncode == 2 and "give it the method encode" in done.stderr and not (tmp_path / "out").exists()
