"""Every key of a scenario file, declared once. docs/keys.md is made from this."""

from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    JsonValue,
    model_validator,
)

from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.description import OPERATED, Behaviour, Cruise, RobotDescription, SwarmDescription, check_options
from covey.agents.settings import (
    MAX_ANCHORS,
    WRITTEN_KEYS,
    PriorSigma,
    WorldModel,
)
from covey.bus.settings import BusSettings
from covey.files.names import Name
from covey.files.places import Place, Point, Three
from covey.files.settings import SettingError, Settings, readable_up_to
from covey.files.units import Count, Hertz, Metres, Number, Radians, Ratio, Seconds, TurnRate
from covey.files.wording import suggest
from covey.scenarios.faults.schema import AGENTS_ONLY, Fault, Network, Share, occurrences
from covey.scenarios.metrics import METRICS, Condition, is_metric
from covey.sensors.device import Role
from covey.sensors.protocols import ProtocolError, check_name

FORMAT = 1
MAX_AGENTS = 2000
MAX_DURATION = 7 * 24 * 3600.0
MAX_FAULTS, MAX_OCCURRENCES = 1000, 10_000
MAX_LANDMARKS = 900
MAX_TARGETS = 100


def _protocol_of(role: Role) -> AfterValidator:
    def known(name: str) -> str:
        try:
            check_name(name, role)
        except ProtocolError as error:
            raise SettingError((), f"'{error.source}' {error.cause}", error.fix) from None
        return name

    return AfterValidator(known)


Duration = Annotated[Seconds, Field(gt=0, le=MAX_DURATION)]
Sight = Annotated[Metres, Field(gt=0, le=5000)]
Bias = Annotated[TurnRate, Field(ge=-1, le=1)]


class Errors(Settings):
    range_scale: Ratio = Field(0.0, gt=-1, le=1)
    """Ranges read this much long."""
    range_offset: Metres = Field(0.0, ge=-100, le=100)
    """And this much longer still, m."""
    speed_scale: Ratio = Field(0.0, ge=-1, le=1)
    """The robot moves this much faster than commanded."""
    gyro_bias: Annotated[tuple[Bias, Bias, Bias], Three] = (0.0, 0.0, 0.0)
    """Added to the gyro's reading, rad/s."""
    gyro_drift: Number = Field(0.0, ge=0, le=1)
    """That bias wanders by this much, rad/s/√s."""
    gyro_scale: Ratio = Field(0.0, ge=-2, le=1)
    """The gyro reads this much high."""
    slip: Share = 0.0
    """The share of time in which the wheels slip and cover half the way, in spells of about 2 s."""
    blocked: Share = 0.0
    """The share of time in which a link's direct path is blocked, in spells of about 5 s."""
    blocked_bias: Metres = Field(1.0, ge=0, le=1000)
    """The mean length that a blocked path adds, m."""
    link_bias: Metres = Field(0.0, ge=0, le=100)
    """The standard deviation of a bias that each link has of its own, as from multipath, m."""
    link_bias_time: Seconds = Field(20.0, ge=0.1, le=1e6)
    """The time in which that bias changes, s."""
    survey: Metres = Field(0.0, ge=0, le=1000)
    """The standard deviation of the anchors' true places about their stated ones, m per axis."""
    range_latency: Seconds = Field(0.0, ge=0, le=10)
    """A range is reported, and stamped, this long after it was measured, s."""
    gyro_latency: Seconds = Field(0.0, ge=0, le=10)
    """The same for the gyro, s."""


class OneAgent(RobotDescription):
    behaviour: Behaviour | None = None
    """Left out: `waypoints` if the agent has any, else `agents.behaviour`."""
    start: Point | None = None
    """Where it starts, in place of a random point of the area."""
    heading: Radians | None = None
    """Its yaw at the start, in place of a random one."""
    speed: Cruise | None = None
    """In place of `agents.speed`."""
    options: dict[str, JsonValue] = Field({})
    """Keys that replace those of `agents.options`."""
    errors: Annotated[Errors | None, WRITTEN_KEYS] = None
    """Keys that replace those of `errors`."""


