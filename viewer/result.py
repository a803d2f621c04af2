"""A result folder, read for showing. However long the run and large the swarm, only a bounded part is read."""

import contextlib
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from covey.agents.world import snapshot
from covey.agents.world.snapshot import Snapshot
from covey.experiments.evaluation import history, results
from covey.experiments.evaluation.scoring.poses import read_true_landmarks
from covey.files.errors import InputError, check_format
from covey.files.names import is_name
from covey.files.settings import validate
from covey.files.yaml_file import read_yaml
from covey.fusion.kernels.arrays import Array
from covey.scenarios.schema import RunSettings, Scenario
from covey.sensors.samples import Vector
from covey.viewer.site import read_site
from covey.viewer.timed_rows import TimedRows
from covey.viewer.tracks import TRUTH_NUMBERS, YAW_SIGMA, TrackStretch, place_frames

MAX_SAMPLED, WORST_SAMPLED = 40, 10  # agents in the overview; of these, chosen for their error
DENSE_TRUTH = 3  # times the size of the poses, past which only the rows beside a pose are read
MAX_READ = 12_000_000  # bytes of poses, past which the overview takes samples
SAMPLES = 240  # of each agent then
SAMPLED_FAULTS = 20  # whose starts and ends are sampled too

Entry = dict[str, Any]
_TRAFFIC = ("t", "life", "published", "offered", "lost")
_IN_EVERY_ENTRY = {"node", "heard", *_TRAFFIC}


class Result:
    """Reads a result folder's tracks, history and world models on demand."""

    def __init__(self, folder: Path, settings: RunSettings, report: dict[str, Any]) -> None:
        self.folder, self.settings, self.report = folder, settings, report
        self.duration, self.epoch = float(report["duration"]), float(report["epoch"])
        self.planar = settings.motion == "planar"
        self.agents = [name for name, node in report["nodes"].items() if node["role"] == "agent" and is_name(name)]
        with _blaming(folder / "site.json"):
            self.site = read_site(folder, settings)
        self._files = {
            name: (TimedRows(folder / "poses" / f"{name}.csv"), TimedRows(folder / "truth" / f"{name}.csv"))
            for name in self.agents
        }
        self._targets = {path.stem: TimedRows(path) for path in sorted((folder / "truth" / "targets").glob("*.csv"))}

    def track(self, name: str, start: float, end: float) -> TrackStretch:
        """Read one agent's track between two times. Each pose is in its own frame, as in the files."""
        return self._track(name, *(file.between(self.epoch + start, self.epoch + end) for file in self._files[name]))

    @cached_property
    def sampled_agents(self) -> dict[str, float]:
        """The worst agents and an even choice of the rest, each with the number that it stands for."""
        if len(self.agents) <= MAX_SAMPLED:
            return dict.fromkeys(self.agents, 1.0)
        ranked = sorted(self.agents, key=lambda name: -self.report["nodes"][name].get("position_rmse", 0))
        share = (len(ranked) - WORST_SAMPLED) / (MAX_SAMPLED - WORST_SAMPLED)
        even = [ranked[int(rank)] for rank in np.arange(WORST_SAMPLED + share / 2, len(ranked), share)]
        chosen = dict.fromkeys(ranked[:WORST_SAMPLED], 1.0) | dict.fromkeys(even, share)
        return {name: chosen[name] for name in self.agents if name in chosen}

    @cached_property
    def is_long(self) -> bool:
        return sum(self._files[name][0].size for name in self.sampled_agents) > MAX_READ

    @cached_property
    def overview(self) -> dict[str, TrackStretch]:
        """The sampled agents' tracks over the whole run, in the truth's frame."""
        return {name: track.placed(self.placings) for name, track in self._overview.items()}

    @cached_property
    def placings(self) -> dict[str, Array]:
        return place_frames(self._overview.values(), self.planar)

    @cached_property
    def history(self) -> dict[str, list[Entry]]:
        """Each node's entries in order of time, as far as the file goes. It is empty if there is no file."""
        path, entries = self.folder / history.FILE, dict[str, list[Entry]]()
        if not path.exists():
            return entries
        with _blaming(path), path.open("rb") as file:
            reader = msgpack.Unpacker(file)
            check_format(path, next(reader, {"format": 1})["format"], history.FORMAT)
            for entry in reader:
                if not entry.keys() >= _IN_EVERY_ENTRY:
                    raise KeyError
                entry["heard"] = list(map(sys.intern, entry["heard"]))  # or the names would fill the memory
                entries.setdefault(entry["node"], []).append(entry)
        return entries

    @cached_property
    def true_landmarks(self) -> Mapping[str, Vector]:
        return read_true_landmarks(self.folder, self.agents)

    def true_targets(self, t: float) -> list[list[float]]:
        rows = (file.numbers(file.around([self.epoch + t]), 4) for file in self._targets.values())
        return [[np.interp(self.epoch + t, near[:, 0], axis) for axis in near.T[1:]] for near in rows if len(near)]

    def last_world(self, name: str) -> Snapshot | None:
        path = self.folder / "world" / f"{name}.json"
        if not path.exists():
            return None
        with _blaming(path):
            world: Snapshot = json.loads(path.read_bytes())
            check_format(path, world["format"], snapshot.FORMAT)
        return world

    @cached_property
    def _overview(self) -> dict[str, TrackStretch]:
        ends = [
            min(t, self.duration) for fault in self.settings.occurrences[:SAMPLED_FAULTS] for t in (fault.at, fault.end)
        ]
        times = (self.epoch + np.union1d(np.linspace(0, self.duration, SAMPLES), ends)).tolist()
        tracks, whole = {}, (self.epoch, self.epoch + self.duration)
        for name in self.sampled_agents:
            poses, truth = self._files[name]
            rows = poses.around(times) if self.is_long else poses.between(*whole)
            if self.is_long or truth.size > DENSE_TRUTH * poses.size:
                tracks[name] = self._track(name, rows, truth.around(poses.numbers(rows, 1)[:, 0].tolist()))
            else:
                tracks[name] = self._track(name, rows, truth.between(*whole))
        return tracks

    def _track(self, name: str, pose_rows: list[bytes], truth_rows: list[bytes]) -> TrackStretch:
        pose_file, truth_file = self._files[name]
        poses, truth = pose_file.numbers(pose_rows, YAW_SIGMA + 1), truth_file.numbers(truth_rows, TRUTH_NUMBERS)
        if poses.shape[1] <= YAW_SIGMA:
            raise InputError(pose_file.path, "lacks columns", "make the result again, as with covey replay")
        for rows in (poses, truth):
            rows[:, 0] = (rows[:, 0] - self.epoch).round(6)
        words = np.array([row.decode(errors="replace").rsplit(",", 2)[1:] for row in pose_rows], object).reshape(-1, 2)
        return TrackStretch(poses, words[:, 0], words[:, 1], truth)


