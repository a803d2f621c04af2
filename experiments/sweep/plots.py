"""A sweep's metrics against one varied key."""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from covey.experiments.sweep.grid import Grid, Setting
from covey.experiments.sweep.statistics import figure_of, outcomes_of, values_of
from covey.experiments.trials.trial import Outcome
from covey.files import units

MAX_LINES = 10  # as many as have colours of their own
LONGEST_LABEL = 28
LOGARITHMIC = 20  # the ratio of the largest value to the least, from which on the axis is logarithmic
_UNITS = units.TIME | units.LENGTH | units.ANGLE | units.SHARE | units.RATE | units.SPEED | units.BIT_RATE


def plot_key(path: Path, grid: Grid, key: str, metrics: Sequence[str], outcomes: Mapping[str, Outcome]) -> None:
    """Draw a panel for each metric, and a line for each combination of the other keys."""
    column, values = list(grid.varied).index(key), grid.varied[key]
    lines: dict[str, list[Setting]] = defaultdict(list)
    for setting in grid.settings:
        lines[", ".join(setting.values[:column] + setting.values[column + 1 :])].append(setting)
    shown = dict(list(lines.items())[:MAX_LINES])
    numbers = _as_numbers(values)
    places = dict(zip(values, numbers or range(len(values)), strict=True))

    # Without parse_math, a value that holds two dollar signs would be typeset.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings(action="ignore"):
        across = 2 if len(metrics) == 4 else min(len(metrics), 3)
        down = math.ceil(len(metrics) / across)
        figure = Figure(figsize=(1.5 + 4.2 * across, 0.8 + 3.2 * down), layout="constrained")
        for number, metric in enumerate(metrics, start=1):
            axes = figure.add_subplot(down, across, number, title=metric, xlabel=_short(key))
            for index, settings in enumerate(shown.values()):
                aside = 0.0 if numbers else 0.5 * ((index + 0.5) / len(shown) - 0.5)
                points = [
                    (places[one.values[column]] + aside, values_of(outcomes_of(grid, one, outcomes), metric))
                    for one in settings
                ]
                _draw_line(axes, sorted(point for point in points if point[1]), f"C{index}", bool(numbers))
            _mark_values(axes, places, numbers)
        if len(lines) > 1:
            others = ", ".join(other for other in grid.varied if other != key)
            more = f"\n(the first {len(shown)} of {len(lines)})" if len(shown) < len(lines) else ""
            handles = [Line2D([], [], color=f"C{index}", marker="o") for index in range(len(shown))]
            figure.legend(handles, map(_short, shown), title=_short(others, 60) + more, loc="outside right center")
        name = _short(grid.settings[0].scenario.name)
        figure.suptitle(f"{name}: each run, and the mean with its 95 % confidence interval")
        figure.savefig(path, dpi=110)


def _draw_line(axes: Any, points: list[tuple[float, list[float]]], colour: str, joined: bool) -> None:
    figures = [figure_of(values) for _, values in points]
    for place, values in points:
        axes.plot(np.full(len(values), place), values, ".", color=colour, alpha=0.3, markersize=4)
    axes.errorbar(
        [place for place, _ in points],
        [one.mean for one in figures],
        [0.0 if one.high_95 is None else one.high_95 - one.mean for one in figures],
        fmt="o-" if joined else "o",
        color=colour,
        capsize=4,
    )


def _mark_values(axes: Any, places: Mapping[str, float], numbers: list[float] | None) -> None:
    if numbers and min(numbers) > 0 and max(numbers) >= LOGARITHMIC * min(numbers):
        axes.set_xscale("log")
        axes.set_xticks([], minor=True)
    step = math.ceil(len(places) / 12)
    marked = sorted(places, key=places.__getitem__)[::step]
    slant = {"rotation": 25, "ha": "right"} if sum(map(len, marked)) > 40 else {}
    axes.set_xticks([places[value] for value in marked], list(map(_short, marked)), **slant)
    if not numbers:
        axes.set_xlim(-0.5, len(places) - 0.5)
    axes.grid(alpha=0.3)


def _as_numbers(values: Sequence[str]) -> list[float] | None:
    try:
        numbers = [float(str(units.to_si(value, _UNITS))) for value in values]
    except ValueError:
        return None
    return numbers if all(abs(number) < 1e100 for number in numbers) else None


def _short(text: str, most: int = LONGEST_LABEL) -> str:
    """Shorten a label, and keep mostly its end, for that is where two paths differ."""
    return text if len(text) <= most else f"{text[: most // 3]}…{text[-(2 * most // 3) :]}"
