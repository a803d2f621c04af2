"""A sweep's folder. Each run goes into a journal as it ends, and every other file is made from that."""

import contextlib
import csv
import dataclasses
import fcntl
import json
import os
import re
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from pydantic import TypeAdapter

from covey.experiments.sweep.grid import Grid, Run
from covey.experiments.sweep.statistics import Figure, figures_of
from covey.experiments.trials.spreadsheet import write_csv
from covey.experiments.trials.trial import Outcome
from covey.files.errors import InputError, check_format
from covey.files.folders import ELSEWHERE, Contents, begins_with, check_replaceable, making, remove_written
from covey.scenarios.metrics import METRICS

FORMAT = 1
JOURNAL, RESULTS, SUMMARY = "runs.jsonl", "results.csv", "summary.csv"
TABLE_SHARE = 0.05  # of the time, at the most, goes into keeping results.csv current

_OUTCOME = TypeAdapter(Outcome)


class SweepFolder:
    """Keeps a sweep's journal and tables, and locks them against a second sweep."""

    def __init__(
        self, folder: Path, grid: Grid, overwrite: bool, varied: Sequence[str] = (), inputs: Iterable[Path] = ()
    ) -> None:
        """Take over the runs of an earlier sweep, if all of them belong to this one too."""
        self.path, self._grid, self._next_table = folder, grid, 0.0
        self.outcomes: dict[str, Outcome] = {}
        """By the run's key."""
        with making(folder):
            earlier, coming = _earlier_sweep(folder), Contents([JOURNAL, RESULTS, SUMMARY, *_plot_names(varied)])
            check_replaceable(folder, "sweep", earlier, coming, inputs, overwrite=True)
            folder.mkdir(parents=True, exist_ok=True)
            self._journal = (folder / JOURNAL).open("a+b")
            try:
                fcntl.flock(self._journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(folder, "another sweep is running in it", ELSEWHERE) from None
        self._journal.truncate(0 if overwrite else self._read_journal())
        remove_written(folder, earlier and Contents([name for name in earlier.files if name != JOURNAL]))

    def add(self, run: Run, outcome: Outcome, lasting: bool = True) -> None:
        """Keep an outcome. One that is not `lasting` stays out of the journal, so that resuming tries it again."""
        self.outcomes[run.key] = outcome
        if lasting:
            line = json.dumps({"format": FORMAT, "run": run.key} | dataclasses.asdict(outcome))
            self._journal.write(f"{line}\n".encode())
            self._journal.flush()
            os.fsync(self._journal.fileno())
        if (began := time.monotonic()) >= self._next_table:
            self._write_results()
            self._next_table = began + (time.monotonic() - began) / TABLE_SHARE

    def write_tables(self) -> None:
        self._write_results()
        rows = [
            [*setting.values, metric, *figure]
            for setting in self._grid.settings
            for metric, figure in figures_of(self._grid, setting, self.outcomes).items()
        ]
        write_csv(self.path / SUMMARY, [[*self._grid.varied, "metric", *Figure._fields], *rows])

    def plot_path(self, key: str) -> Path:
        keys = list(self._grid.varied)
        return self.path / _plot_names(keys)[keys.index(key)]

    def _write_results(self) -> None:
        done = [(run, self.outcomes[run.key]) for run in self._grid.runs if run.key in self.outcomes]
        measured = {metric for _, outcome in done for metric in outcome.metrics}
        metrics = [metric for metric in METRICS if metric in measured]
        rows = [
            [*run.setting.values, run.seed, outcome.verdict, *map(outcome.metrics.get, metrics), outcome.why]
            for run, outcome in done
        ]
        write_csv(self.path / RESULTS, [[*self._grid.varied, "seed", "outcome", *metrics, "why"], *rows])

    def _read_journal(self) -> int:
        """Read the journal, and return the length of its whole lines. A killed sweep may have left half of one."""
        path, keys, length = self.path / JOURNAL, {run.key for run in self._grid.runs}, 0
        fix = f"{ELSEWHERE}, or add --overwrite"
        self._journal.seek(0)
        for number, line in enumerate(self._journal, start=1):
            if not line.endswith(b"\n"):
                break
            try:
                entry = json.loads(line)
                check_format(path, entry["format"], FORMAT, number)
                key, outcome = str(entry["run"]), _OUTCOME.validate_python(entry)
            except (ValueError, TypeError, KeyError):
                raise InputError(path, "is damaged", "delete this line, and its run is done again", number) from None
            if key not in keys:
                raise InputError(self.path, "holds a sweep with other settings, seeds or files", fix)
            self.outcomes[key], length = outcome, length + len(line)
        return length


def _plot_names(keys: Sequence[str]) -> list[str]:
    plain = [re.sub(r"[^A-Za-z0-9_.-]", "_", key)[:100] for key in keys]
    return [f"by-{name}{'' if name == keys[at] else f'-{at + 1}'}.png" for at, name in enumerate(plain)]


def _earlier_sweep(folder: Path) -> Contents | None:
    """Return what an earlier sweep wrote here, or None if there was none. Its tables' headings name its plots."""
    journal = folder / JOURNAL
    if not journal.is_file():
        return None
    files = [JOURNAL]
    for table, own in ((RESULTS, ["seed", "outcome"]), (SUMMARY, ["metric", "runs"])):
        with contextlib.suppress(OSError, csv.Error), (folder / table).open(encoding="utf-8", errors="replace") as file:
            heading = next(csv.reader(file), [])
            for at in (at for at in range(len(heading)) if heading[at : at + 2] == own):
                files += [table, *_plot_names(heading[:at])]
    is_ours = len(files) > 1 or begins_with(journal, '{"format": '[: journal.stat().st_size])
    return Contents(list(dict.fromkeys(files))) if is_ours else None