def open_result(folder: Path) -> Result:
    if (folder / "rejected.g2o").exists():
        raise InputError(folder, "is the result of a merge, which has no time to show", "open its report.html")
    if not (folder / "scenario.yaml").is_file() or not (folder / "poses").is_dir():
        raise InputError(folder, "holds no result", "name a folder that covey run, sim or replay made")
    path = folder / "report.json"
    if not path.exists():
        raise InputError(folder, "is of a run that has not ended", "wait for it, or use covey replay if it was killed")
    document = read_yaml(folder / "scenario.yaml")
    settings = validate(document, Scenario if "agents" in document.data else RunSettings)
    with _blaming(path):
        report = json.loads(path.read_bytes())
        check_format(path, report["format"], results.FORMAT)
        return Result(folder, settings, report)


def traffic(entries: Sequence[Entry]) -> Array:
    """Return rows of t and the cumulative bytes published, messages offered and messages lost, over all lives."""
    rows = np.array([[0, 0, 0, 0, 0], *([one[key] for key in _TRAFFIC] for one in entries)], float)
    steps = np.diff(rows, axis=0)
    counts = np.where(steps[:, 1:2] == 0, steps[:, 2:], rows[1:, 2:])  # each life counts from zero
    return np.column_stack([rows[:, 0], np.vstack([np.zeros(3), counts]).cumsum(axis=0)])


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError, AttributeError, msgpack.UnpackException):
        raise InputError(path, "is damaged", "make the result again, as with covey replay") from None
