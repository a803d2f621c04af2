"""The one description of a swarm and of a robot, and the one function that makes nodes' settings from them.

Scenario files, fleet files and logs each add keys of their own to these, and say what inputs each robot has. Nothing
else differs between them, so a simulated node is told what a real one would be.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, JsonValue, ValidationError, model_validator

from covey.agents.behaviours.formation import FormationOptions
from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.settings import (
    WRITTEN_KEYS,
    Filter,
    Mapping,
    MotionKind,
    NodeSettings,
    Noise,
    Safety,
    Seed,
    Side,
    Start,
    WorldModel,
)
from covey.files.code_names import names_a_class
from covey.files.places import Place, Point
from covey.files.settings import SettingError, Settings, overlaid
from covey.files.units import Radians, Speed
from covey.files.wording import suggest

MIN_TIMEOUT, SILENT_PERIODS = 0.5, 5  # a stream counts as silent after this many seconds and as many periods
MAX_TURN_RATE = 2.0  # rad/s, unless `safety` says otherwise
SPEED_HEADROOM = 3.0  # times a robot's cruising speed, likewise
MAX_GOAL_DISTANCE = 350.0  # m along x or y, which leaves room around both ends in a robot's occupancy grid
BUILT_IN = {
    "waypoints": "covey.agents.behaviours.waypoints:Waypoints",
    "formation": "covey.agents.behaviours.formation:Formation",
    "navigate": "covey.agents.behaviours.partial_swarm_slam.navigate:Navigate",
}

OPERATED = ("random_walk", "stand")


def _known_behaviour(name: str) -> str:
    if name not in (*OPERATED, *BUILT_IN) and not names_a_class(name):
        choices = (*OPERATED, *BUILT_IN)
        raise SettingError((), f"'{name[:40]}' is neither a behaviour nor FILE.py:CLASS", suggest(name, choices))
    return name


def check_options(behaviour: str | None, options: dict[str, JsonValue]) -> None:
    """Raise SettingError for options that `formation` cannot take."""
    try:
        FormationOptions.model_validate(options if behaviour == "formation" else {})
    except ValidationError as errors:
        error = errors.errors()[0]
        if (key := str(error["loc"][0])) not in FormationOptions.model_fields:
            raise SettingError(("options", key), "unknown key", suggest(key, FormationOptions.model_fields)) from None
        raise SettingError(
            ("options", key), error["msg"].removeprefix("Input ").removeprefix("Value error, ")
        ) from None


Behaviour = Annotated[str, AfterValidator(_known_behaviour)]
Cruise = Annotated[Speed, Field(ge=0, le=100)]


class SwarmDescription(Settings):
    """The keys that hold for every node of a swarm."""

    name: str = Field("", max_length=100, coerce_numbers_to_str=True)
    """Left out: the file's name."""
    seed: Seed = 1
    """Fixes every random draw."""
    motion: MotionKind = "free"
    """`free` is 3-D. `planar` is for ground robots: z, roll and pitch are held."""
    side: Side | None = None
    """Whether the robots are below or above their anchors, where those lie in one plane and so cannot tell."""
    noise: Noise = Noise()
    """What the sensors have. The filter is told the same, but for `filter.noise`."""
    filter: Filter = Filter()
    safety: Safety = Safety()
    """The limits of the [safety check](safety.md), which every drive command passes."""
    world: WorldModel | None = None
    """The shared world model. It is on if this key is given, or there is anything to see."""
    mapping: Mapping | None = None
    """Map together, in submaps that are merged in a pose graph. It needs the `slam` extra."""

    @model_validator(mode="after")
    def _one_source_of_poses(self) -> Self:
        if self.mapping and self.filter.is_users_own:
            raise SettingError(("filter", "method"), "your own estimator cannot run under mapping", "leave one out")
        return self


