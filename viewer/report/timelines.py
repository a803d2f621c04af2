"""The sections that run along time: the error, each agent's own, and the traffic."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from covey.files.wording import counted
from covey.fusion.kernels.arrays import Array
from covey.scenarios.faults.schema import INSTANT, Fault
from covey.viewer import colours
from covey.viewer.markup import Content, Html, joined, tag
from covey.viewer.report.document import aside, legend, marked, section, wide_table
from covey.viewer.report.plotting import MAX_NUMBERED, inline, over_time
from covey.viewer.result import SAMPLES, Result, traffic
from covey.viewer.tracks import TrackStretch
from covey.viewer.wording import last_status

MAX_BINS, SPARK_BINS, TRAFFIC_BINS = 400, 130, 200
MIN_ERROR = 1e-3  # m; the foot of the logarithmic scale


class Curves(NamedTuple):
    """Errors and bounds for each agent and bin of time, with NaN where there is no figure."""

    t: Array
    worst: Array
    mean_square: Array
    bound: Array


def error_section(result: Result) -> Html:
    curves = _curves(result, MAX_BINS)
    if np.isnan(curves.bound).all():
        return joined()
    faults, scored_from = faults_within(result), result.settings.score.start
    (axes,) = over_time(result.duration, faults, 2.9)
    bound = _across(np.nanmedian, curves.bound)
    weights = np.array(list(result.sampled_agents.values()))[:, None] * np.isfinite(curves.mean_square)
    totals = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
    worst, rms = _across(np.nanmax, curves.worst), np.sqrt(np.nansum(weights * curves.mean_square, axis=0) / totals)
    has_truth, several = not np.isnan(rms).all(), len(result.overview) > 1
    widest = _across(np.nanmax, curves.bound)
    high = 1.3 * max(np.nanmax(np.fmax(worst, bound)), np.nanpercentile(widest, 95))
    low = max(np.nanpercentile(np.fmin(rms, bound), 2) / 2, MIN_ERROR)
    axes.set(yscale="log", ylim=(low, max(high, 10 * low)), ylabel="metres")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if axes.get_ylim()[1] < 300 * low else (1,)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_locator(NullLocator())

    axes.fill_between(curves.t, low, bound, color=colours.PALE_BLUE, alpha=0.7, linewidth=0)
    keys = [("■", colours.PALE_BLUE, "claimed 95 % bound" + ", median agent" * several)]
    if several:
        axes.plot(curves.t, widest, color=colours.BLUE, linewidth=0.7, linestyle=(0, (3, 2)))
        keys.append(("┄", colours.BLUE, "the widest bound"))
    if has_truth and several:
        axes.plot(curves.t, worst, color=colours.BAD, linewidth=0.8)
        keys.insert(0, ("—", colours.BAD, "the worst error"))
    if has_truth:
        axes.plot(curves.t, rms if several else worst, color=colours.INK, linewidth=1.3)
        keys.insert(0, ("—", colours.INK, "RMS error of the agents" if several else "error"))
    if has_truth and 0 < scored_from < result.duration:
        axes.axvline(scored_from, color=colours.MUTED, linewidth=0.8, linestyle=":")
        keys.append(("┊", colours.MUTED, "scored from here"))
    keys += [("■", "#f3dcb3", "fault")] if faults else []
    sampled = len(result.sampled_agents)
    return section(
        "Error over time" if has_truth else "Claimed uncertainty over time",
        inline(axes, "the position error and its claimed bound over time"),
        legend(keys),
        aside(
            f"The bound is the longest half axis of the 95 % {'ellipse' if result.planar else 'ellipsoid'}.",
            "" if has_truth else f"The error is not known: {result.report.get('why_no_error', 'there is no truth')}.",
            f"Estimated from {sampled} agents, the worst among them." if sampled < len(result.agents) else "",
            f"The run is sampled at {SAMPLES} times, so a short spike may not show." if result.is_long else "",
        ),
        _fault_table(faults, result.duration),
    )


def agents_section(result: Result) -> Html:
    curves, rows = _curves(result, SPARK_BINS), []
    troubled = {name for one in result.report.get("diagnoses", ()) for name in one["subjects"]}
    tallest = _across(np.nanpercentile, np.fmax(curves.worst, curves.bound).ravel(), 90)
    for index, (name, track) in enumerate(result.overview.items()):
        node = result.report["nodes"][name]
        status = last_status(node)
        rows.append(
            [
                marked("●", colours.of_agent(result.agents.index(name)), name),
                _spark(track, curves.worst[index], curves.bound[index], 2 * float(tallest), result),
                *(f"{node[key]:.3f} m" if key in node else "–" for key in ("position_rmse", "position_max")),
                f"{100 * node['inside_95']:.0f} %" if "inside_95" in node else "–",
                tag(
                    "span",
                    status,
                    style=f"color: {colours.of_status(status, name in troubled)}",
                    title=node.get("stopped", {}).get("cause", ""),
                ),
                str(max(node["lives"] - 1, 0) or ""),
            ]
        )
    headings = "agent", "error, bound and status", "RMS error", "worst", "inside 95 %", "last status", "restarts"
    statuses = (("tracking", "tracking"), ("starting", "starting or dead reckoning"), ("lost", "lost"))
    hidden = len(result.agents) - len(rows)
    return section(
        "Agents",
        wide_table(headings, rows, (2, 3, 4, 6)),
        legend(
            [*(("▬", colours.of_status(status), text) for status, text in statuses), ("▭", colours.FAINT, "no pose")]
        ),
        aside(f"And {counted(hidden, 'more agent')}, in report.json.") if hidden else "",
    )


def traffic_section(result: Result) -> Html:
    nodes = result.report["nodes"]
    sent = {name: node["counters"].get("bytes_published", 0) / (result.duration or 1) for name, node in nodes.items()}
    busiest = max(sent, key=sent.__getitem__)
    summary = f"A node published {np.mean(list(sent.values())):.0f} B/s on average, and {busiest} the most: "
    summary += f"{sent[busiest]:.0f} B/s."
    # Bins at least as long as the gaps between entries, or the same figure would be drawn as if measured twice.
    bins = min(max(map(len, result.history.values()), default=0), TRAFFIC_BINS)
    if bins < 2:
        return section("Traffic", tag("p", summary))

    last = max(entries[-1]["t"] for entries in result.history.values())
    edges = np.linspace(0, last, bins)
    counts = [traffic(entries) for entries in result.history.values()]
    published, offered, lost = (
        np.diff([np.interp(edges, own[:, 0], own[:, column]) for own in counts]) for column in (1, 2, 3)
    )
    heard = np.array([[entry["t"], len(entry["heard"])] for entries in result.history.values() for entry in entries])
    heard = heard[heard[:, 0] > heard[:, 0].min()]  # at its first step a node cannot have heard anyone
    rates, has_losses = published / np.diff(edges), bool(lost.any())

    bytes_axes, peers_axes, *loss_axes = over_time(
        result.duration, faults_within(result), 1.4, 0.9, *[0.9] * has_losses
    )
    bytes_axes.stairs(rates.max(axis=0), edges, baseline=None, color=colours.MUTED, linewidth=0.8)
    bytes_axes.stairs(rates.mean(axis=0), edges, baseline=None, color=colours.BLUE, linewidth=1.4)
    bytes_axes.set(ylabel="B/s published", ylim=(0, 1.1 * rates.max() or 1))
    peers = binned_mean(bins_of(heard[:, 0], edges), heard[:, 1], bins - 1)
    peers_axes.stairs(peers, edges, baseline=None, color=colours.GOOD, linewidth=1.4)
    peers_axes.set(ylabel="peers heard", ylim=(0, 1.15 * np.nanmax(peers) or 1))
    for axes in loss_axes:
        share = 100 * lost.sum(axis=0) / np.where(offered.any(axis=0), offered.sum(axis=0), np.nan)
        axes.stairs(share, edges, baseline=None, color=colours.BAD, linewidth=1.4)
        axes.set(ylabel="% lost", ylim=(0, max(1.15 * np.nanmax(share), 5)))
    keys = [
        ("—", colours.BLUE, "mean of the nodes"),
        ("—", colours.MUTED, "the busiest node"),
        ("—", colours.GOOD, "peers that a node has lately heard, on average"),
        *[("—", colours.BAD, "deliveries that the link model lost")] * has_losses,
    ]
    return section("Traffic", inline(bytes_axes, "the traffic over time"), legend(keys), aside(summary))


def faults_within(result: Result) -> list[Fault]:
    return sorted(
        (fault for fault in result.settings.occurrences if fault.at < result.duration), key=lambda fault: fault.at
    )


def _fault_table(faults: list[Fault], duration: float) -> Content:
    def until(fault: Fault) -> str:
        return "" if fault.kind in INSTANT else "the end" if fault.end >= duration else f"{fault.end:g} s"

    rows = [
        [str(number), f"{fault.at:g} s", until(fault), str(fault)]
        for number, fault in enumerate(faults[:MAX_NUMBERED], 1)
    ]
    more = aside(f"And {len(faults) - len(rows)} more, in scenario.yaml.") if len(faults) > len(rows) else ""
    return [tag("div.narrow", wide_table(("fault", "from", "until", ""), rows, (1, 2))), more] if faults else ""


def _curves(result: Result, most_bins: int) -> Curves:
    steps = round(result.duration * result.settings.filter.rate)
    bins = max(min(most_bins, SAMPLES // 2 if result.is_long else steps), 1)
    edges = np.linspace(0, result.duration, bins + 1)
    worst, mean_square, bound = np.full((3, len(result.overview), bins), np.nan)
    for index, track in enumerate(result.overview.values()):
        places, errors = bins_of(track.t, edges), track.errors(result.planar)
        np.fmax.at(worst[index], places, errors)
        mean_square[index] = binned_mean(places, errors**2, bins)
        np.fmax.at(bound[index], places, track.bounds(result.planar))
    return Curves(edges[1:], worst, mean_square, bound)


def bins_of(t: Array, edges: Array) -> Any:
    """Return the bin of each time. A bin includes its end, as a step's row does."""
    return (np.searchsorted(edges, t - 1e-4) - 1).clip(0, len(edges) - 2)


