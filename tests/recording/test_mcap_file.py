import pytest
from mcap.reader import make_reader

from covey.files.errors import InputError
from covey.recording import mcap_file
from covey.recording.mcap_file import RecordingReader, RecordingWriter


@pytest.fixture
def path(tmp_path):
    writer = RecordingWriter(tmp_path / "r1.mcap", {"life": 3})
    for step in range(20):
        writer.write(float(step), [[step, b"data"]])
    writer.close()
    return tmp_path / "r1.mcap"


def test_any_cut_leaves_a_readable_start(path):
    whole, counts = path.read_bytes(), []
    for size in range(len(whole) + 1):
        path.write_bytes(whole[:size])
        try:
            reader = RecordingReader(path)
        except InputError:
            assert not counts
            continue
        steps = list(reader.steps())
        assert steps == [(step, [[step, b"data"]]) for step in range(len(steps))]
        counts.append(len(steps))
    assert counts == sorted(counts) and set(counts) == set(range(21)) and reader.complete


def test_a_finished_file_opens_in_the_stock_reader(path):
    path.write_bytes(path.read_bytes()[:600])
    steps = list(RecordingReader(path).steps())
    mcap_file.finish(path)
    with path.open("rb") as file:
        assert len(list(make_reader(file).iter_messages())) == len(steps) > 5


def test_a_newer_format_says_so(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(mcap_file, "FORMAT", 2)
        RecordingWriter(tmp_path / "new.mcap", {}).close()
    with pytest.raises(InputError, match="from a newer covey"):
        RecordingReader(tmp_path / "new.mcap")


def test_no_flipped_bit_changes_a_step_unnoticed(path):
    whole, reader = path.read_bytes(), RecordingReader(path)
    header, steps, noticed = reader.header, list(reader.steps()), 0
    for at in range(len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        try:
            reader = RecordingReader(path)
        except InputError:
            continue
        read = list(reader.steps())
        assert reader.header == header and read == (steps if reader.complete else steps[: len(read)])
        noticed += not reader.complete
    assert noticed > 400
