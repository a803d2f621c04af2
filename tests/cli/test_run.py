"""`covey run`, with real processes, sockets and ptys."""

import contextlib
import json
import os
import signal
import subprocess

import msgpack
import psutil
import pytest
import zmq
from mcap.reader import make_reader

from covey.runtime.life import RecordedLife
from tests.support import COVEY, Result, alive, covey, scenario_file, wait_until

NAMES = ("a1", "a2", "a3", "a4", "r1", "r2", "r3")


@contextlib.contextmanager
def launched(folder, *options, stderr=subprocess.PIPE, **changes):
    folder.mkdir(exist_ok=True)
    command = [*COVEY, "run", scenario_file(folder, **changes), "--out", folder / "out", *options]
    environment = os.environ | {"TMPDIR": str(folder), "TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, text=True, env=environment) as process:
        try:
            yield process, Result(folder / "out")
        finally:
            process.kill()


def logged(result, name, event):
    path = result.folder / "logs" / f"{name}.log"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [entry for entry in map(json.loads, lines) if entry["event"] == event]


def recorded_steps(result, name):
    return len(list(RecordedLife(result.folder / "recording" / f"{name}.1.mcap").steps()))


def under_way(process, result):
    """Returns the supervisor's children."""
    wait_until(lambda: logged(result, "r3", "status") and recorded_steps(result, "r3") > 10)
    return psutil.Process(process.pid).children(recursive=True)


def test_a_troubled_run_recovers_and_replays_byte_for_byte(tmp_path):
    trouble = {
        "duration": 30,
        "network": {"loss": 0.3, "latency": 0.1, "duplicate": 0.1, "corrupt": 0.02, "reach": 40},
        "agents": {"each": {"r1": {"start": [0, 0, 5], "heading": 0, "waypoints": [[6, 2, 6]]}}},
        "faults": [
            {"at": 2, "for": 4, "partition": [["r1", "a1"]]},
            {"at": 7, "for": 2, "kill": "r2"},
            {"at": 10, "for": 4, "pause": "r3"},
            {"at": 12, "for": 4, "range_outliers": "r1"},
            {"at": 15, "clock_reset": "a2"},
        ],
    }
    with launched(tmp_path, "--speed", "2", **trouble) as (process, result):
        assert process.wait(200) == 0, process.stderr.read()
    assert len({logged(result, name, "started")[0]["pid"] for name in NAMES}) == 7
    assert result.metrics["restarts"] == 1 and 0.3 < result.metrics["messages_lost"] < 0.5
    assert all(result.errors(name, since=25).mean() < 0.6 for name in ("r1", "r2", "r3"))
    assert result.truth("r1")[-1, 1:4] == pytest.approx([6, 2, 6], abs=0.8)
    assert not [t for t in result.poses("r3")[:, 0] if 11 < t < 13]

    heard = RecordedLife(result.folder / "recording" / "r1.1.mcap")
    assert any(getattr(event, "link", None) == "r2" for _, step in list(heard.steps())[-25:] for event in step)
    for path in (result.folder / "recording").iterdir():
        with path.open("rb") as file:
            assert list(make_reader(file).iter_messages())

    assert covey("replay", result.folder, "--out", tmp_path / "again").returncode == 0
    before, after = result.files("poses"), Result(tmp_path / "again").files("poses")
    assert all(before[f"{name}.csv"] == after[f"{name}.csv"] for name in ("r1", "r3"))
    ran, replayed = (set(files["r2.csv"].splitlines()) for files in (before, after))
    assert replayed <= ran and len(ran - replayed) <= 1  # the step during which it was killed


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)])
def test_nothing_is_left_when_the_supervisor_goes(tmp_path, sent, status):
    with launched(tmp_path, duration=600, faults=[{"at": 1, "pause": "r1"}]) as (process, result):
        children = under_way(process, result)
        wait_until(lambda: psutil.STATUS_STOPPED in [child.status() for child in children])
        steps = recorded_steps(result, "r3")
        process.send_signal(sent)
        assert process.wait(60) == status and len(children) == 8
        wait_until(lambda: not any(map(alive, children)), timeout=30)
    assert {path.name for path in tmp_path.iterdir()} == {"scenario.yaml", "out"}
    assert recorded_steps(result, "r3") >= steps
    for name in NAMES:
        with (result.folder / "recording" / f"{name}.1.mcap").open("rb") as file:
            assert make_reader(file).get_summary().statistics.message_count == recorded_steps(result, name)
    assert status != 130 or result.report["outcome"] == "interrupted"
    assert covey("replay", result.folder, "--out", tmp_path / "again").returncode == 0


@pytest.mark.parametrize(("name", "called"), [("r2", "r2"), ("_world", "the world")])
def test_a_process_that_dies_is_named_and_the_run_exits_3(tmp_path, name, called):
    with launched(tmp_path, duration=600) as (process, result):
        children = under_way(process, result)
        os.kill(logged(result, name, "started")[0]["pid"], signal.SIGSEGV)
        assert process.wait(60) == 3 and f"{called} crashed: killed by SIGSEGV" in process.stderr.read()
    assert not any(map(alive, children)) and result.report["outcome"] == "broke"


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs Linux, to limit another process's files")
def test_an_exception_in_a_node_is_named_with_its_cause(tmp_path):
    with launched(tmp_path, duration=600) as (process, result):
        under_way(process, result)
        psutil.Process(logged(result, "r2", "started")[0]["pid"]).rlimit(psutil.RLIMIT_FSIZE, (20_000, 20_000))
        assert process.wait(60) == 3
        errors = process.stderr.read()
    assert "r2 crashed: OSError: [Errno 27] File too large" in errors and "Traceback" not in errors
    assert "Traceback" in logged(result, "r2", "crashed")[0]["exception"]


def test_rubbish_on_the_local_socket_is_counted(tmp_path):
    with (
        launched(tmp_path, duration=600) as (process, result),
        zmq.Context() as context,
        context.socket(zmq.XPUB) as ours,
    ):
        under_way(process, result)
        ours.connect(logged(result, "r1", "started")[0]["local_in"])
        assert ours.poll(60_000) and ours.recv() == b"\x01"
        for data in (b"\xc1", bytes(100_000), msgpack.packb({"type": "cmd_vel", "v": [float("nan"), 0, 0]})):
            ours.send(data)
        wait_until(lambda: any(entry.get("samples_malformed") == 3 for entry in logged(result, "r1", "counters")))
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert result.errors("r1", since=5).mean() < 0.6


def test_two_runs_at_once_and_the_live_table(tmp_path):
    far, near = os.openpty()
    with (
        launched(tmp_path / "one", duration=5, stderr=near) as (one, first),
        launched(tmp_path / "two", duration=5, seed=2) as (two, second),
    ):
        os.close(near)
        screen = b""
        with contextlib.suppress(OSError):
            while data := os.read(far, 65536):
                screen += data
        os.close(far)
        assert one.wait(60) == two.wait(60) == 0
        assert "\x1b" not in two.stderr.read()
    assert b"hears" in screen and b"tracking" in screen
    assert first.metrics["messages_refused"] == second.metrics["messages_refused"] == 0
    assert first.counters("r1")["messages_taken"] > 40
