"""A user's own codec, and devices in scenarios."""

import asyncio
import json
import math
import os
import re
import shutil
import signal
import subprocess

import pytest

from covey.cli.decode import print_samples
from covey.experiments.sweep.job_bundle import pack, unpack
from covey.files.errors import InputError
from covey.runtime.life import RecordedLife
from covey.scenarios.loading.scenario import load_scenario
from covey.sensors.samples import Gyro, Ranges
from tests.sensors.bench import playing, reading, until
from tests.support import COVEY, ROOT, Result, covey, replay, scenario_file, sim

PAGE = (ROOT / "docs" / "devices.md").read_text()
CODEC, SCENARIO = (re.search(f"```{language}\n(.*?)```", PAGE, re.DOTALL)[1] for language in ("python", "yaml"))


def written(folder, old="", new=""):
    assert old in CODEC
    (folder / "my_device.py").write_text(CODEC.replace(old, new))
    (folder / "capture").write_bytes(b"hello\nG,1500,0.0,0.0,15.0\nG,1,2\nG,1520,nan,0,0\n")
    return f"{folder}/my_device.py:MyGyro"


def recorded(result, name, kind):
    """With scenario times."""
    life = RecordedLife(result.folder / "recording" / f"{name}.1.mcap")
    events = (event for _, events in life.steps() for event in events if isinstance(event, kind))
    return [event._replace(t=event.t - life.birth.clock_offset) for event in events]


def test_the_example_codec_decodes(tmp_path, capsys):
    print_samples(written(tmp_path), tmp_path / "capture", None)
    out, err = capsys.readouterr()
    assert json.loads(out) == {"type": "gyro", "w": [0, 0, math.radians(15)], "t": 1.5} and "2 bad frames" in err


def test_own_code_is_found_from_where_the_user_stands_and_travels_with_a_sweep(tmp_path, monkeypatch):
    home, worker = tmp_path / "home", tmp_path / "worker"
    for folder in (home, worker):
        folder.mkdir()
    written(home)
    (home / "mine.py").write_text("class Mine:\n    def step(self, robot): ...\n")
    monkeypatch.chdir(home)
    parcel = pack(load_scenario("demo", ["devices.imu=my_device.py:MyGyro", "agents.behaviour=mine.py:Mine"]))
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(home)
    there = unpack(parcel, 1, worker)
    assert there.devices.imu.startswith(str(worker)) and there.agents.behaviour.startswith(str(worker))


async def test_the_example_codec_starts_its_device(tmp_path):
    async with playing(written(tmp_path)) as bench:
        bench.playing = False
        async with reading(bench):
            await until(lambda: bench.sent.startswith(b"stream\n"))
            bench.played.write(b"ok\nG,1500,0.0,0.0,15.0\n")
            assert (await bench.fresh_sample()).w[2] == math.radians(15)


def test_the_example_scenario_runs_and_its_port_goes_and_comes_back(tmp_path, monkeypatch):
    written(tmp_path)
    (tmp_path / "own.yaml").write_text(SCENARIO)
    (tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))
    done = covey("run", tmp_path / "own.yaml", "--out", tmp_path / "out", "--speed", 2, "--set", "filter.particles=500")
    assert done.returncode == 0, done.stderr
    result = Result(tmp_path / "out")
    log = [json.loads(line) for line in (result.folder / "logs" / "r1.log").read_text().splitlines()]
    events = [entry["event"] for entry in log if entry.get("protocol") == "dwm1001"]
    assert (
        "port failed; trying again" in events and "device back" in events[events.index("port failed; trying again") :]
    )
    ranges = recorded(result, "r1", Ranges)
    assert set(ranges[-1].peers) == {"a1", "a2", "a3"} and ranges[-1].t > 7
    assert len(ranges) <= 5 * (20 - 2) + 1 and len(recorded(result, "r1", Gyro)) > 500
    assert not list((tmp_path / "temporary").iterdir())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("import math", "import maths", r"my_device.py:1: ModuleNotFoundError"),
        ("baud = 115_200", "baud = = 1", r"my_device.py:8: SyntaxError"),
        ("class MyGyro", "class Other", "has no codec 'MyGyro'"),
        ("baud = 115_200", "", "MyGyro lacks baud"),
        ("def parse", "def pars", "MyGyro lacks parse"),
        ('"imu"', '"gyro"', "has the role 'gyro'"),
        ('"imu"', '"radio"', "cannot give a Gyro"),
        ("except ValueError", "except KeyError", r"my_device.py:14: ValueError"),
        ("return []", "return", "TypeError"),
        ("(x, y, z)", "(x, y)", "ValueError"),
        ("{})]", "{'raw': line})]", "not JSON serializable"),
    ],
)
def test_a_slip_in_a_codec_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        print_samples(written(tmp_path, old, new), tmp_path / "capture", None)


