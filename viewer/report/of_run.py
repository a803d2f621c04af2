"""The report of a run, a simulation or a replay."""

import json

from covey.files.wording import counted
from covey.scenarios.metrics import METRICS
from covey.viewer import colours
from covey.viewer.markup import Content, Html, joined, tag
from covey.viewer.report import document
from covey.viewer.report.accuracy import distribution_section, heading_section
from covey.viewer.report.document import aside, folded, section, wide_table
from covey.viewer.report.places import tracks_section, world_section
from covey.viewer.report.plotting import house_style
from covey.viewer.report.residuals import residuals_section
from covey.viewer.report.timelines import agents_section, error_section, traffic_section
from covey.viewer.result import Result
from covey.viewer.wording import FINDINGS, expectation_rows, figures, start_time, verdict, warnings

MAX_ROBOTS = 50  # in the tables of a mission and of behaviours
MAX_BEHAVIOUR, MAX_SETTINGS = 2000, 30_000  # characters
MARKS = {"ok": ("✓", colours.GOOD), "FAILED": ("✗", colours.BAD), "not scored": ("–", colours.MUTED)}
BY_FAULTS = ("killed", "paused")  # the other causes of a stop are among the notes or the warnings already
DRAWN = (
    tracks_section,
    error_section,
    distribution_section,
    heading_section,
    residuals_section,
    traffic_section,
    world_section,
)


def write_report(result: Result) -> None:
    with house_style():
        drawn = [part(result) for part in DRAWN]
    title = f"{result.report['name']}: {verdict(result.report)}"
    parts = _verdict(result), drawn, _mission(result), agents_section(result), _details(result)
    document.write_document(result.folder, title, parts)


def _verdict(result: Result) -> Html:
    report = result.report
    said = verdict(report)
    colour = colours.of_verdict(said)
    warned = [tag("p.note", tag("b", f"{label}: "), text) for label, text in warnings(report)]
    down = [node["stopped"] for node in report["nodes"].values() if node.get("stopped", {}).get("status") in BY_FAULTS]
    if warned and colour != colours.BAD:
        colour = colours.WARNING
    sizes = [counted(len(result.agents), "agent"), counted(len(result.site.anchors), "anchor")]
    sizes += [f"{result.duration:.0f} s", _faults_begun(result), f"seed {result.settings.seed}"]
    expectations = [
        [tag("span.name", f"{MARKS[mark][0]} {mark}", style=f"color: {MARKS[mark][1]}"), *rest]
        for mark, *rest in sorted(expectation_rows(report), key=lambda row: row[0] != "FAILED")
    ]
    return document.header(
        report["name"],
        said,
        colour,
        aside(f"covey {report['command']}: {', '.join(sizes)}{start_time(report)}"),
        warned,
        tag("div.narrow", wide_table(("", "expectation", "", "measured"), expectations, [3])) if expectations else "",
        document.facts(figures(report)),
        document.notes([*(one["cause"] for one in down), *report["notes"]]),
    )


def _faults_begun(result: Result) -> str:
    faults = result.settings.faults
    begun = sum(fault.at < result.duration for fault in faults)
    return counted(begun, "fault") + (f" ({len(faults) - begun} more never began)" if begun < len(faults) else "")


def _mission(result: Result) -> Html:
    mission, drawing = result.report["mission"], result.folder / "mission.png"
    if not mission:
        return joined()
    rows = [
        [
            name,
            f"{robot['distance']:.0f} m",
            _not_arrived(result, name) if robot["arrived"] is None else f"{robot['arrived']:.0f} s",
            str(robot["collisions"]),
        ]
        for name, robot in list(mission["robots"].items())[:MAX_ROBOTS]
    ]
    return section(
        "Mission",
        tag("p", f"{mission['strategy']}: {FINDINGS[mission['finding']]}.") if "finding" in mission else "",
        document.picture(drawing, "the map and the true paths") if drawing.exists() else "",
        tag("div.narrow", wide_table(("robot", "distance", "arrived at", "collisions"), rows, (1, 2, 3))),
    )


def _not_arrived(result: Result, name: str) -> Content:
    stopped = result.report["nodes"][name].get("stopped")
    return tag("span", stopped["status"], style=f"color: {colours.of_status(stopped['status'])}") if stopped else "–"


def _details(result: Result) -> Html:
    report = result.report
    metrics = [
        [name, f"{value:.5g}", METRICS.get(name, "").replace("`", "")] for name, value in report["metrics"].items()
    ]
    behaviours: list[Content] = [
        tag("pre", f"{name}: {_cut(json.dumps(node['behaviour'], ensure_ascii=False), MAX_BEHAVIOUR)}")
        for name, node in report["nodes"].items()
        if "behaviour" in node
    ]
    return section(
        "Details",
        folded("All metrics", wide_table(("metric", "value", ""), metrics, [1])),
        folded("What the behaviours last reported", behaviours[:MAX_ROBOTS]) if behaviours else "",
        folded("Settings", tag("pre", _cut((result.folder / "scenario.yaml").read_text("utf-8"), MAX_SETTINGS))),
    )


def _cut(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[:most]} …"
