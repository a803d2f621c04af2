"""What a rehearsal keeps in its result folder besides the files of any run."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

from covey.deploy.fleet import FleetFile
from covey.experiments.evaluation.results import Results
from covey.experiments.runners.rehearsal.loopback_copy import HEADING
from covey.files.errors import InputError
from covey.files.folders import ELSEWHERE, Contents, begins_with, making, remove_written
from covey.recording.mcap_file import RecordingWriter
from covey.recording.rotation import parts_of
from covey.runtime.life import RecordedLife

WORLD_LOG = "world.log"  # logs/ is for the fleet's own nodes
CONTENTS = Contents(
    ("fleet.yaml", WORLD_LOG),
    {
        "keys": r".+\.secret|public\.yaml|\.gitignore",
        "ports": r".+-(imu|radio|lidar)",
        "recordings": r".+\.\d+\.\d+\.mcap|\..+\.running",
        "recordings/truth": r".+\.csv",
    },
)


def check_replaceable(folder: Path, file: FleetFile) -> None:
    """Raise InputError if a rehearsal in this folder would replace its own input, or a real fleet's files."""
    if file.path.resolve().is_relative_to(folder.resolve()):
        raise InputError(folder, f"holds the input {file.path}", ELSEWHERE)
    with making(folder):
        if not begins_with(folder / "fleet.yaml", HEADING):
            for path in sorted(set(CONTENTS.present(folder)) - {folder / WORLD_LOG}):
                raise InputError(folder, f"is not empty: it holds {path}, which is of no earlier result", ELSEWHERE)


def clear(folder: Path) -> None:
    """Remove what an earlier rehearsal left. The folder has passed `check_replaceable`, and has been claimed."""
    with making(folder):
        remove_written(folder, CONTENTS)


def join_recordings(recordings: Path, results: Results, start: float) -> None:
    """Copy each life from the robots' own parts to one file in scenario time, which is what a result replays from.

    `start` is when scenario time was zero, on the monotonic clock that all the nodes of this machine share.
    """
    assert results.recordings
    for name in results.plan.nodes:
        for number, parts in groupby(parts_of(recordings, name).items(), key=lambda part: part[0][0]):
            if not _join_life(list(_readable([path for _, path in parts])), results.recordings, start):
                results.notes.append(f"life {number} of {name} is not recorded whole; replay {recordings} instead")


def _readable(paths: Sequence[Path]) -> Iterator[RecordedLife]:
    for path in paths:
        with contextlib.suppress(InputError):  # it was killed before it wrote its header
            yield RecordedLife(path)


def _join_life(parts: Sequence[RecordedLife], folder: Path, start: float) -> bool:
    """Copy the steps up to the first that is missing, and return whether none is."""
    if not parts or parts[0].birth.steps_before:
        return not parts
    birth, steps = parts[0].birth.model_copy(update={"clock_offset": start, "epoch": 0.0, "steps_before": None}), 0
    with contextlib.closing(RecordingWriter(folder / birth.file_name, birth.model_dump(mode="json"))) as writer:
        for part in parts:
            if part.birth.steps_before != steps:
                return False
            for now, step in part.reader.steps():
                writer.write(now, step)
                steps += 1
    return True


def write_dated_truth(recordings: Path, results: Results, date: float) -> None:
    """Put the truth beside the robots' recordings, which replay in Unix time. `date` is that of scenario time zero."""
    results.flush()
    (recordings / "truth").mkdir(parents=True, exist_ok=True)
    for path in (results.folder / "truth").glob("*.csv"):
        with path.open() as rows, (recordings / "truth" / path.name).open("w") as dated:
            dated.write(next(rows))
            for t, _, pose in (row.partition(",") for row in rows):
                dated.write(f"{date + float(t):.6f},{pose}")
