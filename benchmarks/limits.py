"""Each limit under a cap on memory and time; and what ten times the input costs below them."""

import os
import resource
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

from benchmarks.harness import COVEY, check, command, table
from benchmarks.limit_cases import EDGE, PAST_LIMITS, circling_log, image_map, written
from covey.files.yaml_file import read_yaml
from covey.recording.g2o import read_g2o
from covey.recording.log_folder import read_log_folder
from covey.scenarios.maps.reading import read_map

CAP_BYTES, CAP_SECONDS = 2 * 2**30, 10  # of address space, and of CPU
MAX_GROWTH = 15
SLACK, TABLE_COST = 4, 4  # MiB; and memory for each byte of CSV, at the peak of reading
SHORT, LONG = 1000, 10_000  # s of log

# A child inherits its parent's peak memory, so the command is the child of a small process, which reports on it.
_MEASURE = """
import os, sys
_, status, used = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print(os.waitstatus_to_exitcode(status), used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
"""

_UNSCORED = """
import pathlib, sys, tempfile
from covey.experiments.runners.replay.inputs import open_replay
from covey.experiments.evaluation.results import Results
replay = open_replay(pathlib.Path(sys.argv[1]))
with tempfile.TemporaryDirectory() as folder:
    replay.run(Results(pathlib.Path(folder), replay.plan), lambda t: None)
"""


def measured(words, folder, capped=False):
    """The exit status, CPU seconds, peak MiB, and standard error."""

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))
        resource.setrlimit(resource.RLIMIT_CPU, (CAP_SECONDS, CAP_SECONDS))

    words = [sys.executable, "-S", "-c", _MEASURE, *map(os.fspath, words)]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, preexec_fn=cap if capped else None)
    return *map(float, done.stdout.splitlines()[-1].split()), done.stderr


def refusals():
    rows, failed = [], []
    for label, (make, expected) in PAST_LIMITS.items():
        with tempfile.TemporaryDirectory() as folder:
            status, seconds, memory, message = measured([*COVEY, *make(Path(folder))], folder, capped=True)
            line = message.strip().rpartition("\n")[2].replace(f"{folder}/", "").removeprefix("covey: ")
        if not (status == 2 and message.count("\n") == 1 and expected in line):
            failed.append(label)
        rows.append([label, f"{seconds:.1f} s", f"{memory:.0f} MiB", line[:130]])
    table(["input", "CPU", "memory", "message"], rows)
    figure = f"{len(rows) - len(failed)} of {len(rows)} refused in one line{''.join(f'; not {one}' for one in failed)}"
    check("past a limit", figure, f"all, within {CAP_SECONDS} s and {CAP_BYTES / 2**30:g} GiB", not failed)


def reading_times(folder, times):
    """CPU seconds of each reader, on inputs `times` as large as the least."""
    side, folder = round(1500 * times**0.5), folder / str(times)
    log = circling_log(folder, 2500 * times)
    rooms = image_map(folder, np.logical_or.outer(np.arange(side) % 50 > 4, np.arange(side) % 50 > 4))
    graph = written(folder / "a.g2o", "".join(EDGE.format(n, n + 1) for n in range(4900 * times)))
    settings = written(folder / "a.yaml", "".join(f"a{n}: [{n}, 2.5, 0]\n" for n in range(1000 * times)))
    readers = {
        "reading 100,000 rows of a log": lambda: read_log_folder(log),
        "reading 2 million pixels of a map": lambda: read_map(rooms, cell=time.time()),  # unused, but no cache hit
        "reading 4,900 edges of a graph": lambda: read_g2o(graph),
        "reading 1,000 lines of YAML": lambda: read_yaml(settings),
    }
    for label, read in readers.items():
        number = 10 // times  # so that both sizes are timed for equally long
        yield label, min(timeit.repeat(read, timer=time.process_time, number=number, repeat=2)) / number


def growth(folder):
    def cost(verb, source, *overrides, out="out", record=False):
        status, seconds, memory, errors = measured(command(verb, source, out, *overrides, record=record), folder)
        assert status == 0, errors
        return np.array([seconds, memory])

    small, large = dict(reading_times(folder, 1)), dict(reading_times(folder, 10))
    costs = {label: (small[label], large[label]) for label in small}

    logs = {seconds: circling_log(folder / f"log-{seconds}", seconds) for seconds in (1, SHORT, LONG)}
    cost("replay", logs[1])  # compiles the kernels, if need be
    of_logs = np.array([cost("replay", log, out=f"result-{length}", record=True) for length, log in logs.items()])
    of_results = np.array([cost("replay", f"result-{length}") for length in logs])
    of_particles = np.array(
        [cost("replay", logs[SHORT], f"filter.particles={count}") for count in (50, 10_000, 100_000)]
    )
    labels = (f"replaying {SHORT} s of a log", f"replaying {SHORT} s of a result", f"10,000 particles for {SHORT} s")
    for label, runs in zip(labels, (of_logs, of_results, of_particles), strict=True):
        costs[label] = tuple(runs[1:, 0] - runs[0, 0])
    rows = [
        [label, f"{once:.2f} s", f"{tenfold:.2f} s", f"{tenfold / once:.1f}"]
        for label, (once, tenfold) in costs.items()
    ]
    table(["CPU, less that of starting", "once", "ten times", "ratio"], rows)
    worst = max(tenfold / once for once, tenfold in costs.values())
    check("ten times the input", f"at most {worst:.1f} times the time", f"under {MAX_GROWTH}", worst < MAX_GROWTH)

    for label, runs, sources in (("log", of_logs, logs), ("result", of_results, {n: f"result-{n}" for n in logs})):
        tables = sum(path.stat().st_size for path in folder.glob(f"{label}-{LONG}/*.csv")) / 2**20
        unscored = [measured([sys.executable, "-c", _UNSCORED, sources[length]], folder) for length in (SHORT, LONG)]
        assert not any(status for status, *_ in unscored), unscored
        short, long = (memory for _, _, memory, _ in unscored)
        figure = f"{short:.0f} MiB for {SHORT} s, {long:.0f} MiB for {LONG} s"
        figure += f"; with scores and report.html, {runs[1, 1]:.0f} and {runs[2, 1]:.0f} MiB"
        target = f"growing by under {SLACK} MiB and {TABLE_COST} times its tables, of {tables:.0f} MiB"
        check(f"memory, replaying a {label}", figure, target, long - short < SLACK + TABLE_COST * tables)


def main(seeds):
    refusals()
    with tempfile.TemporaryDirectory() as folder:
        growth(Path(folder))
