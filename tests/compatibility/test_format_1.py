"""What the first release wrote and offered. Nothing in format_1/ may ever change."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

import covey
from covey.agents.anchor import Anchor
from covey.agents.events import Received, Tick
from covey.agents.settings import NodeSettings
from covey.deploy.fleet import load_fleet
from covey.experiments.sweep.folder import SweepFolder
from covey.files.errors import InputError
from covey.recording import mcap_file
from covey.runtime.life import RecordedLife
from covey.scenarios.loading.scenario import load_scenario
from covey.scenarios.maps.reading import read_map
from covey.sensors.devices.timestamps import Timestamps
from covey.viewer.result import open_result
from tests import support
from tests.compatibility.surface import surface

KEPT = Path(__file__).parent / "format_1"


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(KEPT, tmp_path / "copy")


def test_all_that_was_public_still_is():
    assert not set((KEPT / "surface.txt").read_text().splitlines()) - set(surface())


def test_nothing_becomes_public_by_accident():
    assert set(covey.__all__) == {
        *("Behaviour", "Drive", "Robot"),
        *("Belief", "Fusion", "Update"),
        *("BadFrame", "FrameCodec", "Gyro", "LineCodec", "Ranges", "Reading", "Scan"),
        *("InputError", "Result", "load", "replay", "simulate"),
        *("Estimator", "Localizer", "PoseEstimate"),
        "__version__",
    }


def test_a_scenario_a_map_and_a_fleet_with_its_keys():
    written, in_force = (load_scenario(str(path / "scenario.yaml")) for path in (KEPT, KEPT / "result"))
    assert (written.faults, written.network.latency, written.agents.each) == (
        in_force.faults,
        0.02,
        in_force.agents.each,
    )
    floor = read_map(KEPT / "map.yaml", 2.0)
    assert floor.is_free(1, 1) and not floor.is_free(4.5, 1)
    fleet = load_fleet(KEPT / "fleet" / "fleet.yaml")
    assert fleet.settings("r1").start.position == (1, 2, 0) and set(fleet.keys("r1").listed) == {"r1", "_observer"}


def test_a_result_replays_whole_and_can_be_shown(tmp_path):
    then, now = support.Result(KEPT / "result"), support.replay(KEPT / "result", tmp_path / "again")
    assert not now.report["notes"] and not any(
        now.metrics[f"{what}_refused"] for what in ("messages", "records", "samples")
    )
    for name in ("r1", "r2"):
        assert now.poses(name)[:, :4] == pytest.approx(then.poses(name)[:, :4], abs=1)
        assert now.counters(name)["messages_taken"] == then.counters(name)["messages_taken"]
        assert now.world(name)["landmarks"].keys() == then.world(name)["landmarks"].keys() != set()
    assert open_result(KEPT / "result").report["metrics"] == then.metrics


def test_a_robots_recording_replays_whole(tmp_path):
    (part,) = (KEPT / "fleet" / "recordings").iterdir()
    again = support.replay(part.parent, tmp_path / "again")
    assert len(again.poses("r1")) == len(list(RecordedLife(part).steps())) > 2 and not again.report["notes"]


def test_a_sweeps_journal(copy):
    entries = [json.loads(line) for line in (copy / "sweep" / "runs.jsonl").read_text().splitlines()]
    grid = SimpleNamespace(runs=[SimpleNamespace(key=entry["run"]) for entry in entries])
    outcomes = SweepFolder(copy / "sweep", grid, overwrite=False).outcomes
    assert [outcome.metrics for outcome in outcomes.values()] == [entry["metrics"] for entry in entries] != []


def test_the_wire():
    node = Anchor(NodeSettings(name="a1", anchors={"a1": (0, 0, 0)}), life=1, now=0.0)
    for line in (KEPT / "envelopes.hex").read_text().split():
        node.handle(1.0, Received(1.0, "r2", bytes.fromhex(line)))
    node.handle(1.0, Tick(1.0))
    assert node.counters["messages_taken"] == 2 and "r2" in node.neighbours.placed(1.0)
    (reading,) = Timestamps().decode(bytes.fromhex((KEPT / "timestamps.hex").read_text()))
    assert reading.sample == (1.5, "3", 10, 20, 30, 2**40 - 1)


@pytest.mark.parametrize(
    ("file", "opened"),
    [
        ("scenario.yaml", lambda path: load_scenario(str(path))),
        ("map.yaml", lambda path: read_map(path, 2.0)),
        ("fleet/fleet.yaml", load_fleet),
        ("fleet/keys/public.yaml", lambda path: load_fleet(path.parents[1] / "fleet.yaml").keys("r1")),
        ("fleet/keys/r1.secret", lambda path: load_fleet(path.parents[1] / "fleet.yaml").keys("r1")),
    ],
)
def test_a_newer_yaml_file_says_so_whatever_keys_it_has(copy, file, opened):
    (copy / file).write_text((copy / file).read_text().replace("format: 1", "novelty: 1\nformat: 2"))
    with pytest.raises(InputError, match="from a newer covey"):
        opened(copy / file)


@pytest.mark.parametrize("file", ["report.json", "site.json", "world/r1.json"])
def test_a_newer_result_says_so(copy, file):
    path = copy / "result" / file
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 2}))
    with pytest.raises(InputError, match="from a newer covey"):
        open_result(copy / "result").last_world("r1")


def test_a_newer_recording_says_so(copy, tmp_path, monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(mcap_file, "FORMAT", 2)
        mcap_file.RecordingWriter(copy / "fleet" / "recordings" / "r1.2.1.mcap", {}).close()
    with pytest.raises(InputError, match="from a newer covey"):
        support.replay(copy / "fleet" / "recordings", tmp_path / "again")
