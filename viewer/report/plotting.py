"""Figures as inline SVG. Their margins are fixed, for matplotlib's own layout would double their cost."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from covey.fusion.kernels.arrays import Array
from covey.scenarios.faults.schema import INSTANT, Fault
from covey.viewer import colours
from covey.viewer.markup import Html, tag

WIDTH = 9.5  # inches, as are the margins
LEFT, RIGHT, TOP, BOTTOM, GAP = 0.7, 0.15, 0.25, 0.45, 0.2
MAX_SHADED, MAX_NUMBERED = 100, 20  # faults


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    style = {
        "svg.fonttype": "none",
        "svg.hashsalt": "covey",  # or the same run would give another file each time
        "text.parse_math": False,
        "text.usetex": False,
        "font.size": 9,
        "axes.edgecolor": colours.FAINT,
        "axes.labelcolor": colours.MUTED,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.formatter.useoffset": False,
        "axes.formatter.limits": (-5, 9),
        "xtick.color": colours.MUTED,
        "ytick.color": colours.MUTED,
        "xtick.major.size": 0,
        "ytick.major.size": 0,
        "axes.grid": True,
        "axes.axisbelow": True,
        "grid.color": "#eceff2",
    }
    with rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        yield


def stacked(*heights: float) -> list[Axes]:
    """Make a figure with axes of these heights, one below the other."""
    total = TOP + sum(heights) + GAP * (len(heights) - 1) + BOTTOM
    figure, top, made = Figure(figsize=(WIDTH, total)), total - TOP, []
    for height in heights:
        box = LEFT / WIDTH, (top - height) / total, 1 - (LEFT + RIGHT) / WIDTH, height / total
        made.append(figure.add_axes(box))
        top -= height + GAP
    return made


def from_above(points: Array) -> Axes:
    """Make axes of equal scales that hold these points."""
    points = points[np.isfinite(points).all(axis=1)]
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else (np.zeros(2), np.zeros(2))
    centre, size = (low + high) / 2, 1.1 * np.maximum(high - low, 1.0)
    width = WIDTH - LEFT - RIGHT
    height = float(np.clip(width * size[1] / size[0], 2.5, 5.2))
    half = max(size[0] / width, size[1] / height) * np.array([width, height]) / 2
    (axes,) = stacked(height)
    x, y = np.column_stack([centre - half, centre + half])
    axes.set(xlim=x, ylim=y, xlabel="x (m)", ylabel="y (m)")
    return axes


def over_time(duration: float, faults: Sequence[Fault], *heights: float) -> list[Axes]:
    """Make stacked time axes, with the faults shaded and numbered from 1."""
    made = stacked(*heights)
    for axes in made:
        axes.set_xlim(0, duration or 1)
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=(1, 2, 5, 10), integer=True, min_n_ticks=2))
        for fault in faults[:MAX_SHADED]:
            if fault.kind in INSTANT or fault.end - fault.at < duration / 300:  # too brief for a band to show
                axes.axvline(fault.at, color=colours.WARNING, linewidth=1)
            else:
                axes.axvspan(fault.at, min(fault.end, duration), color=colours.WARNING, alpha=0.13, linewidth=0)
    numbers: dict[float, list[str]] = {}
    for number, fault in enumerate(faults[:MAX_NUMBERED], 1):
        near = next((at for at in numbers if abs(at - fault.at) < duration / 40), fault.at)
        numbers.setdefault(near, []).append(str(number))
    for at, some in numbers.items():
        made[0].text(at, 1.02, ",".join(some), transform=made[0].get_xaxis_transform(), color=colours.WARNING)
    for axes in made[:-1]:
        axes.set_xticklabels([])
    made[-1].set_xlabel("time (s)")
    return made


def inline(axes: Axes, meaning: str) -> Html:
    """Return the whole figure that holds these axes, as SVG."""
    text, figure = io.StringIO(), axes.get_figure(root=True)
    assert figure
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    svg = re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg[svg.index("<svg") :], count=2)
    svg = re.sub(r"(?<=font-family: )'DejaVu Sans'[^;\"]*", "inherit", svg)
    return tag("div.plot", Html(svg), role="img", aria_label=meaning)
