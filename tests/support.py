"""Ways to run covey, and to read what it leaves."""

import contextlib
import json
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from ruamel.yaml import YAML

import covey as package
from covey.experiments.evaluation.scoring.poses import compare, read_poses, read_truth
from covey.experiments.runners.crashes import RunBroke
from covey.files.yaml_file import dump_yaml

ROOT = Path(__file__).parents[1]
COVEY = [sys.executable, "-m", "covey"]
ANCHORS = {"a1": [-15, -15, 0], "a2": [15, -15, 10], "a3": [15, 15, 0], "a4": [-15, 15, 10]}
SMALL = {
    "duration": 20,
    "anchors": ANCHORS,
    "agents": {"count": 3, "area": [[-10, -10, 1], [10, 10, 9]], "confined": True},
    "filter": {"particles": 2000},
}


def merged(base, changes):
    return base | {
        key: merged(base[key], value) if isinstance(value, dict) and key in base and key != "anchors" else value
        for key, value in changes.items()
    }


def scenario_file(folder, **changes):
    path = folder / "scenario.yaml"
    path.write_text(dump_yaml(merged(SMALL, changes)))
    return path


def covey(*arguments, cwd=None):
    done = subprocess.run([*COVEY, *map(str, arguments)], capture_output=True, text=True, timeout=300, cwd=cwd)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_until(condition, timeout=120):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


@dataclass
class Result:
    folder: Path

    @property
    def report(self):
        return json.loads((self.folder / "report.json").read_text())

    @property
    def metrics(self):
        return self.report["metrics"]

    def counters(self, name):
        return self.report["nodes"][name]["counters"]

    def poses(self, name, since=-np.inf):
        return read_poses(self.folder / "poses" / f"{name}.csv", since)[0]

    def statuses(self, name, since=-np.inf):
        return list(read_poses(self.folder / "poses" / f"{name}.csv", since)[1][:, 0])

    def truth(self, name):
        return read_truth(self.folder / "truth" / f"{name}.csv")

    def comparison(self, name, since=-np.inf, planar=False):
        return compare(self.poses(name, since), self.truth(name), planar)

    def errors(self, name, since=-np.inf):
        return np.linalg.norm(self.comparison(name, since).error, axis=1)

    def world(self, name):
        return json.loads((self.folder / "world" / f"{name}.json").read_text())

    def files(self, part):
        return {path.name: path.read_bytes() for path in (self.folder / part).iterdir()}


def _unless_crashed(result):
    if "traceback" in result.report:
        raise RunBroke("\n".join([*result.notes, result.report["traceback"]]))
    return Result(result.folder)


def sim(folder, record=False, **changes):
    """The SMALL scenario with some changes, in this process. Its paths count from the repository's root."""
    with contextlib.chdir(ROOT):
        return _unless_crashed(package.simulate(merged(SMALL, changes), out=folder, record=record, plots=False))


def replay(source, folder, *overrides, record=False):
    settings = {key: YAML(typ="safe").load(text) for key, _, text in (one.partition("=") for one in overrides)}
    return _unless_crashed(package.replay(source, settings, out=folder, record=record, plots=False))
