"""Cuts a dataset into overlapping windows of a bounded size, so that time grows with its length and memory does not."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from covey.fusion.smoothing.graph import Graph
from covey.fusion.smoothing.inputs import Dataset

MAX_POSE_UNKNOWNS, MAX_MEASUREMENTS = 30_000, 250_000  # in one window
MIN_SPACING, MAX_SPACING = 0.2, 1.0  # s between knots
MIN_WINDOW = 60.0  # s; rather than go below it, the measurements are thinned
OVERLAP = 0.15  # of a window, at each end, that only serves the rest
MIN_LIFE = 1e-3  # s within a window


class Window(NamedTuple):
    start: float
    end: float
    kept_from: float
    kept_until: float
    spacing: float


def plan_windows(data: Dataset) -> list[Window]:
    start, end = min(track.start for track in data.tracks), max(track.end for track in data.tracks)
    per_knot = (4 if data.planar else 6) * len({track.name for track in data.tracks})
    longest = max(MAX_MEASUREMENTS * (end - start) / max(len(data.measurements), 1), MIN_WINDOW)
    length = min(end - start, longest, MAX_POSE_UNKNOWNS / per_knot * MAX_SPACING)
    # A knot's cost grows with the cube of its unknowns, so a large swarm gets fewer.
    spacing = min(max(length * per_knot / MAX_POSE_UNKNOWNS, MIN_SPACING, per_knot / 100), MAX_SPACING)
    margin = OVERLAP * length
    count = math.ceil((end - start - 2 * margin) / (length - 2 * margin) - 1e-9)
    edges = np.linspace(start + margin, end - margin, count + 1).tolist()
    kept = [-math.inf, *edges[1:-1], math.inf]
    return [
        Window(max(a - margin - MIN_LIFE, start), min(b + margin + MIN_LIFE, end), kept[at], kept[at + 1], spacing)
        for at, (a, b) in enumerate(pairwise(edges))
    ]


def graph_of(data: Dataset, window: Window) -> tuple[Graph, list[int]] | None:
    """Return the window's graph and the numbers that its tracks have in `data`, or None if it has no measurement."""
    alive = [min(track.end, window.end) - max(track.start, window.start) >= MIN_LIFE for track in data.tracks]
    kept = np.array(alive + [True] * (data.sites - len(alive)))
    rows = data.measurements[slice(*np.searchsorted(data.measurements["t"], [window.start, window.end + MIN_LIFE]))]
    rows = rows[kept[rows["source"]] & kept[rows["peer"]]]
    if not len(rows):
        return None
    if len(rows) > 1.2 * MAX_MEASUREMENTS:  # at random, for a stride could fall in step with the radios' turns
        rows = rows[np.sort(np.random.default_rng(0).choice(len(rows), MAX_MEASUREMENTS, replace=False))]
    for end in ("source", "peer"):
        rows[end] = (np.cumsum(kept) - 1)[rows[end]]
    numbers = np.flatnonzero(alive).tolist()
    part = replace(data, tracks=[data.tracks[number] for number in numbers], measurements=rows)
    return Graph(part, window.start, window.end, window.spacing), numbers