class Agents(Settings):
    count: Count = Field(4, ge=1, le=MAX_AGENTS)
    """They are named r1, r2 and so on."""
    area: tuple[Point, Point] = ((-10.0, -10.0, 0.0), (10.0, 10.0, 5.0))
    """Two corners of the box in which they start. Under `planar`, on its floor."""
    confined: bool = False
    """Whether `random_walk` keeps them in the box."""
    speed: Cruise = 1.0
    """m/s."""
    behaviour: Behaviour = "random_walk"
    """`random_walk`, `stand`, `waypoints`, `formation`, `navigate`, `FILE.py:CLASS` or `MODULE:CLASS`. \
On a mission, `navigate`."""
    options: dict[str, JsonValue] = Field({})
    """Anything that your own behaviour is to be told."""
    start_known_to: PriorSigma | None = PriorSigma()
    """How well each is told its start; `null` for not at all."""
    each: dict[Name, OneAgent] = Field({})
    """Settings for single agents, by name."""

    @property
    def names(self) -> list[str]:
        return [f"r{number}" for number in range(1, self.count + 1)]

    def one(self, name: str) -> OneAgent:
        return self.each.get(name, _ORDINARY)

    def behaviour_of(self, name: str) -> Behaviour:
        one = self.one(name)
        return one.behaviour or ("waypoints" if one.waypoints else self.behaviour)

    def speed_of(self, name: str) -> float:
        speed = self.one(name).speed
        return self.speed if speed is None else speed

    def described(self, name: str) -> RobotDescription:
        """Return one agent's keys, with those that it takes from `agents` filled in."""
        one, behaviour = self.one(name), self.behaviour_of(name)
        filled = {"speed": self.speed_of(name), "options": self.options | one.options}
        return one.model_copy(update=filled | {"behaviour": None if behaviour in OPERATED else behaviour})

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if any(low > high for low, high in zip(*self.area, strict=True)):
            raise SettingError(("area",), "the first corner lies above the second", "give the low corner first")
        for name in self.each.keys() - set(self.names):
            raise SettingError(
                ("each", name), "is no agent", f"with a count of {self.count} they are r1 to r{self.count}"
            )
        for name in self.names:
            check_options(self.behaviour_of(name), self.options | self.one(name).options)
            inside = all(
                low <= at <= high
                for low, at, high in zip(self.area[0], self.one(name).start or self.area[0], self.area[1], strict=True)
            )
            if self.confined and self.behaviour_of(name) == "random_walk" and not inside:
                raise SettingError(
                    ("each", name, "start"), "lies outside the area that confines it", "widen agents.area"
                )
            if self.behaviour_of(name) == "waypoints" and not self.one(name).waypoints:
                path = ("each", name) if name in self.each else ("behaviour",)
                raise SettingError(path, f"{name} has no waypoints", f"add agents.each.{name}.waypoints")
        return self


_ORDINARY = OneAgent()


class Rates(Settings):
    gyro: Hertz = Field(50.0, ge=1, le=1000)
    """Samples per second."""
    cmd_vel: Hertz = Field(50.0, ge=1, le=1000)
    """Commands per second."""
    range: Hertz = Field(5.0, gt=0, le=100)
    """Ranges per second, from each agent to each peer in reach."""
    sighting: Hertz = Field(2.0, gt=0, le=50)
    """Views of the landmarks and targets per second."""
    scan: Hertz = Field(5.0, ge=2, le=25)
    """Turns of the lidar per second, on a mission."""


class Radio(Settings):
    reach: Annotated[Metres, Field(ge=0)] | None = None
    """How far ranging works, m."""
    protocol: Annotated[str, _protocol_of("radio")] | None = None
    """`linktrack`, `timestamps`, `FILE.py:CLASS`, or `dwm1001`, which ranges only to the four nearest anchors. \
Left out: `timestamps` if a fault resets a clock, else `linktrack`."""
    delay_spread: Metres = Field(0.0, ge=0, le=10)
    """The standard deviation of the length that each radio's uncalibrated delays add to its ranges, m."""
    walls: Metres = Field(0.0, ge=0, le=100)
    """On a map, each wall on a range's path adds about this much, m, and more than three block it."""


