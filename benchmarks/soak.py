"""An hour of `covey run` with every kind of fault, over and over. Shorter: python -m benchmarks.soak MINUTES"""

import contextlib
import json
import subprocess
import sys
import time
from collections import defaultdict

import numpy as np
import psutil

from benchmarks import harness
from benchmarks.harness import OUT, ROOT, check, command, finished_report, table
from covey.scenarios.faults.schema import KINDS

ROUND = 60  # s in which each kind of fault comes once
MIN_MINUTES, MAX_MINUTES = 5, 80
LOOK = 2  # s between looks at the processes
MAX_GROWTH, MAX_MORE_FILES = 5e6, 2
SHARED = ("frame", "landmarks", "disputed")


def faults_of_round(number):
    """r1 and a1 are never killed, so that there are nodes which live for the whole run."""
    first, second, third, fourth = (f"r{2 + (number + turn) % 4}" for turn in range(4))
    anyone, anchor, way = f"r{1 + number % 5}", f"a{2 + number % 3}", (-1) ** number
    faults = [
        {"at": 2, "for": 12, "partition": [["r1", first, "a1", anchor]]},
        {"at": 6, "for": 5, "kill": [second, anchor] if number % 2 else second},
        {"at": 9, "for": 8, "unplug": ["r1", second]} | [{}, {"device": "imu"}, {"device": "radio"}][number % 3],
        {
            "at": 18,
            "for": 8,
            "network": {"loss": 0.7, "latency": 0.4, "corrupt": 0.2, "bandwidth": 20_000, "reach": 15},
        },
        {"at": 22, "for": 5, "pause": [anyone, "a1"]},
        {"at": 28, "for": 10, "range_outliers": "all"},
        {"at": 32, "clock_reset": [anchor, anyone]},
        {"at": 35, "for": 8, "shadow": third, "hears": ["a1"]},
        {"at": 36, "for": 3, "freeze": anyone},
        {"at": 40, "carry": anyone, "by": [4 * way, 3 * way, 0], "turn": 1},
        {"at": 42, "for": 10, "lie": fourth, "offset": [3, 0, 0], "phantom": [15, 15, 0]},
        {"at": 45, "for": 10, "obstacle": [[10, 10], [12, 10], [12, 12], [10, 12]]},
    ]
    assert all(any(kind in fault for fault in faults) for kind in KINDS), "a kind of fault is missing"
    return [fault | {"at": fault["at"] + ROUND * number} for fault in faults]


def watch(launcher):
    """By name: rows of the time, the process id, its resident bytes and its open files."""
    rows = defaultdict(list)
    while launcher.poll() is None:
        with contextlib.suppress(psutil.Error):
            for process in (launcher, *launcher.children()):
                with contextlib.suppress(psutil.Error):
                    name = "the launcher" if process is launcher else process.name().removeprefix("covey ")
                    rows[name].append((time.monotonic(), process.pid, process.memory_info().rss, process.num_fds()))
        time.sleep(LOOK)
    return {name: np.array(own) for name, own in rows.items()}


def levels(rows, began, duration):
    """Memory and open files in each quarter of the run. Near the most, for connections come and go with the faults."""
    quarter = (rows[:, 0] - began) // (duration / 4)
    return np.array([np.percentile(rows[quarter == number, 2:], 90, axis=0) for number in range(4)])


def main(seeds, minutes=60):
    """The last minute is quiet, with nothing more to see, so that the world models can come to agree."""
    duration, folder = ROUND * minutes, OUT / "soak"
    faults = [fault for number in range(minutes - 1) for fault in faults_of_round(number)]
    changes = f"duration={duration}", f"landmarks.until={duration - ROUND}", f"faults={json.dumps(faults)}"
    line = command("run", ROOT / "benchmarks" / "soak.yaml", folder, *changes, f"seed={seeds[0]}", record=True)
    OUT.mkdir(parents=True, exist_ok=True)
    with (OUT / "soak.log").open("w") as log:
        watched = watch(psutil.Popen(line, stdout=log, stderr=subprocess.STDOUT))
    report = finished_report(folder)
    check("the run", "done" if report else f"broke; see {OUT / 'soak.log'}", "no crash", bool(report))
    if not report:
        return

    metrics, began = report["metrics"], watched["r1"][0, 0]
    quarters = {
        name: levels(watched[name], began, duration) for name in ("the launcher", "the world", *report["nodes"])
    }
    print(
        f"{minutes} min, {len(faults)} faults, {metrics['restarts']} restarts, {metrics['late_steps']:.2%} late steps"
    )
    table(
        ["process", "lives", "resident MB, by quarter", "open files, by quarter"],
        [
            [
                name,
                str(len(set(watched[name][:, 1]))),
                ", ".join(f"{size / 1e6:.1f}" for size in own[:, 0]),
                ", ".join(f"{count:.0f}" for count in own[:, 1]),
            ]
            for name, own in quarters.items()
        ],
    )
    memory, files = np.max([own[3] - own[1] for own in quarters.values()], axis=0)
    since = "from the second quarter to the last, in the worst process"
    check(f"growth of memory {since}", f"{memory / 1e6:.1f} MB", f"{MAX_GROWTH / 1e6:g} MB", memory <= MAX_GROWTH)
    check(f"more open files {since}", f"{files:.0f}", MAX_MORE_FILES, files <= MAX_MORE_FILES)

    worlds = [json.loads(path.read_text()) for path in (folder / "world").iterdir()]
    alike = sum(all(world[key] == worlds[0][key] for key in SHARED) for world in worlds)
    figure = f"{alike} of 5, with {len(worlds[0]['landmarks'])} landmarks and {len(worlds[0]['disputed'])} disputed"
    check("identical world models", figure, "all", alike == 5 and bool(worlds[0]["landmarks"]))
    missing = metrics.get("observations_missing")
    check("observations that did not reach every agent", missing, 0, missing == 0)


if __name__ == "__main__":
    given = "".join(sys.argv[1:]) or "60"
    if not (given.isdecimal() and MIN_MINUTES <= int(given) <= MAX_MINUTES):
        sys.exit(f"give whole minutes, from {MIN_MINUTES} to {MAX_MINUTES}")
    main([1], int(given))
    sys.exit(bool(harness.missed))
