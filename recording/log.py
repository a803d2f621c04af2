"""Recorded data from real robots, whatever files it came in."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from heapq import merge
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covey.files.errors import abridged
from covey.sensors.samples import Command, Gyro, Ranges, Sample

Array = NDArray[np.float64]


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

    def samples(self, epoch: float) -> Iterator[Sample]:
        """In order of time, counted from `epoch`. With no gyro, the commanded turn rate stands in."""
        gyro = self.gyro if len(self.gyro) else self.commands[:, [0, 4, 5, 6]]
        return merge(
            (Gyro(t - epoch, w) for t, *w in _rows(gyro)),
            (Command(row[0] - epoch, row[1:4], row[4:]) for row in _rows(self.commands)),
            self._ranges(epoch),
            key=lambda sample: sample.t,
        )

    def _ranges(self, epoch: float) -> Iterator[Ranges]:
        for t, group in groupby(zip(_rows(self.ranges), self.peers, strict=True), key=lambda pair: pair[0][0]):
            rows, peers = zip(*group, strict=True)
            _, ranges, sigmas, bearings = zip(*rows, strict=True)
            yield Ranges(t - epoch, peers, ranges, sigmas, bearings)


@dataclass
class Log:
    anchors: dict[str, tuple[float, float, float]]
    nodes: dict[str, Streams]
    """Every robot, and each anchor that measured ranges."""
    settings: dict[str, Any] = field(default_factory=dict)
    """Scenario keys that a data set is known to need."""
    notes: list[str] = field(default_factory=list)
    skipped_rows: int = 0

    def span(self) -> tuple[float, float] | None:
        """The first and last time of any input. Truth has no say in it."""
        tables = [
            table for node in self.nodes.values() for table in (node.ranges, node.commands, node.gyro) if len(table)
        ]
        if not tables:
            return None
        return min(float(table[0, 0]) for table in tables), max(float(table[-1, 0]) for table in tables)

    def drop_unknown_peers(self) -> None:
        """Skip and report the ranges to a peer that is neither robot nor anchor, and from a node to itself."""
        unknown: dict[str, int] = {}
        for name, node in self.nodes.items():
            known = (self.nodes.keys() | self.anchors.keys()) - {name}
            keep = np.array([peer in known for peer in node.peers], dtype=bool)
            for peer in node.peers:
                if peer not in known:
                    what = "itself" if peer == name else repr(peer)
                    unknown[what] = unknown.get(what, 0) + 1
            node.ranges, node.peers = node.ranges[keep], [peer for peer in node.peers if peer in known]
        self.skipped_rows += sum(unknown.values())
        if to_itself := unknown.pop("itself", 0):
            self.notes.append(f"skipped {to_itself} ranges from a robot to itself")
        if unknown:
            count, peers = sum(unknown.values()), abridged(sorted(unknown))
            self.notes.append(f"skipped {count} ranges to unknown peers, neither robots nor anchors: {peers}")


def _rows(table: Array) -> Iterator[list[float]]:
    for first in range(0, len(table), 1024):
        yield from table[first : first + 1024].tolist()
