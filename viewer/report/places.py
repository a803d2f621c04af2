"""The sections that are seen from above: the tracks, and the world model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, PolyCollection
from matplotlib.text import Annotation

from covey.agents.world.snapshot import Snapshot
from covey.experiments.evaluation.scoring.maps import on_truth
from covey.experiments.evaluation.scoring.poses import CHI_SQUARED_95
from covey.files.wording import abridged, counted
from covey.fusion.kernels.arrays import Array
from covey.fusion.mapping.alignment import moved, rigid_fit
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.viewer import colours
from covey.viewer.markup import Content, Html, joined
from covey.viewer.report.document import aside, folded, legend, section, wide_table
from covey.viewer.report.plotting import from_above, inline
from covey.viewer.result import Result
from covey.viewer.things import Things, cell_corners, things_of
from covey.viewer.tracks import TrackStretch

MAX_POINTS = 12_000  # of all tracks together
LAST_STRETCH = 300.0  # s of a long run that are drawn
MAX_NAMED = 30  # of agents, anchors and landmarks, each
MAX_LISTED, MAX_FRAMES = 200, 8
LABEL_SIZE = (22, 11)  # pixels
GAP = 2.5  # periods without a pose, at which a track is broken

Key = tuple[str, str, str]


def tracks_section(result: Result) -> Html:
    tracks, since = result.overview, max(result.duration - LAST_STRETCH, 0.0) if result.is_long else 0.0
    if result.is_long:
        tracks = {name: result.track(name, since, result.duration).placed(result.placings) for name in tracks}
    tracks = {name: track for name, track in tracks.items() if len(track.t)}
    if not tracks:
        return section("Tracks", aside("No agent gave a pose."))
    stride = 1 + sum(len(track.t) for track in tracks.values()) // MAX_POINTS
    lines = {name: _line(track, stride, 1 / result.settings.filter.rate) for name, track in tracks.items()}
    truths = [track.true_places()[::stride, :2] for track in tracks.values() if len(track.truth)]
    nodes = [node for name, node in result.report["nodes"].items() if name not in tracks]
    others = np.reshape([node["position"][:2] for node in nodes if node.get("frame") == COMMON_FRAME], (-1, 2))

    ends = [track.places[-1:, :2] for track in tracks.values()]
    axes = from_above(np.vstack([*lines.values(), *truths, *ends, others, _site_points(result)]))
    keys: list[Key] = []
    if truths:
        axes.plot(*_strung(truths).T, color=colours.FAINT, linewidth=3 if len(tracks) <= 10 else 1.5)
        keys.append(("▬", colours.FAINT, "truth"))
    if len(others):
        axes.plot(*others.T, ".", color=colours.MUTED, markersize=3)
        keys.append(("·", colours.MUTED, "where the other agents ended"))
    for (name, line), end in zip(lines.items(), ends, strict=True):
        colour = colours.of_agent(result.agents.index(name))
        axes.plot(*line.T, color=colour, linewidth=1 if len(tracks) <= 10 else 0.7)
        axes.plot(*end.T, "o", color=colour, markersize=5, markeredgecolor="white", zorder=3)
        if len(tracks) <= MAX_NAMED:
            _name(axes, name, end[0], colour)
    keys = [("—", colours.BLUE, "each agent's estimate"), ("●", colours.BLUE, "its end"), *keys]
    keys += _draw_site(axes, result)

    frames, last = {frame for track in tracks.values() for frame in track.frames}, dict[str, list[str]]()
    for name, track in tracks.items():
        last.setdefault(track.frames[-1], []).append(name)
    ended = abridged([f"{frame} ({abridged(names)})" for frame, names in last.items()], MAX_FRAMES)
    return section(
        "Tracks",
        inline(axes, "the tracks from above"),
        legend(keys),
        aside(
            "Seen from above. Poses that were starting or lost are left out.",
            f"Only the last {LAST_STRETCH:.0f} s are drawn." if since else "",
            f"These are {len(tracks)} of the {len(result.agents)} agents." if len(others) else "",
            "Each frame of the agents' own is laid over the truth by a rigid fit." if result.placings else "",
            f"They ended in {counted(len(last), 'frame')}: {ended}." if last.keys() - {COMMON_FRAME} else "",
            "The tracks are in several frames, which nothing ties together."
            if len(frames - result.placings.keys() - {COMMON_FRAME}) > 1
            else "",
        ),
    )


def world_section(result: Result) -> Html:
    holder, world = next(((name, w) for name in result.agents if (w := result.last_world(name))), ("", None))
    if world is None:
        return joined()
    placing, how = _placing(result, world)
    landmarks, disputed, targets = (things_of(world[key], placing) for key in ("landmarks", "disputed", "targets"))
    cells = {kind: moved(placing, cell_corners(world["cells"], kind))[..., :2] for kind in ("searched", "blocked")}
    if not (landmarks.names or disputed.names or targets.names or len(cells["blocked"])):
        return joined()
    true = np.reshape(list(result.true_landmarks.values()), (-1, 3))
    points = [things.means for things in (landmarks, disputed, targets)] + [true, cells["blocked"].reshape(-1, 2)]
    axes, keys = from_above(np.vstack([_site_points(result), *(some[:, :2] for some in points)])), list[Key]()

    for kind, colour in (("searched", "#eef7f0"), ("blocked", colours.MUTED)):
        if len(cells[kind]):
            axes.add_collection(PolyCollection(list(cells[kind]), color=colour, linewidths=0.4, zorder=0.4))
            keys.append(("■", colour, f"{kind} cells"))
    if len(true):
        axes.plot(*true.T[:2], "+", color=colours.MUTED, markersize=9, markeredgewidth=0.7)
        keys.append(("+", colours.MUTED, "true landmark"))
    keys += _draw_things(axes, landmarks, colours.PURPLE, "landmark, with its 95 % ellipse")
    keys += _draw_things(axes, disputed, colours.BAD, "disputed landmark")
    keys += _draw_things(axes, targets, colours.WARNING, "target")
    keys += _draw_site(axes, result)
    return section(
        "World model",
        inline(axes, "the world model from above"),
        legend(keys),
        aside(f"As {holder} had it at the end.", how),
        _listing(result, world, (landmarks, disputed, targets)),
    )


def _placing(result: Result, world: Snapshot) -> tuple[Array, str]:
    """Return the motion that lays a world model over the truth, which is that of `landmark_rmse`, and words for it."""
    if (frame := world["frame"]) == COMMON_FRAME:
        return np.eye(4), ""
    if fitted := on_truth(world, result.true_landmarks, result.planar)["landmarks"]:
        words = f"Its frame, {frame}, is laid over the true landmarks by a rigid fit."
        there, here = (np.array([some[name]["mean"] for name in fitted]) for some in (fitted, world["landmarks"]))
        return rigid_fit(there, here, planar=result.planar), words
    by_track = " It is laid over the truth by a rigid fit of the tracks." if frame in result.placings else ""
    return result.placings.get(frame, np.eye(4)), f"Its frame is {frame}.{by_track}"


def _line(track: TrackStretch, stride: int, period: float) -> Array:
    """Return the converged poses, with NaN at gaps and changes of frame. A search would scribble over the plot."""
    settled = ~np.isin(track.statuses, ("starting", "lost"))
    rows = np.flatnonzero(settled) if settled.any() else np.arange(len(settled))
    breaks = (np.diff(track.t[rows]) > GAP * period) | (track.frames[rows][1:] != track.frames[rows][:-1])
    pieces = np.split(track.places[rows, :2], np.flatnonzero(breaks) + 1)
    return _strung([np.vstack([piece[::stride], piece[-1:]]) for piece in pieces])


def _strung(lines: list[Array]) -> Array:
    """Join lines into one with gaps, which costs far less to draw."""
    return np.vstack([part for line in lines for part in (line, np.full((1, 2), np.nan))])


def _site_points(result: Result) -> Array:
    return np.vstack([result.site.walls.reshape(-1, 2), np.reshape(list(result.site.anchors.values()), (-1, 3))[:, :2]])


def _draw_site(axes: Axes, result: Result) -> list[Key]:
    walls, anchors = result.site.walls.reshape(-1, 2, 2), result.site.anchors
    if len(walls):
        axes.plot(*_strung(list(walls)).T, color=colours.INK, linewidth=1 if len(walls) < 2000 else 0.4, zorder=1)
    if not anchors:
        return []
    axes.plot(*np.transpose(list(anchors.values()))[:2], "^", color=colours.INK, markersize=7)
    for name, place in anchors.items() if len(anchors) <= MAX_NAMED else ():
        _name(axes, name, np.array(place), colours.INK)
    return [("▲", colours.INK, "anchor")]


def _draw_things(axes: Axes, things: Things, colour: str, meaning: str) -> list[Key]:
    if not things.names:
        return []
    variances, directions = np.linalg.eigh(things.covariances[:, :2, :2])
    widths, heights = 2 * np.sqrt(CHI_SQUARED_95[2] * variances.clip(0)).T
    angles = np.degrees(np.arctan2(directions[:, 1, 0], directions[:, 0, 0]))
    ellipses = EllipseCollection(widths, heights, angles, units="xy", facecolors=colour, alpha=0.25)
    ellipses.set(offsets=things.means[:, :2], offset_transform=axes.transData)
    axes.add_collection(ellipses)
    axes.plot(*things.means.T[:2], "o", color=colour, markersize=3.5)
    for name, mean in zip(things.names, things.means, strict=True) if len(things.names) <= MAX_NAMED else ():
        _name(axes, name, mean, colour)
    return [("●", colour, meaning)]


def _name(axes: Axes, name: str, place: Array, colour: str) -> None:
    """Label a point, unless the label would overlap another."""
    at = axes.transData.transform(place[:2])
    taken = axes.transData.transform(
        np.reshape([text.xy for text in axes.texts if isinstance(text, Annotation)], (-1, 2))
    )
    if (abs(taken - at) < LABEL_SIZE).all(axis=1).any():
        return
    axes.annotate(name[:32], (place[0], place[1]), (5, 4), textcoords="offset points", color=colour)


def _listing(result: Result, world: Snapshot, kinds: tuple[Things, Things, Things]) -> Html:
    rows: list[list[Content]] = []
    for key, things in zip(("landmarks", "disputed", "targets"), kinds, strict=True):
        for name, mean in zip(things.names, things.means, strict=True):
            one, true = world[key][name], result.true_landmarks.get(name) if key != "targets" else None
            kind = {"landmarks": "landmark", "disputed": "disputed"}.get(key) or f"target, {one['standing']}"
            error = "" if true is None else f"{np.linalg.norm(mean - true):.3f} m"
            place = [f"{part:z.2f}" for part in mean]
            rows.append([name, kind, *place, error, str(len(one["sources"])), " ".join(one["quarantined"])])
    rows.sort(key=lambda row: (row[1] == "landmark", len(str(row[0])), str(row[0])))
    headings = "id", "kind", "x", "y", "z", "error", "sources", "quarantined"
    title = "What it holds" + (f": the first {MAX_LISTED} of {len(rows)}" if len(rows) > MAX_LISTED else "")
    return folded(title, wide_table(headings, rows[:MAX_LISTED], range(2, 7))) if rows else joined()