class RobotDescription(Settings):
    """The keys of one robot."""

    behaviour: Behaviour | None = None
    """`waypoints`, `formation`, `navigate`, `FILE.py:CLASS` or `MODULE:CLASS`. Left out: as the other keys imply."""
    start: Point | None = None
    """Where it starts."""
    heading: Radians | None = None
    """Its yaw at the start."""
    speed: Cruise | None = None
    """The speed that its behaviour keeps to, m/s."""
    waypoints: tuple[Point, ...] = Field((), max_length=10_000)
    """The points to visit in turn. It stands at the last."""
    options: dict[str, JsonValue] = Field({})
    """Anything that your own behaviour is to be told."""
    antenna: Point = (0.0, 0.0, 0.0)
    """The ranging antenna's place in the body frame (its lever arm), m."""
    noise: Annotated[Noise | None, WRITTEN_KEYS] = None
    """Keys that replace those of `noise`."""

    @model_validator(mode="after")
    def _known_options(self) -> Self:
        check_options(self.behaviour, self.options)
        return self


@dataclass(frozen=True)
class Inputs:
    """What a robot knows at its start, and what its devices give it."""

    start: Start | None = None
    height: float = 0.0
    has_lidar: bool = False
    has_commands: bool = True
    gyro_timeout: float | None = MIN_TIMEOUT
    command_timeout: float | None = MIN_TIMEOUT


def timeout_at(rate: float | None) -> float:
    """Return the seconds for which a sample holds, in a stream of this rate."""
    return max(MIN_TIMEOUT, SILENT_PERIODS / rate) if rate else MIN_TIMEOUT


def check_goal_in_reach(start: Place, goal: Place) -> None:
    """Raise SettingError for a mission that does not fit into a robot's occupancy grid."""
    if max(abs(a - b) for a, b in zip(start, goal, strict=True)) > MAX_GOAL_DISTANCE:
        cause = f"is {math.dist(start, goal):.0f} m away"
        raise SettingError(("mission", "goal"), cause, f"the most is {MAX_GOAL_DISTANCE:g} m")


def node_settings(
    swarm: SwarmDescription,
    anchors: dict[str, Point],
    nodes: dict[str, tuple[RobotDescription, Inputs]],
    mission: Orders | None = None,
    on_ground: bool = False,
) -> dict[str, NodeSettings]:
    """Return the settings of each of `nodes`. Those that stand in `anchors` too are anchors.

    A description's `behaviour` is taken as it stands, so the caller fills in the one that its file implies.
    `on_ground` says that the robots cannot leave the ground, though their motion may be `free`.
    """
    planar = swarm.motion == "planar"
    teams = {
        behaviour: tuple(name for name, (robot, _) in nodes.items() if robot.behaviour == behaviour)
        for behaviour in {robot.behaviour for robot, _ in nodes.values()} - {None}
    }
    settings = {}
    for name, (robot, inputs) in nodes.items():
        told: dict[str, Any] = {
            key: getattr(swarm, key) for key in ("seed", "motion", "side", "filter", "world", "mapping")
        }
        told["noise"] = overlaid(swarm.noise, robot.noise)
        if name not in anchors:
            told |= {"start": inputs.start, "height": inputs.height if planar else 0.0, "antenna": robot.antenna}
            told |= {key: getattr(inputs, key) for key in ("has_lidar", "gyro_timeout", "command_timeout")}
            if swarm.filter.motion_model == "auto" and not inputs.has_commands:
                told["filter"] = swarm.filter.model_copy(update={"motion_model": "constant_velocity"})
            if robot.behaviour:
                told |= _for_behaviour(robot, swarm.safety, mission, planar or on_ground)
        # What grows with the swarm has been checked already, and is held once for all.
        held_once = {"anchors": anchors, "team": teams.get(robot.behaviour, ())}
        settings[name] = NodeSettings(name=name, **told).model_copy(update=held_once)
    return settings


def _for_behaviour(robot: RobotDescription, safety: Safety, mission: Orders | None, on_ground: bool) -> dict[str, Any]:
    assert robot.speed is not None
    implied = mission.model_dump(mode="json", exclude={"map", "cell"}) if mission else {}
    if robot.behaviour == "waypoints":
        implied = {"waypoints": [list(point) for point in robot.waypoints], "planar": on_ground}
    limits = {
        "max_speed": SPEED_HEADROOM * robot.speed,
        "max_turn_rate": max(MAX_TURN_RATE, mission.turn_rate if mission else 0.0),
    }
    return {
        "behaviour": robot.behaviour,
        "speed": robot.speed,
        "options": implied | robot.options,
        "safety": Safety(**limits | safety.model_dump(exclude_none=True)),
        "on_ground": on_ground,
    } | ({"width": mission.width} if mission else {})
