"""Replays of recordings that are missing, damaged, or not to be trusted."""

import shutil

import pytest

import covey
from tests.support import ROOT, sim


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    faults = [{"at": 1, "for": 1, "kill": "r2"}]
    return sim(tmp_path_factory.mktemp("original"), True, duration=4, faults=faults, filter={"particles": 100}).folder


@pytest.fixture
def copy(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


@pytest.mark.parametrize("settings", [None, {"seed": 2}])
def test_missing_and_damaged_recordings_are_noted(copy, settings):
    assert not covey.replay(copy, settings).notes
    (copy / "recording" / "r2.2.mcap").unlink()
    (copy / "recording" / "a4.1.mcap").unlink()
    for name, share in (("r1.1.mcap", 0.5), ("r3.1.mcap", 0.005)):
        data = bytearray((copy / "recording" / name).read_bytes())
        data[max(int(len(data) * share), 200)] ^= 1
        (copy / "recording" / name).write_bytes(data)
    notes = " ".join(covey.replay(copy, settings).notes)
    assert "a4.1.mcap, r2.2.mcap" in notes and "r1.1.mcap is cut short or damaged" in notes
    assert "r3.1.mcap was left out" in notes


def test_a_missing_recording_of_a_killed_run_is_noted(copy):
    (copy / "report.json").unlink()
    (copy / "recording" / "a1.1.mcap").unlink()
    assert "a1.1.mcap" in covey.replay(copy).notes[0]


def test_a_logs_own_estimator_is_not_run_unasked(tmp_path):
    log = shutil.copytree(ROOT / "examples" / "log", tmp_path / "log")
    (log / "covey.yaml").write_text("duration: 1\nfilter: {method: 'own.py:Own'}")
    with pytest.raises(covey.InputError, match=r"'own.py:Own'.*settings=\{'filter.method': 'FILE.py:CLASS'\}"):
        covey.replay(log, {"seed": 2})
    assert covey.replay(log, {"filter.method": "dpf"}).poses
