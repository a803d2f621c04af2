"""A result in words, for the closing summary, the report and the page."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from covey.files import units
from covey.files.wording import abridged, counted

MAX_GROUPS = 8
MIN_INSIDE = 0.8  # the share of errors inside the 95 % ellipsoids, under which a run gets a warning
FINDINGS = {
    "arrived": "all the living have arrived",
    "unreachable": "the goal is unreachable: the robots have seen all that they can reach",
    "gave_up": "those that have not arrived have given up",
    "out_of_time": "time ran out before all had arrived",
    "cut_short": "the run was broken off before all had arrived",
}

_UNITS = units.LENGTH | units.ANGLE | units.SHARE | units.TIME


def verdict(report: dict[str, Any]) -> str:
    expectations, unscored = report["expectations"], report.get("unscored", ())
    if report["outcome"] != "done":
        planned = report.get("planned_duration", report["duration"])
        return f"{report['outcome']} at {report['duration']:.0f} of {planned:.0f} s"
    if failed := sum(not expectation["passed"] for expectation in expectations):
        return f"FAILED {failed} of {counted(len(expectations), 'expectation')}"
    if unscored:
        return f"done, with {len(unscored)} of {counted(len(expectations) + len(unscored), 'expectation')} not scored"
    return "passed" if expectations else "done"


def expectation_rows(report: dict[str, Any]) -> list[tuple[str, str, str, str]]:
    """List each expectation's mark, metric, condition and value. The value is in the condition's own unit."""
    marked = [("ok" if one["passed"] else "FAILED", one) for one in report["expectations"]]
    rows = [(mark, one["metric"], one["expected"], _in_unit_of(one["value"], one["expected"])) for mark, one in marked]
    return rows + [("not scored", one["metric"], one["expected"], one["why"]) for one in report.get("unscored", ())]


def _in_unit_of(value: float | None, condition: str) -> str:
    if value is None:
        return "not measured"
    unit = re.sub(r".*[\d.]\s*", "", condition.strip())
    return f"{value / _UNITS[unit]:.4g} {unit}" if unit in _UNITS else f"{value:.4g}"


def start_time(report: dict[str, Any]) -> str:
    """Say what a log's clock read when the run began, after a comma. A simulation's reads 0, and gets no words."""
    if not (epoch := report["epoch"]):
        return ""
    date = f" ({datetime.fromtimestamp(epoch, UTC):%Y-%m-%d %H:%M:%S} UTC)" if is_unix_time(epoch) else ""
    return f", from t = {epoch:.3f} s{date}"


def is_unix_time(t: float) -> bool:
    return 1e8 < t < 1e11


def last_status(node: dict[str, Any]) -> str:
    """Return how a node stood at the end: why it had stopped, or else its last pose's status."""
    return str(node["stopped"]["status"] if "stopped" in node else node.get("status", "no pose"))


def warnings(report: dict[str, Any]) -> list[tuple[str, str]]:
    """List what a reader must know before the figures, each under a label: overconfidence, and the diagnoses."""
    found = [(one["kind"], dated(one, report)) for one in report.get("diagnoses", ())]
    stopped = [node["stopped"] for node in report["nodes"].values() if "stopped" in node]
    found += [(one["status"], one["cause"]) for one in stopped if one["status"] == "silent"][:MAX_GROUPS]
    if (inside := report["metrics"].get("inside_95", 1.0)) < MIN_INSIDE:
        advice = "see the causes below" if found else "check the keys under noise against the sensors"
        text = (
            f"only {100 * inside:.0f} % of errors are inside the claimed 95 % ellipsoid, so do not trust it; {advice}"
        )
        found.insert(0, ("warning", text))
    return found


def dated(diagnosis: dict[str, Any], report: dict[str, Any]) -> str:
    """Return a diagnosis's text, with when it was first made and, in a swarm, by whom."""
    if not diagnosis["seen_by"]:  # it is of the files
        return str(diagnosis["text"])
    alone = set(diagnosis["seen_by"]) <= set(diagnosis["subjects"]) or len(report["nodes"]) == 1
    by = "" if alone else f" by {abridged(diagnosis['seen_by'])}"
    return f"{diagnosis['text']} (found at {diagnosis['since']:.0f} s{by})"


def figures(report: dict[str, Any]) -> list[tuple[str, str]]:
    metrics = report["metrics"]
    lines = [("position error", f"not scored: {report.get('why_no_error', 'there is no truth')}")]
    if "position_rmse" in metrics:
        lines = [
            ("position error", f"{metrics['position_rmse']:.3f} m RMS, {metrics['position_max']:.2f} m at worst"),
            ("uncertainty", f"{100 * metrics['inside_95']:.1f} % of errors inside the claimed 95 % ellipsoid"),
        ]
    if "attitude_rmse" in metrics:
        lines.append(("attitude error", f"{metrics['attitude_rmse']:.3f} rad RMS"))
    lines += _frame_figures(report)
    lines += _time_in_status(report)
    lost = f", {100 * metrics['messages_lost']:.0f} % of messages lost" if "messages_lost" in metrics else ""
    on_air = f" ({air:.0f} on the air)" if (air := metrics.get("air_bytes_per_node_second")) else ""
    lines.append(("radio", f"{metrics['bytes_per_node_second']:.0f} B/s per node{on_air}{lost}"))
    lines += _world_figures(report)
    if report["command"] == "run":
        lines.append(("late steps", f"{100 * metrics['late_steps']:.2f} %"))
    refused = {kind: int(metrics[f"{kind}s_refused"]) for kind in ("message", "sample", "record")}
    if any(refused.values()):
        lines.append(("dropped as bad", " and ".join(counted(n, kind) for kind, n in refused.items() if n)))
    return lines