def binned_mean(places: Any, values: Array, bins: int) -> Array:
    known = np.isfinite(values)
    counts = np.bincount(places[known], minlength=bins)
    return np.asarray(np.bincount(places[known], values[known], bins) / np.where(counts, counts, np.nan))


def _across(reduce: Callable[..., Any], table: Array, *arguments: float) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a bin in which no agent has a figure gives NaN
        return np.asarray(reduce(table, *arguments, axis=0))


def _spark(track: TrackStretch, errors: Array, bounds: Array, tallest: float, result: Result) -> Html:
    """Draw an agent's sparkline, a unit wide for each bin and 100 high, with its status below. All share one scale."""
    bins = len(errors)

    def heights(values: Array) -> Array:
        return np.asarray(80 - 80 * np.minimum(values / (tallest or 1), 1))

    area = "".join(f"V{y:.0f}h1" for y in np.nan_to_num(heights(bounds), nan=80))
    line = "".join(
        f"{'L' if x and np.isfinite(errors[x - 1]) else 'M'}{x + 0.5} {y:.0f}"
        for x, y in enumerate(heights(errors))
        if np.isfinite(y)
    )
    places, strips = bins_of(track.t, np.linspace(0, result.duration, bins + 1)), []
    for colour in (colours.GOOD, colours.WARNING, colours.BAD):  # the gravest is drawn last
        statuses = [status for status in set(track.statuses) if colours.of_status(status) == colour]
        held = np.isin(np.arange(bins), places[np.isin(track.statuses, statuses)])
        runs = np.flatnonzero(np.diff(held, prepend=False, append=False)).reshape(-1, 2)
        strips.append(tag("path", d="".join(f"M{start} 88H{end}v12H{start}" for start, end in runs), fill=colour))
    return tag(
        "svg.spark",
        tag("path", d=f"M0 80{area}V80", fill=colours.PALE_BLUE),
        tag("path", d=line, fill="none", stroke=colours.INK, vector_effect="non-scaling-stroke"),
        strips,
        viewBox=f"0 0 {bins} 100",
        preserveAspectRatio="none",
    )
