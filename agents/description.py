"""What scenario files and fleet files both say of a robot."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from pydantic import AfterValidator, Field, JsonValue

from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.files.places import Point
from covey.files.settings import SettingError
from covey.files.units import Speed
from covey.files.wording import suggest

BUILT_IN = {
    "waypoints": "covey.agents.behaviours.waypoints:Waypoints",
    "navigate": "covey.agents.behaviours.partial_swarm_slam.navigate:Navigate",
}

OPERATED = ("random_walk", "stand")


def _known_behaviour(name: str) -> str:
    if name not in (*OPERATED, *BUILT_IN) and not re.fullmatch(r"(.+\.py|\w+(\.\w+)*):\w+", name):
        choices = (*OPERATED, *BUILT_IN)
        raise SettingError((), f"'{name[:40]}' is neither a behaviour nor FILE.py:CLASS", suggest(name, choices))
    return name


Behaviour = Annotated[str, AfterValidator(_known_behaviour)]
Cruise = Annotated[Speed, Field(ge=0, le=100)]


def briefing(
    behaviour: str, waypoints: Sequence[Point], planar: bool, mission: Orders | None, options: Mapping[str, JsonValue]
) -> dict[str, Any]:
    """The settings that a behaviour brings to its node, in a scenario and in a fleet."""
    implied = mission.model_dump(mode="json", exclude={"map", "cell"}) if mission else {}
    if behaviour == "waypoints":
        implied = {"waypoints": [list(point) for point in waypoints], "planar": planar}
    return {"behaviour": behaviour, "options": {**implied, **options}} | ({"width": mission.width} if mission else {})
