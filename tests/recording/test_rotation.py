import os
import shutil

import pytest
from structlog.testing import capture_logs

from covey.files.errors import InputError
from covey.recording import rotation
from covey.recording.mcap_file import RecordingReader, RecordingWriter
from covey.recording.rotation import RotatingWriter, parts_of
from covey.runtime.life import RecordedLife
from tests.support import replay, sim, wait_until


def steps(folder):
    readers = [RecordingReader(path) for path in parts_of(folder, "r1").values() if path.stat().st_size]
    return [
        (reader.header["steps_before"] + at, now) for reader in readers for at, (now, _) in enumerate(reader.steps())
    ]


def test_the_folder_stays_under_its_limit_and_keeps_the_newest(tmp_path):
    (tmp_path / "r10.1.1.mcap").write_bytes(b"another node's")
    for life in (1, 2):
        writer = RotatingWriter(tmp_path, "r1", life, {}, 100_000)
        for index in range(400):
            writer.write(index, bytes(500))
        writer.close()
    assert 70_000 < sum(path.stat().st_size for path in parts_of(tmp_path, "r1").values()) <= 100_000
    kept = steps(tmp_path)
    assert kept == [(index, index) for index in range(400 - len(kept), 400)] and (tmp_path / "r10.1.1.mcap").exists()


def test_it_records_again_once_the_disk_takes_it_and_shows_the_gap(tmp_path, monkeypatch):
    monkeypatch.setattr(rotation, "RETRY", 1e-9)
    (folder := tmp_path / "recordings").touch()
    writer = RotatingWriter(folder, "r1", 1, {}, 100_000)
    with capture_logs() as logged:
        writer.write(0, b"")
        assert wait_until(lambda: logged)[0]["event"].startswith("not recording")
    folder.unlink()
    writer.write(1, b"")
    writer.close()
    assert steps(folder) == [(1, 1)]


def test_a_step_that_cannot_be_written_is_logged_and_the_recording_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(rotation, "RETRY", 1e-9)
    writer = RotatingWriter(tmp_path, "r1", 1, {}, 100_000)
    with capture_logs() as logged:
        for index, step in enumerate([b"", object(), b""]):
            writer.write(index, step)
        writer.close()
    assert "TypeError" in logged[0]["cause"] and steps(tmp_path) == [(0, 0), (2, 2)]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    faults = [{"at": 8, "for": 2, "kill": "r2"}]
    return sim(tmp_path_factory.mktemp("run") / "original", True, faults=faults, filter={"particles": 300})


@pytest.fixture
def gathered(original, tmp_path):
    """As robots would have recorded it: in parts, with dates hours apart, and knowing no common time."""
    for hours, path in enumerate(sorted((original.folder / "recording").iterdir())):
        birth, folder = RecordedLife(path).birth, tmp_path / "gathered" / path.name[:2]
        header = birth.model_dump(mode="json") | {"clock_offset": birth.started, "epoch": 1e9 + 3600 * hours}
        folder.mkdir(parents=True, exist_ok=True)
        taken = list(RecordingReader(path).steps())
        for part, first in enumerate(range(0, len(taken), 30), start=1):
            writer = RecordingWriter(folder / f"{path.stem}.{part}.mcap", header | {"steps_before": first})
            for step in taken[first : first + 30]:
                writer.write(*step)
            writer.close()
    return tmp_path / "gathered"


def test_gathered_recordings_replay_exactly_and_on_one_time_line(original, gathered, tmp_path):
    shutil.copytree(gathered / "r1", gathered / "fetched twice")
    again = replay(gathered, tmp_path / "again")
    shift = again.poses("r1")[0, 0] - original.poses("r1")[0, 0]
    for name in ("r1", "r2", "r3"):
        assert (again.poses(name)[:, 1:] == original.poses(name)[:, 1:]).all()
        assert again.poses(name)[:, 0] - shift == pytest.approx(original.poses(name)[:, 0], abs=1e-3, rel=0)
    assert not again.report["notes"]


def test_a_robot_that_was_heard_and_has_no_recording_is_told_of(gathered, tmp_path):
    shutil.rmtree(gathered / "r3")
    assert "no recording of r3" in replay(gathered, tmp_path / "again").report["notes"][0]


def test_missing_and_damaged_parts_are_told_of(original, gathered, tmp_path):
    (gathered / "r1" / "r1.1.1.mcap").write_bytes(b"")
    os.truncate(gathered / "r3" / "r3.1.2.mcap", 20_000)
    again = replay(gathered, tmp_path / "again")
    notes = " ".join(again.report["notes"])
    assert all(said in notes for said in ("r1.1.1.mcap was left out", "before r1.1.2.mcap", "before r3.1.3.mcap"))
    for name in ("r1", "r3"):
        assert again.poses(name)[-1, 1:4] == pytest.approx(original.poses(name)[-1, 1:4], abs=1)
    for path in gathered.rglob("*.mcap"):
        path.write_bytes(b"")
    with pytest.raises(InputError, match="holds no recorded step"):
        replay(gathered, tmp_path / "none")


@pytest.mark.parametrize("step", [[[2, 1.0, "xyz"]], [[0, "soon"]], [[1, 1.0, "r2", 5]], [[99]], 7])
def test_a_step_whose_types_are_damaged_ends_the_replay_with_a_note(gathered, tmp_path, step):
    first = RecordingReader(gathered / "r1" / "r1.1.1.mcap")
    (folder := tmp_path / "damaged").mkdir()
    writer = RecordingWriter(folder / "r1.1.1.mcap", first.header)
    for now, whole in first.steps():
        writer.write(now, whole)
    writer.write(now, step)
    writer.close()
    again = replay(folder, tmp_path / "again")
    assert len(again.poses("r1")) == 30 and "cut short or damaged" in again.report["notes"][0]
