"""The closing summary, on standard output."""

import textwrap
from pathlib import Path
from typing import Any

from covey.experiments.planning.plan import Plan
from covey.files.wording import counted, printable
from covey.viewer.wording import FINDINGS, expectation_rows, figures, last_status, start_time, verdict, warnings

MAX_ROWS = 8
WIDTH = 116  # of a warning's lines


def describe(plan: Plan) -> str:
    agents = [node for node in plan.nodes.values() if not node.is_anchor]
    anchors = next(iter(plan.nodes.values())).anchors
    parts = [counted(len(agents), "agent"), counted(len(anchors), "anchor"), f"{plan.duration:g} s"]
    return ", ".join(parts + ([counted(len(plan.settings.faults), "fault")] if plan.settings.faults else []))


def print_summary(report: dict[str, Any], folder: Path) -> None:
    after = f", after {report['duration']:.0f} s" if report["outcome"] == "done" else ""
    lines = [f"{report['name']}: {verdict(report)}{after}{start_time(report)}", ""]
    for label, text in warnings(report):
        lines += textwrap.wrap(f"{label}: {text}", WIDTH, initial_indent="  ! ", subsequent_indent="    ")
    lines += [""] if lines[-1] else []
    lines += [f"  {label:<16}{text}" for label, text in figures(report)]
    lines += ["", *(_distances(report) if report["mission"] else _agents(report["nodes"])), ""]
    for mark, metric, condition, value in expectation_rows(report):
        lines.append(f"  {mark:<6} {metric} {condition} ({'' if mark == 'not scored' else 'it is '}{value})")
    lines += [f"  note: {note}" for note in report["notes"]]
    lines += [""] if lines[-1] else []
    print(
        *map(printable, lines),
        "For the plots open report.html, and for 3-D use covey view.",
        f"Results are in {folder}",
        sep="\n",
    )


def _distances(report: dict[str, Any]) -> list[str]:
    mission, metrics = report["mission"], report["metrics"]
    width = max(8, *(len(name) + 2 for name in mission["robots"]))
    lines = [f"  {'robot':<{width}}{'distance':>9}  arrived"]
    for name, robot in list(mission["robots"].items())[: 3 * MAX_ROWS]:
        stopped = report["nodes"][name].get("stopped", {}).get("status", "-")
        arrived = stopped if robot["arrived"] is None else f"at {robot['arrived']:.0f} s"
        lines.append(f"  {name:<{width}}{robot['distance']:>7.0f} m  {arrived}")
    lines += [
        f"  {'all':<{width}}{metrics['distance_total']:>7.0f} m  {counted(int(metrics['collisions']), 'collision')}"
    ]
    return [*lines, "", f"  {mission['strategy']}: {FINDINGS[mission['finding']]}"] if "finding" in mission else lines


def _agents(nodes: dict[str, dict[str, Any]]) -> list[str]:
    agents = [(name, node) for name, node in nodes.items() if "status" in node]
    if not agents:
        return ["  no agent gave a pose"]
    shown = agents
    if len(agents) > MAX_ROWS:
        shown = sorted(agents, key=lambda agent: -agent[1].get("position_rmse", agent[1]["position_sigma"]))[:MAX_ROWS]
    width = max(len(name) for name in ("agent", *dict(shown))) + 2
    lines = [f"  {'agent':<{width}}{'RMS error':>9}  {'last status':<16}last position"]
    for name, node in shown:
        error = f"{node['position_rmse']:.3f} m" if "position_rmse" in node else "-"
        place = ", ".join(f"{part:.2f}" for part in node["position"])
        restarts = f"  ({counted(node['lives'] - 1, 'restart')})" if node["lives"] > 1 else ""
        lines.append(
            f"  {name:<{width}}{error:>9}  {last_status(node):<16}({place}) ± {node['position_sigma']:.2f} m{restarts}"
        )
    if len(shown) < len(agents):
        lines.append(f"  and {len(agents) - len(shown)} better ones, in report.json")
    return lines
