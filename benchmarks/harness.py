"""What the benchmarks share: running covey as a user does, and printing each figure beside its target."""

import json
import os
import subprocess
import sys
from pathlib import Path

from covey.experiments.trials.forks import Died, parallel_map

ROOT = Path(__file__).parents[1]
OUT = ROOT / "results" / "benchmarks"
DATA = Path(os.environ.get("COVEY_DATA", ROOT.parent / "shared" / "data"))
COVEY = [sys.executable, "-m", "covey"]

missed = []
jobs = os.cpu_count()


def command(verb, source, folder, *overrides, record=False):
    options = [word for override in overrides for word in ("--set", override)]
    return [
        *COVEY,
        verb,
        str(source),
        "--out",
        str(folder),
        "--overwrite",
        *options,
        *([] if record else ["--no-record"]),
    ]


def finished_report(folder):
    path = folder / "report.json"
    report = json.loads(path.read_text()) if path.exists() else {}
    return report if report.get("outcome") == "done" else None


def result(label, verb, source, *overrides, record=False, reuse=True):
    """The report of a run in OUT/label. A finished run is used again, so that a benchmark can be resumed."""
    if not (reuse and finished_report(OUT / label)):
        print(f"running {label}", file=sys.stderr)
        done = subprocess.run(
            command(verb, source, OUT / label, *overrides, record=record), capture_output=True, text=True
        )
        if done.returncode not in (0, 1) or not finished_report(OUT / label):
            sys.exit(done.stderr)
    return finished_report(OUT / label)


def on_all_cores(function, calls):
    """Return the function's value for each tuple of arguments, in their order."""
    values = dict(parallel_map(lambda call: function(*call), dict.fromkeys(calls), jobs))
    for call, value in values.items():
        if isinstance(value, Died):
            sys.exit(f"{function.__name__}{call} died: {value.cause}")
    return {call: values[call] for call in calls}


def check(what, figure, target, met):
    print(f"{'ok    ' if met else 'MISSED'} {what}: {figure} (target: {target})")
    if not met:
        missed.append(what)


def table(headings, rows):
    print()
    for cells in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(cells)} |")
    print()
