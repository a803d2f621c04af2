"""Error over time, by method, as the paper plots it."""

import numpy as np
from matplotlib.figure import Figure

COLOURS = {
    "dpf": "C0",
    "ekf": "C4",
    "published": "C1",
    "published_no_mapping": "C3",
    "range_only": "C2",
    "dead_reckoning": "C7",
}


def plot_errors(path, title, times, panels, faults=None):
    """Each panel holds, by method, the squared errors of many agents over `times`."""
    figure = Figure(figsize=(8.5, 1.2 + 2.6 * len(panels)), layout="constrained")
    stack = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (label, curves) in zip(stack, panels.items(), strict=True):
        for name, squares in curves.items():
            axes.semilogy(
                times, np.sqrt(squares.mean(axis=0)), label=name, color=COLOURS.get(name, "black"), linewidth=1
            )
        for name, span in (faults or {}).items():
            axes.axvspan(*span, color="0.8")
            axes.text(span[1] + 4, 0.03, name, transform=axes.get_xaxis_transform(), fontsize=8)
        axes.set(ylabel=label, xlim=(0, times[-1]))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(which="both", alpha=0.25)
    stack[0].set_title(title)
    stack[-1].set_xlabel("time, s")
    figure.legend(*stack[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)
    print(f"drew {path}")
