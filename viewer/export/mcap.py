"""Writes RESULT/export.mcap. It takes a few seconds of the run at a time, so its memory does not grow with the run."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import count
from operator import itemgetter
from typing import Any

import numpy as np
from mcap_protobuf.writer import Writer

from covey import __version__
from covey.experiments.evaluation.scoring.poses import CHI_SQUARED_95, COVARIANCE
from covey.fusion.graph.poses import SPATIAL, to_rows
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.sensors.samples import Ranges, Sample, Scan, Vector
from covey.viewer import colours
from covey.viewer.export import foxglove
from covey.viewer.export.inputs import RecordedInputs
from covey.viewer.result import Result
from covey.viewer.tracks import TrackStretch
from covey.viewer.wording import dated, is_unix_time

FILE = "export.mcap"
WINDOW = 5.0  # s
MAX_RECORDED = 200  # nodes whose ranges and scans are exported, for each holds a file open

Entry = tuple[int, str, foxglove.Message]
"""A message, after its time in nanoseconds and its topic."""


def write_mcap(result: Result, progress: Callable[[float], None]) -> tuple[Counter[str], list[str]]:
    """Return the number of messages of each kind of topic, and notes. `progress` is given the time reached."""
    export, counts = _Export(result), Counter[str]()
    partial = result.folder / f".{FILE}.part"
    try:
        with partial.open("wb") as file, Writer(file) as writer:
            writer.add_metadata("covey", {"version": __version__, "time_offset": str(export.offset)})
            for stamp, topic, message in export.entries(progress):
                writer.write_message(topic, message, log_time=stamp, publish_time=stamp)
                counts[topic.rpartition("/")[2]] += 1
        partial.replace(result.folder / FILE)
    finally:
        partial.unlink(missing_ok=True)
    return counts, export.notes


class _Export:
    def __init__(self, result: Result) -> None:
        self._result, inputs = result, RecordedInputs(result.folder)
        self.notes = inputs.notes
        if not inputs.nodes:
            self.notes.append("the result has no recordings, so there are no ranges and no scans")
        if len(inputs.nodes) > MAX_RECORDED:
            self.notes.append(f"the ranges and scans are those of {MAX_RECORDED} of the {len(inputs.nodes)} nodes")
        self._samples = {name: inputs.samples(name) for name in list(inputs.nodes)[:MAX_RECORDED]}
        self._waiting: dict[str, Sample | None] = {name: next(own, None) for name, own in self._samples.items()}
        self._statuses: dict[str, tuple[str, str]] = {}
        # A clock that holds no date is set by the moment at which the run began.
        began = next(path for name in ("site.json", "scenario.yaml") if (path := result.folder / name).exists())
        self.offset = 0 if is_unix_time(result.epoch) else math.floor(began.stat().st_mtime - result.epoch)
        """Whole seconds that are added to the times of the result's files."""

    def entries(self, progress: Callable[[float], None]) -> Iterator[Entry]:
        """Yield all messages in order of time, but for samples that arrived late."""
        result, once = self._result, sorted(self._once(), key=itemgetter(0), reverse=True)
        for start in (WINDOW * number for number in count()):
            is_last = start + WINDOW > result.duration
            end = math.inf if is_last else start + WINDOW
            tracks = {name: result.track(name, start, start + WINDOW) for name in result.agents}
            entries = [entry for name in tracks for entry in self._poses(name, tracks[name], start, end)]
            entries += [entry for name in self._samples for entry in self._sensed(name, tracks, end)]
            due = []
            while once and (is_last or once[-1][0] < self._stamp(end)):
                due.append(once.pop())
            yield from sorted(due + entries, key=itemgetter(0))
            progress(min(end, result.duration))
            if is_last:
                return

    def _stamp(self, t: float) -> int:
        return max(round((self._result.epoch + t) * 1e6) * 1000 + self.offset * 10**9, 0)

    def _once(self) -> Iterator[Entry]:
        result, first, last = self._result, self._stamp(0), self._stamp(self._result.duration)
        yield first, "/site", foxglove.site(first, result.site)
        for frame, placing in result.placings.items():
            yield (
                first,
                "/tf",
                foxglove.transform(first, COMMON_FRAME, frame, to_rows(placing[None], SPATIAL)[0].tolist()),
            )
        lines = [(0.0, "INFO", "note", note) for note in result.report["notes"]]
        lines += [
            (one["since"], "WARNING", one["kind"], dated(one, result.report))
            for one in result.report.get("diagnoses", ())
        ]
        for t, level, name, text in lines:
            yield self._stamp(t), "/diagnoses", foxglove.log_line(self._stamp(t), level, name, text)
        for fault in result.settings.occurrences:
            for t, text in ((fault.at, str(fault)), (fault.end, f"end of {fault}")):
                if t < result.duration:
                    yield self._stamp(t), "/faults", foxglove.log_line(self._stamp(t), "WARNING", "fault", text)

        holder, world = next(((name, one) for name in result.agents if (one := result.last_world(name))), ("", None))
        worlds = [(self._stamp(one["t"]), one["world"]) for one in result.history.get(holder, ()) if "world" in one]
        for stamp, snapshot in [*worlds, *([(last, world)] if world else [])]:
            yield stamp, "/landmarks", foxglove.things(stamp, snapshot)
            if cells := foxglove.grid(stamp, snapshot):
                yield stamp, "/map", cells

    def _poses(self, name: str, track: TrackStretch, start: float, end: float) -> Iterator[Entry]:
        result = self._result
        for t, *numbers in track.truth.tolist():
            if start <= t < min(end, result.duration + 1e-6):
                yield self._stamp(t), f"/{name}/truth", foxglove.pose(self._stamp(t), COMMON_FRAME, numbers)
        if not len(rows := np.flatnonzero((track.t >= (start or -math.inf)) & (track.t < end))):
            return
        shapes = foxglove.ellipsoid_shapes(track.poses[rows][:, COVARIANCE] * CHI_SQUARED_95[2 if result.planar else 3])
        colour = colours.of_agent(result.agents.index(name))
        for row, shape in zip(rows, shapes.tolist(), strict=True):
            (t, *numbers), status, frame = track.poses[row, :8].tolist(), track.statuses[row], track.frames[row]
            stamp = self._stamp(t)
            yield stamp, f"/{name}/pose", foxglove.pose(stamp, frame, numbers)
            yield stamp, "/tf", foxglove.transform(stamp, frame, _body(name), numbers)
            yield (
                stamp,
                f"/{name}/ellipsoid",
                foxglove.ellipsoid(stamp, frame, name, status, numbers[:3], shape, colour),
            )
            if self._statuses.get(name) != (status, frame):
                self._statuses[name], level = (
                    (status, frame),
                    "INFO" if status in ("tracking", "starting") else "WARNING",
                )
                yield stamp, "/status", foxglove.log_line(stamp, level, name, f"{status}, in the frame {frame}")

    def _sensed(self, name: str, tracks: dict[str, TrackStretch], end: float) -> Iterator[Entry]:
        while (sample := self._waiting[name]) and not sample.t >= end:
            self._waiting[name] = next(self._samples[name], None)
            if isinstance(sample, Scan) and math.isfinite(sample.t):
                yield self._stamp(sample.t), f"/{name}/scan", foxglove.scan(self._stamp(sample.t), _body(name), sample)
            elif isinstance(sample, Ranges) and math.isfinite(sample.t):
                stamp, (frame, place) = self._stamp(sample.t), self._place(name, sample.t, tracks)
                peers = (self._place(peer, sample.t, tracks) for peer in sample.peers)
                theirs = [there if own == frame else None for own, there in peers]
                measured = zip(sample.peers, sample.ranges, theirs, strict=False)
                yield stamp, f"/{name}/ranges", foxglove.ranges(stamp, frame, place, measured)

    def _place(self, name: str, t: float, tracks: dict[str, TrackStretch]) -> tuple[Any, Vector | None]:
        """Return a node's frame and its latest place."""
        if name not in tracks or not (count := np.searchsorted(tracks[name].t, t + 1e-6)):
            return COMMON_FRAME, self._result.site.anchors.get(name)
        return tracks[name].frames[count - 1], tracks[name].places[count - 1].tolist()


def _body(name: str) -> str:
    return f"{name}/base_link"
