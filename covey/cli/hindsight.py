"""`covey smooth` and `covey tune`."""

import contextlib
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from covey.api.runs import replay_of, result_of
from covey.cli.terminal import exits
from covey.cli.terminal.counting import Counting
from covey.experiments.evaluation.smoothing.dataset import read_recorded
from covey.experiments.evaluation.smoothing.tuning import Tuning
from covey.experiments.runners.replay.of_result import is_result
from covey.files.errors import InputError
from covey.files.wording import counted, printable
from covey.viewer.result import open_result

MAX_ROWS = 20  # robots in the table

Scores = dict[str | None, dict[str, float]]


def smooth(folder: Path) -> int:
    from covey.experiments.evaluation.smoothing import folder as smoothing  # only this needs GTSAM

    if not is_result(folder):
        cause = "holds no result" if folder.exists() else "does not exist"
        raise InputError(folder, cause, "give a result folder; covey replay makes one from a log, a bag or recordings")
    result = open_result(folder)
    with _progress("smoothing") as progress:
        recorded = read_recorded(folder)
        smoothed = smoothing.smooth(recorded, progress)
    smoothing.write_smoothed(folder, recorded, smoothed)

    robots = counted(len({track.name for track in recorded.data.tracks}), "robot")
    lines = [
        f"{result.settings.name}: smoothed {robots}, from {counted(len(recorded.data.measurements), 'measurement')}",
        "",
    ]
    since = result.settings.score.start
    online, better = (smoothing.scores(folder, recorded, poses, since) for poses in (recorded.online, smoothed.poses))
    lines += [*_table(online, better), ""] if better else []
    lines += [f"note: {note}" for note in (*recorded.notes, *smoothed.notes)]
    if unresolved := sum(int(poses.unresolved.sum()) for poses in smoothed.poses):
        total = sum(len(poses.numbers) for poses in smoothed.poses)
        lines.append(f"note: the filter never settled on {unresolved} of the {total} poses, so they stay as uncertain")
    print(*map(printable, [*lines, f"The tracks are in {folder / smoothing.FOLDER}"]), sep="\n")
    return exits.DONE


def tune(path: Path, overrides: Sequence[str]) -> int:
    run = replay_of(path, overrides)
    with _progress("tuning") as progress, tempfile.TemporaryDirectory(prefix="covey-") as scratch:
        notes = []
        if overrides or not is_result(path):  # the solver starts from the filter's poses
            notes = result_of(run, scratch, plots=False).notes
        recorded = read_recorded(path if is_result(path) and not overrides else Path(scratch))
        if not len(recorded.data.measurements):
            raise InputError(path, "holds no range between two nodes in one frame", "tune a recording that has anchors")
        try:
            tuning = Tuning(recorded, progress)
        except RuntimeError:
            raise InputError(path, "gives a graph that cannot be solved", "see what covey replay says of it") from None
    for note in (*notes, *recorded.notes):
        print(printable(f"note: {note}"), file=sys.stderr)
    print(*map(printable, tuning.lines(recorded.noise)), sep="\n")
    return exits.DONE


@contextlib.contextmanager
def _progress(doing: str) -> Iterator[Callable[[int, int], None]]:
    with Counting() as counter:
        yield lambda done, total: counter.show(doing + f", part {done + 1} of {total}" * (total > 1), done, total)


def _table(online: Scores, smoothed: Scores) -> Iterator[str]:
    names = sorted(filter(None, smoothed), key=lambda name: (len(name), name))
    rows = [["", "online RMS error", "smoothed", "online inside 95 %", "smoothed"]]
    for name in [*names[:MAX_ROWS], *[None] * (len(names) > 1)]:
        both = online[name], smoothed[name]
        errors = (f"{one['position_rmse']:.3f} m" for one in both)
        rows.append([name or "all", *errors, *(f"{100 * one['inside_95']:.0f} %" for one in both)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        yield "  " + "   ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
