"""The sections that judge the poses more closely: the errors' distribution, NEES, heading and height."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from covey.experiments.evaluation.scoring.poses import CHI_SQUARED_95, COVARIANCE
from covey.fusion.kernels.arrays import Array
from covey.viewer import colours
from covey.viewer.markup import Html, joined
from covey.viewer.report.document import aside, legend, section
from covey.viewer.report.plotting import inline, over_time, stacked
from covey.viewer.report.timelines import binned_mean, bins_of, faults_within
from covey.viewer.result import SAMPLES, Result
from covey.viewer.tracks import TRUTH_NUMBERS, YAW_SIGMA, TrackStretch, headings

MAX_BINS, MAX_POINTS = 200, 400
MAX_DRAWN = 4  # agents with lines of their own
GAP = 5  # usual intervals between two drawn poses
NEES_LIMITS = (0.03, 1000.0)


def distribution_section(result: Result) -> Html:
    """Draw the cumulative distribution of the scored errors, and their NEES over time."""
    errors, weights, times, nees = [], [], [], []
    for name, track in result.overview.items():
        own, scored = track.errors(result.planar), track.t >= result.settings.score.start
        errors.append(own[scored & np.isfinite(own)])
        weights.append(np.full(len(errors[-1]), result.sampled_agents[name]))
        times.append(track.t)
        nees.append(_nees(track, result.planar))
    if not sum(map(len, errors)):
        return joined()
    return joined(
        _cdf(np.concatenate(errors), np.concatenate(weights), result),
        _nees_over_time(np.concatenate(times), np.concatenate(nees), result),
    )


def heading_section(result: Result) -> Html:
    """Draw the heading, or its error where the truth has one, and the height of robots that can leave the plane."""
    worst = sorted(result.overview, key=lambda name: -result.report["nodes"][name].get("position_rmse", 0))
    names = [name for name in result.overview if name in worst[:MAX_DRAWN] and len(result.overview[name].t)]
    if not names:
        return joined()
    heading_axes, *height_axes = over_time(result.duration, faults_within(result), 1.6, *[1.6] * (not result.planar))
    has_truth = all(result.overview[name].truth.shape[1:] == (TRUTH_NUMBERS,) for name in names)
    has_truth = has_truth and all(len(result.overview[name].truth) for name in names)
    keys, shown = [], []
    for name in names:
        track, colour = result.overview[name], colours.of_agent(result.agents.index(name))
        some = slice(None, None, -(-len(track.t) // MAX_POINTS))
        # A line is broken where the agent gave no poses.
        t, gaps = track.t[some], np.diff(track.t[some], prepend=track.t[0])
        t = np.where(gaps > GAP * np.median(gaps), np.nan, t)
        heading = headings(track.poses[:, 4:8], track.frames, result.placings)
        if has_truth:
            true = np.unwrap(headings(track.truth[:, 4:]))
            heading -= np.interp(track.t, track.truth[:, 0], true, np.nan, np.nan)
            bound = np.degrees(2 * track.poses[some, YAW_SIGMA])
            heading_axes.fill_between(t, -bound, bound, color=colour, alpha=0.12, linewidth=0)
        shown.append((np.degrees(heading[some]) + 180) % 360 - 180)
        _plot_angles(heading_axes, t, shown[-1], colour)
        for axes in height_axes:
            axes.plot(t, track.places[some, 2], color=colour, linewidth=1.1)
            axes.plot(t, track.true_places()[some, 2], color=colour, linewidth=0.8, linestyle=(0, (3, 2)))
        keys.append(("—", colour, name))

    known = abs(np.concatenate(shown))
    known = known[np.isfinite(known)]
    most = float(np.clip(2 * np.percentile(known, 95), 1, 180)) if has_truth and len(known) else 180.0
    heading_axes.set(ylabel="heading error (°)" if has_truth else "heading (°)", ylim=(-most, most))
    for axes in height_axes:
        axes.set_ylabel("height (m)")
        axes.yaxis.set_major_locator(MaxNLocator(4))
    keys += [("■", colours.FAINT, "claimed ±2σ")] * has_truth
    keys += [("┄", colours.MUTED, "true height")] * (
        not result.planar and any(len(result.overview[n].truth) for n in names)
    )
    return section(
        "Heading" if result.planar else "Heading and height",
        inline(heading_axes, "the heading over time" if result.planar else "the heading and the height over time"),
        legend(keys),
        aside(f"These are {len(names)} of the agents: the worst, where there is truth.")
        if len(names) < len(result.agents)
        else "",
    )


def _nees(track: TrackStretch, planar: bool) -> Array:
    """Return eᵀ P⁻¹ e for each pose, with NaN where there is no truth."""
    axes = 2 if planar else 3
    error = (track.places - track.true_places())[:, :axes]
    variances, directions = np.linalg.eigh(np.nan_to_num(track.poses[:, COVARIANCE][:, :axes, :axes]))
    return np.asarray(np.sum(np.vecmat(error, directions) ** 2 / variances.clip(1e-12), axis=1))


def _cdf(errors: Array, weights: Array, result: Result) -> Html:
    shares = np.linspace(0, 1, MAX_BINS + 1)
    quantiles = np.quantile(errors, shares, weights=weights, method="inverted_cdf")
    median, most = np.interp([0.5, 0.95], shares, quantiles)
    (axes,) = stacked(1.8)
    axes.plot(quantiles, 100 * shares, color=colours.INK, linewidth=1.3)
    axes.plot([median, most], [50, 95], "o", color=colours.BLUE, markersize=4)
    axes.set(xlim=(0, min(1.05 * quantiles[-1], 3 * most) or 1), ylim=(0, 102), xlabel="error (m)", ylabel="% of poses")
    return section(
        "Error distribution",
        inline(axes, "the cumulative distribution of the position error"),
        aside(
            f"Half of the scored poses are within {median:.3f} m, and 95 % within {most:.3f} m.",
            f"The run is sampled at {SAMPLES} times." if result.is_long else "",
        ),
    )


def _nees_over_time(t: Array, nees: Array, result: Result) -> Html:
    freedom, steps = 2 if result.planar else 3, round(result.duration * result.settings.filter.rate)
    bins = max(min(SAMPLES // 2 if result.is_long else steps, MAX_BINS), 1)
    edges = np.linspace(0, result.duration, bins + 1)
    mean = binned_mean(bins_of(t, edges), nees, bins).clip(*NEES_LIMITS)
    (axes,) = over_time(result.duration, faults_within(result), 1.8)
    axes.set(yscale="log", ylabel="NEES", ylim=(min(np.nanmin(mean), 0.5) / 1.2, max(np.nanmax(mean), 15) * 1.2))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.axhline(freedom, color=colours.GOOD, linewidth=1)
    axes.axhline(CHI_SQUARED_95[freedom], color=colours.BAD, linewidth=0.8, linestyle=(0, (3, 2)))
    axes.plot(edges[1:], mean, color=colours.INK, linewidth=1.1)
    keys = [
        ("—", colours.INK, "mean of the agents" if len(result.overview) > 1 else "NEES"),
        ("—", colours.GOOD, f"an honest filter's mean, {freedom}"),
        ("┄", colours.BAD, "the 95 % bound of one pose"),
    ]
    return section(
        "Consistency over time",
        inline(axes, "the normalised estimation error squared over time"),
        legend(keys),
        aside("NEES is the squared position error in units of the claimed covariance. High means overconfident."),
    )


def _plot_angles(axes: Axes, t: Array, degrees: Array, colour: str) -> None:
    """Draw a line that is broken where it wraps round."""
    wraps = np.flatnonzero(abs(np.diff(degrees)) > 180) + 1
    axes.plot(np.insert(t, wraps, np.nan), np.insert(degrees, wraps, np.nan), color=colour, linewidth=1)
