"""However a command is cut off from its terminal or told to end, its work is kept and its status is true."""

import contextlib
import os
import signal
import subprocess

import pytest

from covey.sensors.devices.linktrack import LinkTrack
from covey.sensors.samples import Ranges
from tests.support import COVEY, Result, covey, scenario_file, wait_until

TINY = {"agents": {"count": 1}, "filter": {"particles": 100}}
BEHAVIOURS = """
import pathlib, time

def tell():
    pathlib.Path(BEGUN).touch()

class Stand:
    def step(self, robot):
        tell()

class Spin:
    def step(self, robot):
        if robot.t > 1:
            tell()
            while True: pass

class Sleep(Stand):
    def step(self, robot): ...

    def report(self):
        tell()
        time.sleep(9999)

class Fail:
    def step(self, robot):
        raise KeyError("oops")
"""


def with_behaviour(folder, name, **changes):
    (folder / "own.py").write_text(BEHAVIOURS.replace("BEGUN", repr(str(folder / "begun"))))
    agents = {"count": 2, "each": {"r2": {"behaviour": f"own.py:{name}"}}}
    return scenario_file(folder, **TINY | {"agents": agents} | changes)


@contextlib.contextmanager
def under_way(folder, *arguments, before=()):
    command = [*before, *COVEY, *arguments, "--out", folder / "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_until(lambda: (folder / "begun").exists() or process.poll() is not None)
            yield process
        finally:
            process.kill()


def unread(*arguments):
    """Run a command whose output and errors go to a pipe that nobody reads."""
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing) as pipe:  # noqa: PTH123
        return subprocess.run([*COVEY, *arguments], stdout=pipe, stderr=pipe, timeout=300).returncode


@pytest.mark.parametrize(
    ("command", "file"), [("run", "report.html"), ("sweep", "summary.csv"), ("hunt", "minimal.yaml")]
)
def test_a_closed_pipe_changes_neither_the_result_nor_the_status(tmp_path, command, file):
    scenario = scenario_file(tmp_path, duration=1, expect={"restarts": "> 0"}, **TINY)
    assert unread(command, scenario, "--out", tmp_path / "out") == 1 and (tmp_path / "out" / file).is_file()


def test_streams_that_are_closed_or_full(tmp_path):
    assert unread("check", "nowhere") == 2
    scenario = scenario_file(tmp_path, duration=1, expect={"restarts": "> 0"}, **TINY)
    closed = subprocess.run(["sh", "-c", '"$@" >&- 2>&-', "sh", *COVEY, "sim", scenario, "--out", tmp_path / "out"])
    assert closed.returncode == 1 and Result(tmp_path / "out").report["outcome"] == "done"
    full = subprocess.run(["sh", "-c", '"$@" >/dev/full', "sh", *COVEY, "--version"], capture_output=True, text=True)
    assert full.returncode == 3 and full.stderr == "covey: standard output: No space left on device\n"


def test_decode_ends_when_its_reader_does():
    reading, writing = os.pipe()
    os.close(reading)
    command = [*COVEY, "decode", "linktrack", "/dev/stdin"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=writing, bufsize=0) as process:
        os.close(writing)
        process.stdin.write(LinkTrack().encode(Ranges(1.0, ["7"], [3.5])))
        assert process.wait(60) == 0


@pytest.mark.parametrize(("command", "file"), [("run", "report.json"), ("sweep", "summary.csv")])
def test_sighup_is_as_ctrl_c(tmp_path, command, file):
    scenario = with_behaviour(tmp_path, "Stand", duration=9000)
    with under_way(tmp_path, command, scenario, before=["env", "--default-signal=HUP"]) as process:
        process.send_signal(signal.SIGHUP)
        assert process.wait(60) == 130 and (tmp_path / "out" / file).is_file()


def test_under_nohup_a_run_goes_on(tmp_path):
    with under_way(tmp_path, "sim", with_behaviour(tmp_path, "Stand", duration=100), before=["nohup"]) as process:
        process.send_signal(signal.SIGHUP)
        assert process.wait(120) == 0


@pytest.mark.parametrize(("name", "sent", "line"), [("Spin", signal.SIGINT, 15), ("Sleep", signal.SIGTERM, 22)])
def test_a_simulation_whose_behaviour_hangs_can_be_ended(tmp_path, name, sent, line):
    with under_way(tmp_path, "sim", with_behaviour(tmp_path, name)) as process:
        process.send_signal(sent)
        _, errors = process.communicate(timeout=60)
    report, said = Result(tmp_path / "out").report, f"r2 hung: its step did not end (in own.py, line {line})"
    assert process.returncode == 130 and said in errors and "Traceback" not in errors
    assert report["outcome"] == "interrupted" and said in report["notes"] and "own.py" in report["traceback"]
    assert all(node["lives"] == 1 for node in report["nodes"].values())


def test_a_failed_behaviours_traceback_is_kept(tmp_path):
    done = covey("sim", with_behaviour(tmp_path, "Fail", duration=2), "--out", tmp_path / "out")
    assert done.returncode == 3 and "report.json, under nodes.r2.behaviour.traceback" in done.stderr
    assert 'raise KeyError("oops")' in Result(tmp_path / "out").report["nodes"]["r2"]["behaviour"]["traceback"]