class Devices(Settings):
    imu: Annotated[str, _protocol_of("imu")] = "xsens"
    """`xsens`, `witmotion`, `vectornav` or `FILE.py:CLASS`."""
    lidar: Annotated[str, _protocol_of("lidar")] = "ld06"
    """`ld06`, `rplidar` or `FILE.py:CLASS`. Only a mission's robots have one."""

    @model_validator(mode="before")
    @classmethod
    def _no_radio(cls, data: Any) -> Any:
        if isinstance(data, dict) and "radio" in data:
            raise SettingError(("radio",), "is chosen elsewhere", "set radio.protocol")
        return data


class Ground(Settings):
    tilt: Radians = Field(0.05, ge=0, le=0.3)
    """The standard deviation of the ground's slope, rad."""


class RecordedLandmarks(Settings):
    confused: Share = 0.0
    """The share of sightings that carry another landmark's name."""


class Landmarks(RecordedLandmarks):
    count: Count = Field(40, ge=1, le=MAX_LANDMARKS)
    """They are named l1, l2 and so on, and stand at random in `agents.area`."""
    sight: Sight = 15.0
    """How far a robot sees them, m."""
    until: Annotated[Seconds, Field(ge=0)] | None = None
    """When the robots stop seeing them, s."""


class Targets(Settings):
    count: Count = Field(1, ge=1, le=MAX_TARGETS)
    """They are named t1, t2 and so on, and wander in `agents.area`."""
    speed: Cruise = 0.5
    """m/s."""
    sight: Sight | None = None
    """How far a robot sees them, and searches cells, m. Left out: as far as it sees landmarks."""


class Mission(Orders):
    map: str
    """A file of polygons, a ROS map, a Moving AI map or a maze. The robots never see it."""
    cell: Metres = Field(2.0, ge=0.01, le=100)
    """The side of a cell of a maze or a Moving AI map, m."""
    start: Place | None = None
    """The robots line up in the free space that this opens onto, m. Left out: a maze's `S`."""


class Score(Settings):
    start: Seconds = Field(0.0, ge=0, alias="from")
    """Seconds of warm-up that the metrics of poses leave out."""


class RunSettings(SwarmDescription):
    """The keys that a log folder's covey.yaml shares with a scenario."""

    format: Annotated[Count, readable_up_to(FORMAT)] = Field(FORMAT, ge=1)
    """The version of this file's format."""
    duration: Duration | None = None
    network: Network = Network()
    """Trouble on the bus. Ranging does not use the bus."""
    bus: BusSettings = BusSettings()
    landmarks: RecordedLandmarks | None = None
    faults: tuple[Fault, ...] = Field((), max_length=MAX_FAULTS)
    score: Score = Score()
    expect: dict[str, Condition] = Field({})
    """A condition for any metric, such as `position_rmse: "< 1"`. If one fails, the command exits with 1."""

    @model_validator(mode="after")
    def _known_metrics(self) -> Self:
        for metric in self.expect:
            if not is_metric(metric):
                raise SettingError(("expect", metric), "is no metric", suggest(metric, METRICS))
        return self

    @property
    def occurrences(self) -> list[Fault]:
        """The faults, with one entry for each time that a repeating one acts."""
        return occurrences(self.faults, self.duration or 0.0)

    def check_faults(self, agents: Collection[str], anchors: Collection[str]) -> None:
        """Raise SettingError for a fault that names no node of these, or that repeats too often."""
        if (total := sum(fault.times(self.duration or 0.0) for fault in self.faults)) > MAX_OCCURRENCES:
            cause = f"act {total:,} times in all, over the limit of {MAX_OCCURRENCES:,}"
            raise SettingError(("faults",), cause, "lengthen `every`, or shorten the run")
        for index, fault in enumerate(self.faults):
            for path, name in fault.names():
                known = {*agents} if path[0] in AGENTS_ONLY else {*agents, *anchors}
                if name not in known:
                    what = "agent" if path[0] in AGENTS_ONLY else "node"
                    raise SettingError(("faults", index, *path), f"'{name}' is no {what}", suggest(name, known))


