"""Recorded data from real robots, whatever files it came in."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from heapq import merge
from itertools import compress, groupby
from typing import Any

import numpy as np

from covey.files.names import is_name
from covey.files.places import Point
from covey.files.wording import abridged
from covey.fusion.kernels.arrays import Array
from covey.sensors.samples import Command, Gyro, Ranges, Sample, Vector, View


@dataclass
class Streams:
    """What one robot or anchor recorded. Each table's first column is the time, and rises."""

    ranges: Array = field(default_factory=lambda: np.empty((0, 4)))
    """t, range, sigma, bearing; the last two are NaN where not given."""
    peers: list[str] = field(default_factory=list)
    commands: Array = field(default_factory=lambda: np.empty((0, 7)))
    """t, velocity, turn rate."""
    gyro: Array = field(default_factory=lambda: np.empty((0, 4)))
    start: Array | None = None
    """Position, quaternion, and the standard deviations of position and attitude."""
    truth: Array = field(default_factory=lambda: np.empty((0, 4)))
    """t, position, and the quaternion if it is known."""
    antennas: dict[str, Point] = field(default_factory=dict)
    """Each tag's lever arm."""
    tags: list[tuple[str, str]] = field(default_factory=list)
    """For each range, its own tag and the peer's, which may be empty. The list is empty if no range names one."""

    def samples(self, epoch: float, landmarks: Collection[str], robots: Collection[str]) -> Iterator[Sample]:
        """Yield the samples in order of time from `epoch`. With no gyro, the commanded turn rate stands in.

        A range with a bearing to one of `landmarks` or `robots` is a view of it.
        """
        gyro = self.gyro if len(self.gyro) else self.commands
        return merge(
            (Gyro(row[0], row[-3:]) for row in _rows(gyro, epoch)),
            (Command(row[0], row[1:4], row[4:]) for row in _rows(self.commands, epoch)),
            self._ranges(epoch, landmarks, robots),
            key=lambda sample: sample.t,
        )

    def _ranges(self, epoch: float, landmarks: Collection[str], robots: Collection[str]) -> Iterator[Ranges | View]:
        for t, group in groupby(zip(_rows(self.ranges, epoch), self.peers, strict=True), key=lambda pair: pair[0][0]):
            rows = [(peer, distance, sigma, bearing) for (_, distance, sigma, bearing), peer in group]
            if to_nodes := [row for row in rows if row[0] not in landmarks]:
                yield Ranges(t, *zip(*to_nodes, strict=True))
            if any(seen := (_points(rows, landmarks), _points(rows, robots))):
                yield View(t, seen[0], {}, polar=True, robots=seen[1])


def _points(rows: list[tuple[str, float, float, float]], among: Collection[str]) -> dict[str, Vector]:
    return {
        peer: (distance * math.cos(bearing), distance * math.sin(bearing), 0.0)
        for peer, distance, _, bearing in rows
        if peer in among and math.isfinite(bearing)
    }


@dataclass
class Log:
    """All that a replay takes from a log, whichever format it came in."""

    anchors: dict[str, tuple[float, float, float]]
    nodes: dict[str, Streams]
    """Every robot, and each anchor that measured ranges."""
    notes: list[str] = field(default_factory=list)
    skipped_rows: int = 0
    landmarks: set[str] = field(default_factory=set)
    """The peers that are neither robots nor anchors, and have a bearing."""
    true_landmarks: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    diagnoses: list[dict[str, Any]] = field(default_factory=list)
    """What is wrong with the files, each with its `kind`, `subjects` and `text`."""

    def span(self) -> tuple[float, float] | None:
        """Return the first and last time of any input, leaving truth aside."""
        tables = [
            table for node in self.nodes.values() for table in (node.ranges, node.commands, node.gyro) if len(table)
        ]
        if not tables:
            return None
        return min(float(table[0, 0]) for table in tables), max(float(table[-1, 0]) for table in tables)

    def sort_out_peers(self) -> None:
        """Find the landmarks. Skip and report the ranges to other unknown peers, and from a node to itself."""
        unknown: dict[str, int] = {}
        everyone = self.nodes.keys() | self.anchors.keys()
        for name, node in self.nodes.items():
            known = (everyone & {*node.peers}) - {name}
            strangers = {peer for peer in {*node.peers} - known - {name} if is_name(peer)}
            of_landmark = np.array([peer in strangers for peer in node.peers], dtype=bool) & np.isfinite(
                node.ranges[:, 3]
            )
            self.landmarks.update(compress(node.peers, of_landmark))
            keep = np.array([peer in known for peer in node.peers], dtype=bool) | of_landmark
            for peer in compress(node.peers, ~keep):
                what = "itself" if peer == name else repr(peer)
                unknown[what] = unknown.get(what, 0) + 1
            if not keep.all():
                node.ranges, node.peers = node.ranges[keep], list(compress(node.peers, keep))
                node.tags = list(compress(node.tags, keep))
        self.skipped_rows += sum(unknown.values())
        if to_itself := unknown.pop("itself", 0):
            self.notes.append(f"skipped {to_itself} ranges from a robot to itself")
        if unknown:
            count, peers = sum(unknown.values()), abridged(sorted(unknown))
            self.notes.append(f"skipped {count} ranges to unknown peers, neither robots nor anchors: {peers}")


def _rows(table: Array, epoch: float) -> Iterator[list[float]]:
    """Yield rows with times from `epoch` in whole microseconds, as Unix time has, so that any epoch gives the same."""
    for first in range(0, len(table), 256):
        rows = table[first : first + 256].copy()
        rows[:, 0] = (rows[:, 0] - epoch).round(6)
        yield from rows.tolist()
