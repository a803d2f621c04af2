"""The robots' tracks from above, before the merge and after it."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from covey.experiments.evaluation.merging.outcome import MergeOutcome
from covey.fusion.kernels.arrays import Array, Indices, Mask

MAX_DRAWN = 300  # rejected links: more would hide the map
KEPT, REJECTED = "0.15", "tab:red"
COLOURS = [colormaps["tab20"](number) for number in (0, 2, 4, 8, 10, 12, 16, 18, 1, 3, 5, 9, 11, 13, 17, 19)]


def draw(path: Path, outcome: MergeOutcome) -> None:
    # A file's name may hold $, which is not mathematics, or letters that the font lacks.
    with rc_context({"text.parse_math": False, "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        _figure(outcome).savefig(path, dpi=120)


def _figure(outcome: MergeOutcome) -> Figure:
    graph, used, tied = outcome.read.graph, outcome.merged.used, outcome.tied
    figure = Figure(figsize=(12, 6 + 0.25 * (len(outcome.names) // 4)), layout="constrained")
    left, right = figure.subplots(1, 2)
    before, after = outcome.before()[:, :2, 3], outcome.after()[:, :2, 3]
    _tracks(left, "Before: each robot in its own frame", outcome, before, np.ones_like(tied))
    _tracks(right, f"After: in the frame of {outcome.names[0]}", outcome, after, tied)

    legend = []
    for robot, name in enumerate(outcome.names):
        label = name if tied[outcome.read.robots == robot].any() else f"{name} (untied)"
        legend.append((Line2D([], [], color=COLOURS[robot % len(COLOURS)]), label))
    on_map = graph.is_link & tied[graph.ends].all(axis=1)
    kept, rejected = np.flatnonzero(on_map & used), np.flatnonzero(on_map & ~used)
    if len(kept):
        _lines(right, after, graph.ends[kept], KEPT, width=0.5, layer=1)
        right.plot(*after[graph.ends[kept]].mean(axis=1).T, ".", color=KEPT, markersize=2 if len(kept) > 50 else 6)
        legend.append((Line2D([], [], color=KEPT, marker=".", linewidth=0.5), f"links kept: {len(kept)}"))
    if len(rejected):
        drawn = rejected[np.linspace(0, len(rejected) - 1, min(len(rejected), MAX_DRAWN)).astype(int)]
        _lines(right, after, graph.ends[drawn], REJECTED, width=0.15 if len(drawn) > 50 else 0.6, layer=0)
        total = np.count_nonzero(~used)
        label = f"links rejected: {total}" + (f" ({len(drawn)} drawn)" if len(drawn) < total else "")
        legend.append((Line2D([], [], color=REJECTED, linewidth=0.6), label))
    columns = max(1, min(6, 130 // (6 + max(len(label) for _, label in legend))))
    figure.legend(*zip(*legend, strict=True), loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _tracks(axes: Axes, title: str, outcome: MergeOutcome, places: Array, shown: Mask) -> None:
    graph, robots = outcome.read.graph, outcome.read.robots
    for robot in range(len(outcome.names)):
        mine, colour = shown & (robots == robot), COLOURS[robot % len(COLOURS)]
        own = graph.ends[~graph.is_link & mine[graph.ends[:, 0]]]
        _lines(axes, places, own, colour, width=1.0, layer=2)
        axes.plot(*places[mine][:1].T, "o", color=colour, markersize=5)
    axes.set(title=title, xlabel="x, m", ylabel="y, m")
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(alpha=0.25)


def _lines(axes: Axes, places: Array, ends: Indices, colour: ColorType, width: float, layer: int) -> None:
    axes.add_collection(LineCollection(list(places[ends]), colors=[colour], linewidths=width, zorder=layer))
