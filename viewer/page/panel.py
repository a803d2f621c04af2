"""The HTML beside the scene: what is going on, each node's health, and the key."""

import json
import math
from collections.abc import Callable, Iterator

from covey.files.wording import abridged
from covey.fusion.graph.poses import inverse
from covey.fusion.kernels.arrays import Array
from covey.fusion.mapping.alignment import moved
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.viewer import colours
from covey.viewer.markup import Content, Html, joined, table, tag
from covey.viewer.page.links import Links
from covey.viewer.page.moment import Backdrop, Moment, NodeState
from covey.viewer.page.scene import WEIGHTS

MAX_ROWS, MAX_GROUPS, MAX_FAULTS = 60, 4, 4
MAX_DIAGNOSES = 8
MAX_REPORT, MAX_CELL = 400, 12  # characters
FAILED = ("failed", "crashed", "hung", "silent")  # with no fault to account for it
SHOWN_ELSEWHERE = ("breaks", "tracker_points", "error", "traceback")  # of what a behaviour reports
OLD_WORLD = 3.0  # s
SETTLING = 1.0  # s in which the nodes cannot yet have heard each other

STYLE = tag(
    "style",
    Html(f"""
    .covey {{ padding: 2px 12px 8px; font-size: 12.5px; line-height: 1.45; overflow-wrap: anywhere; }}
    .covey p {{ margin: 1px 0; }}
    .covey h1 {{ margin: 0; font-size: 17px; }}
    .covey i {{ font-style: normal; font-weight: 700; margin-right: 4px; }}
    .covey table {{ width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }}
    .covey .wide {{ overflow-x: auto; container-type: inline-size; }}
    .covey .wide table {{ font-size: clamp(9px, 24cqw / var(--columns), 12.5px); }}
    .covey th, .covey td {{ overflow-wrap: normal; }}
    .covey td:first-child {{ overflow-wrap: anywhere; min-width: 3em; }}
    .covey td.number {{ white-space: nowrap; }}
    .covey th {{ font-weight: 500; }}
    .covey th, .covey .aside {{ color: {colours.MUTED}; }}
    .covey th, .covey td {{ padding: 1px 0 1px 0.4em; text-align: left; border-bottom: 1px solid #8882; }}
    .covey tr > :first-child {{ padding-left: 0; }}
    .covey .number {{ text-align: right; }}
    .covey .key span {{ display: inline-block; margin-right: 12px; }}
    #covey-state {{ height: 126px; overflow-y: auto; }}
    """),
)


def state(setting: Backdrop, moment: Moment, links: Links) -> Html:
    """Return the panel's heading. Its height is fixed, so that the controls below it keep their places."""
    verdict = moment.verdict and tag("b", moment.verdict, style=f"color: {_verdict_colour(moment)}")
    lines: list[Content] = [[tag("span.aside", moment.caption), " ", verdict]]
    lines += [_marked("!", colours.BAD, notice) for notice in moment.notices]
    if failed := [f"{name} {one.status}" for name, one in moment.nodes.items() if one.status in FAILED]:
        lines += [] if setting.overheard else [_marked("!", colours.BAD, abridged(failed, MAX_FAULTS))]
    lines += [tag("span.aside", hint) for hint in moment.hints]
    if moment.diagnoses:
        named = [f"{one['kind']} ({abridged(list(one['subjects']), 3)})" for one in moment.diagnoses]
        lines.append(_marked("!", colours.BAD, abridged(named, MAX_FAULTS)))
    if moment.faults:
        lines.append(_marked("⚠", colours.WARNING, abridged(list(map(str, moment.faults)), MAX_FAULTS)))
    if moment.frames.keys() - {COMMON_FRAME}:
        lines.append(_frames(moment))
    if moment.world and moment.world_age > OLD_WORLD:
        lines.append(_marked("◷", colours.WARNING, f"the world model that is drawn is {moment.world_age:.0f} s old"))
    if len(links.groups) > 1 and moment.t > SETTLING:
        groups = [_marked("━", colours.of_group(at), abridged(group, 8)) for at, group in enumerate(links.groups)]
        lines.append([f"{len(groups)} groups: ", [(group, " ") for group in groups[:MAX_GROUPS]]])
    if moment.world and moment.world["flagged"]:
        lines.append(_marked("⚑", colours.BAD, f"flagged: {abridged(list(moment.world['flagged']))}"))
    return tag("div.covey", tag("h1", setting.name), (tag("p", line) for line in lines), id="covey-state")


def _verdict_colour(moment: Moment) -> str:
    colour = colours.of_verdict(moment.verdict)
    return colours.WARNING if colour != colours.BAD and (moment.notices or moment.diagnoses) else colour


def _frames(moment: Moment) -> Html:
    """Frames that are drawn in one picture look like one."""
    frames = moment.frames
    named = abridged([f"{frame} ({abridged(names, 4)})" for frame, names in frames.items()], MAX_GROUPS)
    text = f"{len(frames)} frames that nothing ties together: {named}" if len(frames) > 1 else f"in the frame {named}"
    fitted = "; drawn by a fit to the truth" if frames.keys() & moment.placings.keys() else ""
    return _marked("≠", colours.WARNING if len(frames) > 1 else colours.MUTED, text + fitted)


