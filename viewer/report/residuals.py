"""The section on range residuals by anchor. It needs the recordings, and no truth."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from covey.experiments.evaluation.smoothing.dataset import open_recordings
from covey.experiments.evaluation.smoothing.lives import ReadLife
from covey.files.wording import abridged
from covey.fusion.filter.state import Status
from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.rotations import quaternion, rotate
from covey.fusion.smoothing.inputs import interpolated
from covey.fusion.smoothing.noise import MAD_TO_SIGMA
from covey.runtime.life import RecordedLife
from covey.viewer import colours
from covey.viewer.markup import Html, joined, tag
from covey.viewer.report.document import aside, legend, section, wide_table
from covey.viewer.report.plotting import inline, over_time
from covey.viewer.report.timelines import bins_of, faults_within
from covey.viewer.result import Result

MAX_EVENTS = 300_000  # read from the recordings, which takes about a second
MAX_LIVES = 12
MAX_DRAWN, MAX_LISTED = 6, 30  # anchors
MAX_BINS, PER_BIN = 100, 10
FAR = 3.0  # sigmas of noise.range


def residuals_section(result: Result) -> Html:
    by_anchor, robots, is_whole = _residuals(result)
    if not by_anchor:
        return joined()
    sigma = result.settings.noise.range
    worst = sorted(by_anchor, key=lambda name: -np.percentile(abs(by_anchor[name][:, 1]), 90))
    drawn, listed = ([name for name in by_anchor if name in worst[:most]] for most in (MAX_DRAWN, MAX_LISTED))

    made = over_time(result.duration, faults_within(result), *[0.62] * len(drawn))
    bands = [_band(by_anchor[name], result.duration) for name in drawn]
    values = np.concatenate([band[1:].ravel() for band in bands])
    low, high = np.nanpercentile(values, [0.5, 99.5])
    margin = max(0.15 * (high - low), 0.01)
    for axes, name, (t, below, median, above) in zip(made, drawn, bands, strict=True):
        axes.axhline(0, color=colours.MUTED, linewidth=0.6)
        axes.fill_between(t, below, above, color=colours.PALE_BLUE, linewidth=0)
        axes.plot(t, median, color=colours.INK, linewidth=1, marker=".", markersize=1.5)
        axes.set(ylim=(min(low, 0) - margin, max(high, 0) + margin), ylabel="m")
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=(1, 2, 5, 10)))
        axes.text(0.005, 0.98, name, transform=axes.transAxes, va="top", fontweight="bold", color=colours.BLUE)

    rows = []
    for name in listed:
        residuals = by_anchor[name][:, 1]
        median = np.median(residuals)
        spread = MAD_TO_SIGMA * np.median(abs(residuals - median))
        shares = (f"{100 * np.mean(sign * residuals > FAR * sigma):.0f} %" for sign in (1, -1))
        rows.append([name, str(len(residuals)), f"{median:+z.3f} m", f"{spread:.3f} m", *shares])
    headings = "anchor", "ranges", "median", "spread", f"over {FAR * sigma:.2g} m long", "as much short"
    return section(
        "Residuals by anchor",
        inline(made[0], "each anchor's range residuals over time"),
        legend([("—", colours.INK, "median"), ("■", colours.PALE_BLUE, "10th to 90th percentile")]),
        tag("div.narrow", wide_table(headings, rows, range(1, 6))),
        aside(
            "A residual is a raw range less the distance from the robot's own pose, so it needs no truth.",
            "Spells of long ranges are a blocked path (NLOS).",
            "A shift that follows the robot's place is a misplaced anchor.",
            f"The {len(drawn)} worst of {len(by_anchor)} anchors are drawn." if len(drawn) < len(by_anchor) else "",
            "" if is_whole else f"Only a part of the recordings was read, with ranges of {abridged(robots)}.",
        ),
    )


def _residuals(result: Result) -> tuple[dict[str, Array], list[str], bool]:
    """Return rows of t and residual by anchor, the robots that they are of, and whether all recordings were read."""
    anchors, agents = list(result.site.anchors), list(result.sampled_agents)
    lives = list(open_recordings(result.folder, [], agents)) if anchors else []
    antennas = {life.birth.node.name: life.birth.node.antenna for life in lives}
    ranges, is_whole = _read(lives, anchors)
    if lives and not ranges:  # some radios measure at the anchors alone
        by_anchors, is_whole = _read(list(open_recordings(result.folder, [], anchors)), list(antennas))
        ranges = {(robot, anchor): rows for (anchor, robot), rows in by_anchors.items()}

    parts, robots = {name: list[Array]() for name in anchors}, list(dict.fromkeys(robot for robot, _ in ranges))
    for robot in robots:
        own = {anchor: rows for (name, anchor), rows in ranges.items() if name == robot}
        track = result.track(robot, 0, max(rows[:, 0].max() for rows in own.values()) + 1)
        if len(track.t):
            places = track.places + np.transpose(rotate(quaternion(track.poses[:, 4:8].T), antennas[robot]))
            is_placed = ~np.isin(track.statuses, (Status.STARTING, Status.LOST))
            for anchor, rows in own.items():
                t, measured = rows[np.interp(rows[:, 0], track.t, is_placed, 0, 0) == 1].T
                distance = np.linalg.norm(interpolated(t, track.t, places) - result.site.anchors[anchor], axis=1)
                parts[anchor] += [np.column_stack([t, measured - distance])] if len(t) else []
    by_anchor = {name: np.concatenate(rows) for name, rows in parts.items() if rows}
    return by_anchor, robots, is_whole and len(agents) == len(result.agents)


def _read(lives: list[RecordedLife], peers: list[str]) -> tuple[dict[tuple[str, str], Array], bool]:
    """Return rows of t and range by the node that measured them and its peer, and whether all lives were read."""
    ranges, room = dict[tuple[str, str], Array](), MAX_EVENTS
    for recording in lives[:MAX_LIVES]:
        life = ReadLife(recording, {name: number for number, name in enumerate(peers)}, reckon=False)
        for events in life.read():
            if (room := room - events) < 0:
                break
        rows = life.measurements()
        for number in np.unique(rows["peer"][rows["peer"] < len(peers)]):
            key, own = (recording.birth.node.name, peers[number]), rows[rows["peer"] == number]
            ranges[key] = np.vstack([ranges.get(key, np.empty((0, 2))), np.column_stack([own["t"], own["distance"]])])
        if room < 0:
            break
    return ranges, room >= 0 and len(lives) <= MAX_LIVES


def _band(rows: Array, duration: float) -> Array:
    """Return the times of some bins, and each one's 10th, 50th and 90th percentile."""
    edges = np.linspace(0, duration, min(len(rows) // PER_BIN + 1, MAX_BINS) + 1)
    places, band = bins_of(rows[:, 0], edges), np.full((3, len(edges) - 1), np.nan)
    for place in np.unique(places):
        band[:, place] = np.percentile(rows[places == place, 1], (10, 50, 90))
    return np.vstack([(edges[1:] + edges[:-1]) / 2, band])