async def test_a_codec_that_raises_does_not_end_its_driver(tmp_path):
    async with playing(written(tmp_path, "except ValueError", "except KeyError")) as bench:
        bench.playing = False
        async with reading(bench) as driver:
            await driver.opened.wait()
            bench.played.write(b"G,1,2\n")
            await until(lambda: "my_device.py:14: ValueError" in (driver.health().error or ""))
            bench.playing = True
            await bench.fresh_sample()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"devices": {"imu": "witmoton"}}, r":\d+: devices.imu.*did you mean 'witmotion'"),
        ({"devices": {"imu": "ld06"}}, "is no imu protocol; use xsens, witmotion, vectornav or FILE"),
        ({"devices": {"radio": "dwm1001"}}, "set radio.protocol"),
        ({"devices": {"imu": "none.py:Gyro"}}, "none.py: cannot be loaded"),
        ({"devices": {"imu": "my_device.py:MyGyro"}}, "cannot be emulated"),
        ({"radio": {"protocol": "my_device.py:MyGyro"}}, "has the role 'imu'"),
        ({"faults": [{"unplug": "a1"}]}, "'a1' is no agent"),
        ({"faults": [{"unplug": "r1", "device": "gps"}]}, "is not a choice"),
        ({"faults": [{"unplug": "r1", "device": "lidar"}]}, "add a mission"),
        ({"faults": [{"kill": "r1", "device": "imu"}]}, "does not go with 'kill'"),
    ],
)
def test_mistakes_in_a_scenarios_devices(tmp_path, changes, message):
    written(tmp_path, "def encode", "def other")
    with pytest.raises(InputError, match=message):
        load_scenario(str(scenario_file(tmp_path, **changes)))


def test_an_unplug_stops_samples_on_virtual_time_and_a_tag_ranges_to_four_anchors(tmp_path):
    anchors = {f"a{number}": [12 * math.cos(number), 12 * math.sin(number), 9 * (number % 2)] for number in range(6)}
    faults = [{"at": 1, "for": 1, "unplug": "r1", "device": "imu"}]
    simulated = sim(tmp_path / "sim", True, duration=3, anchors=anchors, radio={"protocol": "dwm1001"}, faults=faults)
    replayed = replay(simulated.folder, tmp_path / "replay", "faults=[{at: 1, for: 1, unplug: r2}]", record=True)

    def during(result, name, kind):
        return sum(1 - 1e-6 < sample.t < 2 - 1e-6 for sample in recorded(result, name, kind))

    assert [during(simulated, name, kind) for name in ("r1", "r2") for kind in (Gyro, Ranges)] == [0, 5, 50, 5]
    assert [during(replayed, "r2", kind) for kind in (Gyro, Ranges)] == [0, 0]
    assert len(recorded(simulated, "r1", Gyro)) == 100
    assert all(len(one.peers) == 4 and {*one.peers} < {*anchors} for one in recorded(simulated, "r3", Ranges))


async def test_decode_starts_a_lidar_on_a_port_and_stops_it_when_interrupted():
    async with playing("rplidar") as bench:
        command = [*COVEY, "decode", "rplidar", bench.played.port]
        process = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        try:
            async with asyncio.timeout(120):
                assert json.loads(await process.stdout.readline())["type"] == "scan"
                os.kill(process.pid, signal.SIGINT)
                _, said = await process.communicate()
        finally:
            if process.returncode is None:
                process.kill()
        assert process.returncode == 130 and b'"health": "good"' in said and b"Traceback" not in said
        await until(lambda: not bench.played.firmware.turning)
