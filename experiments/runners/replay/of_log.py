"""Replay of a log: a log folder, a bag, or a data set's own files."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from covey.agents.description import MIN_TIMEOUT, Inputs, RobotDescription, node_settings
from covey.agents.settings import MAX_ANCHORS, PriorSigma, Start, WorldModel
from covey.experiments.evaluation.results import Results
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.replay.source import RecordedSource, Stream
from covey.experiments.runners.virtual_time import run_virtual
from covey.files.errors import InputError
from covey.files.settings import placing_errors, validate
from covey.files.text import find_file
from covey.files.user_code import find_code
from covey.files.yaml_file import Document, read_yaml
from covey.recording.antennas import centroid, merge_antennas
from covey.recording.log import Log, Streams
from covey.runtime.plug_ins import load_estimator
from covey.scenarios.faults.confusion import Confusion
from covey.scenarios.schema import MAX_AGENTS, MAX_DURATION, RunSettings
from covey.sensors.samples import Sample, View

GYRO_SILENT_PERIODS = 10
SETTINGS_FILE = "covey.yaml"


def settings_document(source: Path, file: Path, defaults: dict[str, Any], overrides: Sequence[str]) -> Document:
    """`defaults` are the keys that a data set is known to need. `file` need not exist."""
    document = read_yaml(file) if (file := find_file(file.parent, file.name)).exists() else Document(str(source))
    name = source.resolve().name if source.is_dir() else source.stem
    document.data = {"name": name[:100]} | copy.deepcopy(defaults) | document.data
    for override in overrides:
        document.override(override)
    return document


class LogReplay:
    def __init__(
        self, folder: Path, document: Document, read: Callable[[bool], Log], heights: Mapping[str, float] = {}
    ) -> None:
        """`read` is told whether `mapping` is on. `heights` are those that the settings give."""
        settings = validate(document, RunSettings)
        if settings.filter.is_users_own:
            found = settings.filter.with_file(partial(find_code, Path(document.source).parent))
            load_estimator(found.method)
            settings = settings.model_copy(update={"filter": found})
        if heights and settings.motion != "planar":
            raise document.error(("height",), "holds only under motion: planar", "set that, or leave the height out")
        log = read(settings.mapping is not None)
        inputs = {name: _inputs(node, heights.get(name)) for name, node in log.nodes.items()}
        levels = {name: one.height for name, one in inputs.items()} if settings.motion == "planar" else None
        merge_antennas(log, settings.noise.range, levels)

        robots = [name for name in log.nodes if name not in log.anchors]
        span = log.span()
        if span is None or not robots:
            raise InputError(folder, "holds no usable row of any robot", "; ".join(log.notes) or "see docs/logs.md")
        if len(robots) > MAX_AGENTS or len(log.anchors) > MAX_ANCHORS:
            raise InputError(folder, f"has over {MAX_AGENTS} robots or {MAX_ANCHORS} anchors", "check the id columns")
        first, last = span
        if last - first > MAX_DURATION:
            cause = f"its times run from {first:.0f} to {last:.0f}, over the limit of {MAX_DURATION:.0f} s"
            raise InputError(folder, cause, "give all times in seconds, on one clock")

        rate = settings.filter.rate
        duration = min(settings.duration or math.inf, max(math.ceil(round(last - first, 6) * rate), 1) / rate)
        swarm = settings.model_copy(
            update={"world": settings.world or (WorldModel() if log.landmarks or settings.mapping else None)}
        )
        names = sorted(log.nodes, key=lambda name: (len(name), name))
        described = {name: (RobotDescription(antenna=centroid(log.nodes[name])), inputs[name]) for name in names}
        nodes = node_settings(swarm, log.anchors, described)
        notes = log.notes + [
            f"{name} has no velocity commands, so it goes by ranges alone"
            for name in robots
            if not len(log.nodes[name].commands)
        ]
        self.plan = Plan(
            settings.model_copy(update={"duration": duration}),
            nodes,
            duration,
            first,
            notes,
            log.skipped_rows,
            log.true_landmarks,
            log.diagnoses,
        )
        self._truth = {name: log.nodes[name].truth for name in robots if len(log.nodes[name].truth)}
        confusion, visible = Confusion(settings, log.landmarks), robots if settings.mapping else ()
        streams = {
            name: _confused(node.samples(first, log.landmarks, visible), confusion) for name, node in log.nodes.items()
        }
        with placing_errors(document):
            self.plan.settings.check_faults(robots, log.anchors)
            self._source = RecordedSource(self.plan, streams, self._truth, settings.faults)

    def run(self, results: Results, progress: Callable[[float], None]) -> None:
        for name, truth in self._truth.items():
            results.add_track(name, truth)
        run_virtual(self.plan, self._source, results, progress)


def _confused(samples: Iterator[Sample], confusion: Confusion) -> Stream:
    return ((sample.t, confusion.apply(sample) if isinstance(sample, View) else sample) for sample in samples)


def _inputs(streams: Streams, height: float | None) -> Inputs:
    start = None
    if streams.start is not None:
        x, y, z, qx, qy, qz, qw, position, attitude = streams.start.tolist()
        z = z if height is None else height
        start = Start(
            position=(x, y, z), orientation=(qx, qy, qz, qw), known_to=PriorSigma(position=position, attitude=attitude)
        )
    gyro_timeout = None
    if len(streams.gyro) > 1:
        gyro_timeout = max(MIN_TIMEOUT, GYRO_SILENT_PERIODS * round(float(np.median(np.diff(streams.gyro[:, 0]))), 6))
    return Inputs(
        start,
        height=start.position[2] if start else height or 0.0,
        has_commands=bool(len(streams.commands)),
        gyro_timeout=gyro_timeout,
        command_timeout=None,
    )