class Scenario(RunSettings):
    duration: Duration = 60.0
    """Seconds. Left out, it is an hour at the most on a mission, and all of the log in a log folder."""
    anchors: dict[Name, Point] = Field({}, max_length=MAX_ANCHORS)
    """Each anchor's name and surveyed place."""
    agents: Agents = Agents()
    errors: Errors = Errors()
    """What the simulated sensors get wrong besides noise. The filter is not told."""
    rates: Rates = Rates()
    radio: Radio = Radio()
    devices: Devices = Devices()
    """The [devices](devices.md) whose bytes `covey run` plays. The radio is `radio.protocol`."""
    physics: Literal["kinematic", "mujoco"] = "kinematic"
    """`kinematic` robots follow their commands at once. `mujoco` has wheeled rovers, and needs the `physics` extra."""
    ground: Ground | None = None
    """Under `free`, puts the agents on uneven ground about the floor of their area."""
    landmarks: Landmarks | None = None
    """Things that stand still, which the robots see and map."""
    targets: Targets | None = None
    """Things that move, which the robots see and track."""
    mission: Mission | None = None
    """Robots with bodies and lidars on a map, and a goal for them to reach."""

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_a_mission(cls, data: Any) -> Any:
        if not (isinstance(data, dict) and data.get("mission") is not None):
            return data
        agents = data.get("agents") or {}
        defaults = {"behaviour": "navigate", "area": ((0, 0, 0), (10, 10, 0))}
        return (
            {"motion": "planar", "duration": 3600}
            | data
            | {"agents": defaults | agents if isinstance(agents, dict) else agents}
        )

    @property
    def world_model(self) -> WorldModel | None:
        return self.world or (WorldModel() if self.landmarks or self.targets or self.mapping else None)

    @property
    def target_sight(self) -> float:
        return (self.targets and self.targets.sight) or (self.landmarks or Landmarks()).sight

    @property
    def radio_protocol(self) -> str:
        return self.radio.protocol or ("timestamps" if any(f.clock_reset for f in self.faults) else "linktrack")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        taken = set(self.agents.names)
        for name in self.anchors:
            if name.lower() in taken:
                raise SettingError(("anchors", name), "another node has this name", "choose another")
            taken.add(name.lower())
        self.check_faults(self.agents.names, self.anchors)
        if self.radio.walls and not self.mission:
            raise SettingError(("radio", "walls"), "needs a map", "add mission: {map: FILE, start: [x, y]}")
        for name, one in self.agents.each.items():
            if one.errors and "survey" in one.errors.model_fields_set:
                raise SettingError(("agents", "each", name, "errors", "survey"), "is the anchors'", "set errors.survey")
        if self.radio_protocol != "timestamps" and any(fault.clock_reset for fault in self.faults):
            raise SettingError(("radio", "protocol"), "hides the clocks that a fault resets", "use timestamps")
        for index, fault in enumerate(self.faults):
            if fault.obstacle and not self.mission:
                raise SettingError(("faults", index, "obstacle"), "needs a map", "add a mission")
            if fault.device == "lidar" and not self.mission:
                raise SettingError(("faults", index, "device"), "only a mission's robots have lidars", "add a mission")
            if fault.lie and not self.world_model:
                raise SettingError(
                    ("faults", index, "lie"), "there is nothing to lie about", "add landmarks or targets"
                )
        if self.mission and self.motion != "planar":
            raise SettingError(("motion",), "a mission's robots drive on a plane", "use planar")
        if not self.mission and "navigate" in map(self.agents.behaviour_of, self.agents.names):
            raise SettingError(("agents", "behaviour"), "navigate needs a map and a goal", "add a mission")
        if self.ground and self.motion == "planar":
            raise SettingError(("ground",), "a plane has no slopes", "use motion: free")
        return self
