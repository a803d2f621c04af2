"""mission.png: the map, each robot's true path, the points of break and the tracker points."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon

from covey.experiments.evaluation.results import Results
from covey.experiments.evaluation.scoring.mission import true_paths
from covey.scenarios.maps.reading import read_map
from covey.scenarios.schema import Scenario
from covey.viewer import colours

MAX_NAMED = 20  # robots in the legend


def draw_mission(results: Results, report: dict[str, Any]) -> None:
    scenario = results.plan.settings
    assert isinstance(scenario, Scenario) and scenario.mission
    mission, summary = scenario.mission, report["mission"]
    walls = read_map(Path(mission.map), mission.cell).walls.reshape(-1, 2, 2)
    width, height = np.ptp(walls.reshape(-1, 2), axis=0) + 1
    figure = Figure(figsize=(11, min(max(8.2 * height / width + 1, 4.5), 10)), layout="constrained")
    axes = figure.subplots()
    axes.add_collection(LineCollection(list(walls), colors="0.15", linewidths=1.5 if len(walls) < 2000 else 0.5))
    for fault in scenario.faults:
        if fault.obstacle and fault.at < results.elapsed:
            axes.add_patch(Polygon(fault.obstacle, color="0.55", label=f"obstacle, from {fault.at:g} s"))

    for index, (name, path) in enumerate(true_paths(results).items()):
        label = f"{name}: {summary['robots'][name]['distance']:.0f} m" if index < MAX_NAMED else None
        colour = colours.of_agent(scenario.agents.names.index(name))
        axes.plot(*path.T, color=colour, linewidth=1.1, alpha=0.85, label=label)
        axes.plot(*path[-1], "o", color=colour, markersize=4)

    reports = [
        report for name, report in results.behaviours.items() if scenario.agents.behaviour_of(name) == "navigate"
    ]
    if breaks := [place for one in reports for place in one.get("breaks", ())]:
        axes.plot(
            *np.transpose(breaks), "X", color="black", markersize=10, markeredgecolor="white", label="point of break"
        )
    if points := [point["place"] for one in reports for point in one.get("tracker_points", ())]:
        axes.plot(
            *np.transpose(points), "D", color="gold", markersize=4, markeredgecolor="black", label="tracker point"
        )
    if mission.start:
        axes.plot(*mission.start, "s", color="none", markeredgecolor="black", markersize=11, label="start")
    if mission.goal:
        axes.add_patch(Circle(mission.goal, mission.goal_radius, color="tab:green", alpha=0.25, label="goal"))

    outcome = (
        f"{summary['strategy']}, {summary['finding'].replace('_', ' ')} after {results.elapsed:.0f} s"
        if mission.goal
        else ""
    )
    axes.set_title(f"{scenario.name}: {outcome}".rstrip(": "), parse_math=False)
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    axes.autoscale_view()
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(results.folder / "mission.png", dpi=110, bbox_inches="tight")