def health(setting: Backdrop, moment: Moment, chosen: str, colour_of: Callable[[str, NodeState], str]) -> Html:
    names = setting.nodes
    if len(names) > MAX_ROWS:  # those in trouble first
        well = {name for name in names if moment.nodes[name].status in ("tracking", "anchor")} - moment.troubled
        names = sorted(names, key=lambda name: (name != chosen, name in well))[:MAX_ROWS]
    cells = [_cells(moment.nodes[name], setting.planar) for name in names]
    for name, row in zip(names, cells, strict=True) if len(moment.frames) > 1 else ():
        row["frame"] = moment.nodes[name].frame.partition("/")[0][:MAX_CELL]
    columns = [column for column in cells[0] if any(row[column] for row in cells)]
    rows = []
    for name, row in zip(names, cells, strict=True):
        node = moment.nodes[name]
        symbol = "▲" if name in setting.site.anchors else "●"
        label = _marked(symbol, colour_of(name, node), tag("b" if name == chosen else "span", name))
        colour = colours.of_status(node.status, name in moment.troubled)
        status = tag("span", node.status.replace("_", " "), style=f"color: {colour}")
        rows.append([label, status, *(row[column] for column in columns)])
    hidden = len(setting.nodes) - len(names)
    return tag(
        "div.covey",
        (tag("p", _marked("!", colours.BAD, one["text"])) for one in moment.diagnoses[:MAX_DIAGNOSES]),
        tag(
            "div.wide",
            table(["node", "status", *columns], rows, range(2, 2 + len(columns))),
            style=f"--columns: {2 + len(columns)}",
        ),
        (tag("p.aside", line) for line in (*[f"and {hidden} more"] * bool(hidden), *_remarks(moment, chosen))),
        id="covey-health",
    )


def key(setting: Backdrop, grid_step: float) -> Html:
    weights = joined(tag("i", "●", style=f"color: {colour}; margin: 0") for colour in WEIGHTS)
    marks = [_marked("➤", colours.BLUE, f"{'course' if setting.overheard else 'pose'}, in its 95 % ellipsoid")]
    if setting.overheard:
        marks.append(_marked("━", colours.of_group(0), "ranging between agents"))
    else:
        marks += [
            _marked("+", colours.INK, "truth"),
            tag("span", weights, " particles, light to heavy"),
            _marked("━", colours.of_group(0), "link"),
            _marked("━", colours.WARNING, "heard one way"),
            _marked("┅", colours.BAD, "cut"),
            _marked("◆", colours.PURPLE, "landmark"),
            _marked("◆", colours.BAD, "disputed"),
            _marked("◆", colours.WARNING, "target"),
            _marked("■", "#bfe0cb", "searched"),
        ]
    if setting.mission:
        marks.append(_marked("○", colours.GOOD, "goal"))
    if setting.mission and not setting.overheard:
        marks += [_marked("◆", colours.GOLD, "tracker point"), _marked("◆", colours.INK, "point of break")]
        marks.append(tag("span", "a sub-swarm has its leader's colour"))
    return tag("div.covey", tag("p.key", marks, tag("span", f"grid: {grid_step:g} m")))


def _cells(node: NodeState, planar: bool) -> dict[str, str]:
    cells = dict.fromkeys(("doing", "error", "bound", "hears", "lost", "B/s"), "")
    if not node.is_up:
        return cells
    if node.track and len(node.track.t):
        now = node.track.last()
        cells |= {"error": _metres(now.errors(planar)[0]), "bound": _metres(now.bounds(planar)[0])}
    return cells | {
        "doing": str(node.behaviour.get("doing", ""))[:MAX_CELL],
        "hears": "" if node.heard is None else str(len(node.heard)),
        "lost": "" if node.loss is None else f"{100 * node.loss:.0f} %",
        "B/s": "" if node.byte_rate is None else f"{node.byte_rate:.0f}",
    }


def _metres(length: float) -> str:
    return f"{length:.{2 if length < 10 else 0}f} m" if math.isfinite(length) else ""


def _remarks(moment: Moment, chosen: str) -> Iterator[str]:
    node = moment.nodes[chosen]
    if node.track and len(node.track.t):
        drawn = node.track.places[-1]
        own = _place(moved(inverse(moment.placing(node.frame)), drawn[None])[0])
        frame = "" if node.frame in ("", COMMON_FRAME) else f" in the frame {node.frame}"
        fitted = f" A fit to the truth draws it at {_place(drawn)}." if node.frame in moment.placings else ""
        yield f"{chosen} {'is' if node.is_up else 'was last'} at {own}{frame}.{fitted}"
    yield from [f"{name}: {one.remark}" for name, one in moment.nodes.items() if one.remark][:MAX_ROWS]
    if moment.world:
        yield moment.world_caption
    if report := {key: value for key, value in node.behaviour.items() if key not in SHOWN_ELSEWHERE}:
        yield f"{chosen} reports {json.dumps(report, ensure_ascii=False)[:MAX_REPORT]}"


def _place(point: Array) -> str:
    return f"({', '.join(f'{part:z.2f}' for part in point)})"


def _marked(symbol: str, colour: str, text: Content) -> Html:
    return tag("span", tag("i", symbol, style=f"color: {colour}"), text)
