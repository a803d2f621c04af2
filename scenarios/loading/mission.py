"""Completes a scenario's mission from its map, and finds what is wrong with either before anything starts."""

from pathlib import Path

from covey.agents.description import check_goal_in_reach
from covey.files.settings import SettingError
from covey.scenarios.maps import walls
from covey.scenarios.maps.lineup import line_up
from covey.scenarios.maps.reading import read_map
from covey.scenarios.schema import Scenario


def with_mission_completed(scenario: Scenario, folder: Path) -> Scenario:
    """With a start, a goal, and a map whose path no longer depends on `folder`."""
    if (mission := scenario.mission) is None:
        return scenario
    path = (folder / mission.map).resolve()
    if not path.is_file():
        raise SettingError(("mission", "map"), f"there is no file {path}", "paths count from the scenario's folder")
    floor = read_map(path, mission.cell)
    start, goal, around = mission.start or floor.start, mission.goal or floor.goal, walls.index(floor.walls)
    if start is None:
        raise SettingError(("mission",), "has no start, and the map marks none", "add start: [x, y]")
    if goal is None and "navigate" in map(scenario.agents.behaviour_of, scenario.agents.names):
        raise SettingError(("mission",), "has no goal, and the map marks none", "add goal: [x, y]")

    placed = {
        ("agents", "each", name, "start"): one.start[:2] for name, one in scenario.agents.each.items() if one.start
    }
    for key, place in ({("mission", "start"): start, ("mission", "goal"): goal} | placed).items():
        room = 1e-6 if key[0] == "mission" else mission.width / 2
        if place and not (floor.is_free(*place) and walls.clearance(around, *place, 2 * room) > room):
            where = (
                "too near a wall"
                if floor.is_free(*place) and walls.clearance(around, *place, 1.0) > 1e-6
                else "inside a wall, or off the map"
            )
            raise SettingError(key, f"({place[0]:g}, {place[1]:g}) is {where}", "give metres, with y up")
    if goal:
        check_goal_in_reach(start, goal)
    if (fitted := len(line_up(around, start, scenario.agents.count, mission.width))) < scenario.agents.count:
        raise SettingError(
            ("mission", "start"), f"opens onto room for {fitted} robots", "move it, or lower agents.count"
        )
    return scenario.model_copy(
        update={"mission": mission.model_copy(update={"map": str(path), "start": start, "goal": goal})}
    )
