"""The closing summary, on standard output."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from covey.files.errors import abridged
from covey.scenarios.plan import Plan

MOST_ROWS = 8
FINDINGS = {
    "arrived": "all the living have arrived",
    "unreachable": "the goal is unreachable: the robots have seen all that they can reach",
    "gave_up": "those that have not arrived have given up",
    "out_of_time": "time ran out before all had arrived",
}


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def describe(plan: Plan) -> str:
    agents = [node for node in plan.nodes.values() if not node.is_anchor]
    anchors = next(iter(plan.nodes.values())).anchors
    parts = [counted(len(agents), "agent"), counted(len(anchors), "anchor"), f"{plan.duration:g} s"]
    return ", ".join(parts + ([counted(len(plan.settings.faults), "fault")] if plan.settings.faults else []))


def print_summary(report: dict[str, Any], folder: Path) -> None:
    expectations = report["expectations"]
    failed = sum(not expectation["passed"] for expectation in expectations)
    verdict = report["outcome"]
    if verdict == "done" and expectations:
        verdict = f"FAILED {failed} of {counted(len(expectations), 'expectation')}" if failed else "passed"
    lines = [f"{report['name']}: {verdict}, after {report['duration']:.0f} s", ""]
    lines += [f"  {label:<16}{text}" for label, text in _figures(report)]
    lines += ["", *(_distances(report) if report["mission"] else _agents(report["nodes"])), ""]
    for expectation in expectations:
        value = "not measured" if expectation["value"] is None else f"{expectation['value']:.4g}"
        mark = "ok    " if expectation["passed"] else "FAILED"
        lines.append(f"  {mark} {expectation['metric']} {expectation['expected']} (it is {value})")
    lines += [f"  note: {note}" for note in report["notes"]]
    print(*lines, *([""] if lines[-1] else []), f"Results are in {folder}", sep="\n")


def _figures(report: dict[str, Any]) -> list[tuple[str, str]]:
    metrics = report["metrics"]
    figures = [("position error", "not scored: there is no truth for the poses from score.from on")]
    if "position_rmse" in metrics:
        figures = [
            ("position error", f"{metrics['position_rmse']:.3f} m RMS, {metrics['position_max']:.2f} m at worst"),
            ("uncertainty", f"{100 * metrics['inside_95']:.1f} % of errors inside the claimed 95 % ellipsoid"),
        ]
    if "attitude_rmse" in metrics:
        figures.append(("attitude error", f"{metrics['attitude_rmse']:.3f} rad RMS"))
    lost = f", {100 * metrics['messages_lost']:.0f} % of messages lost" if "messages_lost" in metrics else ""
    figures.append(("radio", f"{metrics['bytes_per_node_second']:.0f} B/s per node{lost}"))
    figures += _world_figures(report)
    if report["command"] == "run":
        figures.append(("late steps", f"{100 * metrics['late_steps']:.2f} %"))
    refused = {kind: int(metrics[f"{kind}s_refused"]) for kind in ("message", "sample", "record")}
    if any(refused.values()):
        figures.append(("dropped as bad", " and ".join(counted(n, kind) for kind, n in refused.items() if n)))
    return figures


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
        groups = [f"{abridged(names)} in {frame}" for frame, names in world["frames"].items()]
        yield "frames", f"{len(groups)} groups that nothing ties together: {'; '.join(groups[:MOST_ROWS])}"
    elif "frames" in metrics:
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


def _distances(report: dict[str, Any]) -> list[str]:
    mission, metrics = report["mission"], report["metrics"]
    lines = [f"  {'robot':<8}{'distance':>9}  arrived"]
    for name, robot in list(mission["robots"].items())[: 3 * MOST_ROWS]:
        arrived = "-" if robot["arrived"] is None else f"at {robot['arrived']:.0f} s"
        lines.append(f"  {name:<8}{robot['distance']:>7.0f} m  {arrived}")
    lines += [f"  {'all':<8}{metrics['distance_total']:>7.0f} m  {counted(int(metrics['collisions']), 'collision')}"]
    return [*lines, "", f"  {mission['strategy']}: {FINDINGS[mission['finding']]}"] if "finding" in mission else lines


def _agents(nodes: dict[str, dict[str, Any]]) -> list[str]:
    agents = [(name, node) for name, node in nodes.items() if "status" in node]
    if not agents:
        return ["  no agent gave a pose"]
    shown = agents
    if len(agents) > MOST_ROWS:
        shown = sorted(agents, key=lambda agent: -agent[1].get("position_rmse", agent[1]["position_sigma"]))[:MOST_ROWS]
    width = max(len(name) for name in ("agent", *dict(shown))) + 2
    lines = [f"  {'agent':<{width}}{'RMS error':>9}  {'last status':<16}last position"]
    for name, node in shown:
        error = f"{node['position_rmse']:.3f} m" if "position_rmse" in node else "-"
        place = ", ".join(f"{part:.2f}" for part in node["position"])
        restarts = f"  ({counted(node['lives'] - 1, 'restart')})" if node["lives"] > 1 else ""
        lines.append(
            f"  {name:<{width}}{error:>9}  {node['status']:<16}({place}) ± {node['position_sigma']:.2f} m{restarts}"
        )
    if len(shown) < len(agents):
        lines.append(f"  and {len(agents) - len(shown)} better ones, in report.json")
    return lines
