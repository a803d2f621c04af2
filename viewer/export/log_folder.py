"""Writes a run's inputs as a log folder, which other tools can read and `covey replay` takes."""

import contextlib
import csv
import math
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from covey.agents.settings import NodeSettings
from covey.experiments.evaluation.result_folder import SUBFOLDERS
from covey.experiments.evaluation.scoring.poses import read_truth
from covey.files.errors import InputError
from covey.files.folders import Contents
from covey.files.names import is_name
from covey.files.wording import abridged
from covey.files.yaml_file import dump_yaml
from covey.sensors.samples import Command, Gyro, Ranges, Sample, Scan, View
from covey.viewer.export.inputs import RecordedInputs
from covey.viewer.result import Result

FOLDER, SETTINGS_FILE = "export", "covey.yaml"
KEYS = {"name", "seed", "motion", "side", "noise", "filter", "mapping", "score"}
UNKNOWN_ATTITUDE = 10.0  # rad
HEADERS = {
    "ranges": "t,id,peer,range,sigma,bearing",
    "cmd_vel": "t,id,vx,vy,vz,wx,wy,wz",
    "gyro": "t,id,wx,wy,wz",
    "scans": "t,id,angle_min,angle_step,ranges",
    "truth": "t,id,x,y,z,qx,qy,qz,qw",
    "anchors": "id,x,y,z",
    "landmarks": "id,x,y,z",
    "antennas": "id,tag,x,y,z",
    "start": "id,x,y,z,qx,qy,qz,qw,sigma_position,sigma_attitude",
}

TableRow = tuple[str, Iterable[Any]]
"""A table's name, and the cells of one of its rows."""


def write_log_folder(result: Result) -> tuple[Counter[str], list[str]]:
    """Write RESULT/export/. Return the number of rows of each file, and notes on what it could not hold."""
    inputs, folder = RecordedInputs(result.folder), result.folder / FOLDER
    if not inputs.nodes:
        raise InputError(result.folder, "holds no recordings", "make the result again, without --no-record")
    settings = _settings(result, inputs)
    earlier = Contents((), {FOLDER: SUBFOLDERS[FOLDER]}).present(result.folder)
    if earlier and not ((kept := folder / SETTINGS_FILE).is_file() and kept.read_bytes() == settings.encode()):
        raise InputError(folder, "holds files that covey did not write, or that were changed since", "move it away")

    counts, seeing = Counter[str](), set[str]()
    with tempfile.TemporaryDirectory(dir=result.folder, prefix=".export-") as scratch:
        with contextlib.ExitStack() as files:
            writers = {}
            for table, cells in _rows(result, inputs, seeing):
                if table not in writers:
                    file = files.enter_context(Path(scratch, f"{table}.csv").open("w", encoding="utf-8", newline=""))
                    writers[table] = csv.writer(file, lineterminator="\n")
                    writers[table].writerow(HEADERS[table].split(","))
                writers[table].writerow(map(_cell, cells))
                counts[f"{table}.csv"] += 1
        folder.mkdir(exist_ok=True)
        (folder / SETTINGS_FILE).write_text(settings, encoding="utf-8")
        for path in Path(scratch).iterdir():
            path.replace(folder / path.name)

    notes = inputs.notes
    if seeing:
        notes.append(f"what the cameras of {abridged(sorted(seeing))} saw is left out, for a log has no table for it")
    if restarted := [name for name in result.agents if result.report["nodes"][name]["lives"] > 1]:
        notes.append(f"{abridged(restarted)} restarted, which a replay of the log will not do")
    return counts, notes


def _settings(result: Result, inputs: RecordedInputs) -> str:
    keys = result.settings.model_dump(mode="json", include=KEYS, exclude_defaults=True)
    if heights := {name: {"height": node.height} for name, node in inputs.nodes.items() if node.height}:
        keys["robots"] = heights
    return dump_yaml(keys)


def _rows(result: Result, inputs: RecordedInputs, seeing: set[str]) -> Iterator[TableRow]:
    """`seeing` gains the robots that have views which a log cannot hold."""
    yield from (("anchors", (name, *place)) for name, place in result.site.anchors.items())
    yield from (("landmarks", (name, *place)) for name, place in result.true_landmarks.items())
    for name, node in inputs.nodes.items():
        if any(node.antenna):
            yield "antennas", (name, "1", *node.antenna)
        if (start := node.start) and (sigma := start.known_to).position is not None:
            attitude = UNKNOWN_ATTITUDE if sigma.attitude is None else sigma.attitude
            yield "start", (name, *start.position, *start.orientation, sigma.position, attitude)
        for sample in _with_lapses(inputs.samples(name), node):
            if isinstance(sample, View) and not sample.polar and (sample.landmarks or sample.targets or sample.robots):
                seeing.add(name)
            yield from ((table, (f"{result.epoch + sample.t:.6f}", name, *cells)) for table, cells in _of(sample))
        if name in result.agents and (path := result.folder / "truth" / f"{name}.csv").exists():
            for t, *pose in read_truth(path).tolist():
                yield "truth", (f"{t:.6f}", name, *pose, *[math.nan] * (7 - len(pose)))


def _with_lapses(samples: Iterable[Sample], node: NodeSettings) -> Iterator[Sample]:
    """Add a stop where a command ran out, for in a log it would hold until the next."""
    lapse = math.inf
    for sample in samples:
        if isinstance(sample, Command):
            if sample.t > lapse:
                yield Command(lapse, (0, 0, 0), (0, 0, 0))
            lapse = sample.t + (node.command_timeout or math.inf)
        yield sample


def _of(sample: Sample) -> Iterator[TableRow]:
    match sample:
        case Gyro():
            yield "gyro", sample.w
        case Command():
            yield "cmd_vel", (*sample.v, *sample.w)
        case Ranges():
            columns = (
                sample.peers,
                sample.ranges,
                sample.sigmas or repeat(math.nan),
                sample.bearings or repeat(math.nan),
            )
            yield from (("ranges", row) for row in zip(*columns, strict=False) if is_name(row[0]))
        case View(polar=True):
            for peer, (x, y, _) in sample.landmarks.items():
                yield from [("ranges", (peer, math.hypot(x, y), math.nan, math.atan2(y, x)))] * is_name(peer)
        case Scan():
            yield "scans", (sample.first, sample.step, " ".join(f"{beam:.3f}" for beam in even_beams(sample)))


def even_beams(scan: Scan) -> list[float]:
    """Return the range at each whole step from the first angle, with NaN where a lidar's uneven beams leave a gap."""
    if not scan.step:
        return []
    ranges, slots = scan.ranges(), np.rint((scan.angles() - scan.first) / scan.step).astype(int)
    slots = slots.clip(0, 2 * len(ranges))
    beams = np.full(slots.max(initial=-1) + 1, np.nan)
    np.fmin.at(beams, slots, ranges)
    return list(beams.tolist())


def _cell(value: object) -> object:
    return "" if isinstance(value, float) and math.isnan(value) else value