def _frame_figures(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Say what matters where no anchor holds the swarm: its frames, and the robots' errors relative to each other."""
    metrics, frames = report["metrics"], defaultdict(list)
    for name, node in report["nodes"].items():
        if "frame" in node and "stopped" not in node:
            frames[node["frame"]].append(name)
    has_anchors = any(node["role"] == "anchor" for node in report["nodes"].values())
    if "relative_rmse" in metrics and not (has_anchors and frames.keys() <= {"world"}):
        yield "relative error", f"{metrics['relative_rmse']:.3f} m RMS in the robots' own body frames"
    if "shape_rmse" in metrics and not (has_anchors and frames.keys() <= {"world"}):
        yield "shape error", f"{metrics['shape_rmse']:.3f} m RMS"
    if "formation_max" in metrics:
        yield "formation", f"held to {metrics['formation_rmse']:.3f} m RMS, {metrics['formation_max']:.2f} m at worst"
    if frames.keys() <= {"world"} or "submap_bytes_most" in metrics or sum(map(len, frames.values())) < 2:
        return
    if len(frames) == 1:
        found = (
            f", first in one at {metrics['time_to_common_frame']:.1f} s" if "time_to_common_frame" in metrics else ""
        )
        yield "frames", f"all in {next(iter(frames))}{found}; the position error is after one fit of it to the truth"
    elif "landmarks_mapped" not in metrics:
        yield "frames", _apart(frames)


def _apart(frames: dict[str, list[str]]) -> str:
    groups = [f"{abridged(names)} in {frame}" for frame, names in frames.items()]
    return f"{len(groups)} groups that nothing ties together: {'; '.join(groups[:MAX_GROUPS])}"


def _time_in_status(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    times = [Counter(node["time_in_status"]) for node in report["nodes"].values() if "time_in_status" in node]
    if total := sum(times, Counter[str]()):
        parts = [f"{status.replace('_', ' ')} {seconds / len(times):.1f} s" for status, seconds in total.most_common()]
        yield "time in status", ", ".join(parts) + (", in the mean of the agents" if len(times) > 1 else "")


def _world_figures(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    metrics, world = report["metrics"], report["world"]
    if "landmarks_mapped" in metrics:
        text = f"{metrics['landmarks_mapped']} mapped"
        text += f", {metrics['landmarks_disputed']} disputed" if metrics.get("landmarks_disputed") else ""
        if "landmark_rmse" in metrics:
            text += f"; {metrics['landmark_rmse']:.3f} m RMS, {100 * metrics['landmark_inside_95']:.0f} % inside"
        if "landmark_rmse_plain_sum" in metrics:
            text += f" (a plain sum: {metrics['landmark_rmse_plain_sum']:.3f} m)"
        yield "landmarks", text
        yield from _agreement(metrics, world)
    for name, flag in world.get("flagged", {}).items():
        lifted = "" if flag["by"] else "; lifted since"
        yield "flagged", f"{name}, first at {flag['first']:.1f} s, by {counted(flag['ever_by'], 'agent')}{lifted}"
    if standings := world.get("targets"):
        text = ", ".join(f"{len(names)} {standing}" for standing, names in standings.items())
        yield "targets", text + (f"; {metrics['target_rmse']:.2f} m RMS" if "target_rmse" in metrics else "")


def _agreement(metrics: dict[str, float], world: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if len(world["frames"]) > 1:
        yield "frames", _apart(world["frames"])
    elif "submap_bytes_most" in metrics:
        apart = f"the maps differ by {metrics['maps_differ']:.3f} m" if "maps_differ" in metrics else "the maps differ"
        yield "frames", f"all in {next(iter(world['frames']))}; {apart if metrics['landmarks_mapped'] else 'no map'}"
    elif metrics["worlds_agree"]:
        yield (
            "agreement",
            f"identical on every agent, {metrics['time_to_agree']:.1f} s after the last sighting or healing",
        )
    else:
        yield "agreement", "none yet, for the robots were still seeing" if world["still_seeing"] else "NONE"
    if "links_rejected" in metrics:
        rejected = f"{100 * metrics['links_rejected']:.1f} % of links switched off"
        yield "submaps", f"{metrics['submap_bytes_most'] / 1000:.1f} kB from one agent at the most; {rejected}"
