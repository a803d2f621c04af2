"""All that a node is told. `description.py` makes it from a scenario, a fleet file or a log."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, JsonValue, PlainSerializer, ValidationError, model_validator

from covey.files.code_names import file_of, names_a_class, with_file
from covey.files.names import Name
from covey.files.places import Coordinate, Point
from covey.files.settings import SettingError, Settings, overlaid
from covey.files.units import Count, Hertz, Metres, Number, Radians, Seconds, Speed, TurnRate
from covey.files.wording import suggest

MAX_ANCHORS = 256


Seed = Annotated[Count, Field(ge=0, lt=2**63)]
MotionKind = Literal["free", "planar"]
Side = Literal["below", "above"]
BuiltInMethod = Literal["dpf", "ekf", "published", "published_no_mapping", "range_only", "dead_reckoning"]
BUILT_IN_METHODS = get_args(BuiltInMethod)


def _known_method(name: object) -> object:
    if name not in BUILT_IN_METHODS and not (isinstance(name, str) and names_a_class(name)):
        raise SettingError((), f"{name!r:.40} is not a choice, nor FILE.py:CLASS", suggest(str(name), BUILT_IN_METHODS))
    return name


MethodName = Annotated[BuiltInMethod | Annotated[str, Field(pattern=":")], BeforeValidator(_known_method)]


class Noise(Settings):
    range: Metres = Field(0.3, ge=0, le=1000)
    """Standard deviation of a range, m."""
    bearing: Radians = Field(0.03, ge=0, le=3.2)
    """Standard deviation of a bearing, rad."""
    sighting: Metres = Field(0.2, ge=0, le=1000)
    """Standard deviation of the sighting of a landmark or a target, m per axis."""
    scan: Metres = Field(0.02, ge=0, le=1)
    """Standard deviation of a lidar's range, m."""
    gyro: Number = Field(0.0045, ge=0, le=10)
    """Noise density of the turn rate, rad/s/√Hz."""
    velocity: Number = Field(0.045, ge=0, le=100)
    """Noise density of the true velocity about the commanded one, m/s/√Hz."""


def _written_keys(part: Settings | None) -> Any:
    return part and part.model_dump(mode="json", exclude_unset=True)


WRITTEN_KEYS = PlainSerializer(_written_keys)
"""Marks a section that overlays another, and so is stored with only the keys that were written in it."""


class Filter(Settings):
    method: MethodName = "dpf"
    """`dpf` is covey's particle filter, and `ekf` a lighter decentralized EKF. The others are for comparison. \
`FILE.py:CLASS` is [your own estimator](estimators.md)."""
    motion_model: Literal["auto", "odometry", "constant_velocity"] = "auto"
    """`auto` is `odometry`, or `constant_velocity` while a robot moves and gives no velocity commands."""
    particles: Count = Field(5000, ge=50, le=100_000)
    """Particles per agent."""
    rate: Hertz = Field(5.0, ge=1, le=100)
    """Steps per second. Each step gives a pose and sends a navigation message."""
    noise: Annotated[Noise | None, WRITTEN_KEYS] = None
    """What the filter is told, where that is not the truth: keys that replace those of `noise`."""

    @property
    def is_users_own(self) -> bool:
        return self.method not in BUILT_IN_METHODS

    def with_file(self, place: Callable[[Path], Path | str]) -> Self:
        """Return these settings with the file of a user's estimator where `place` puts it."""
        return self.model_copy(update={"method": with_file(self.method, place)}) if file_of(self.method) else self


class Safety(Settings):
    max_speed: Annotated[Speed, Field(ge=0, le=1000)] | None = None
    """The fastest that a behaviour may drive, m/s. Left out: three times the robot's `speed`."""
    max_turn_rate: Annotated[TurnRate, Field(ge=0, le=100)] | None = None
    """The fastest that it may turn, rad/s. Left out: 2, or a mission's `turn_rate` if that is more."""
    max_sigma: Annotated[Metres, Field(gt=0)] | None = None
    """A robot stands while its position is less certain than this, m. Left out: 1, and with no anchors only a \
sudden rise by as much stops it."""


class WorldModel(Settings):
    cell: Metres = Field(1.0, ge=0.01, le=1000)
    """The side of a cell, m."""
    tolerance: Metres = Field(0.05, ge=0, le=1000)
    """The standard deviation of a bias that an honest robot's landmarks may have beyond what it claims, m."""


class Mapping(Settings):
    submap: Seconds = Field(20.0, ge=2, le=600)
    """How long each submap is, s."""


class PriorSigma(Settings):
    position: Annotated[Metres, Field(ge=0, le=1e5)] | None = 1.0
    """Standard deviation per axis, m; `null` for not known."""
    attitude: Annotated[Radians, Field(ge=0, le=1e3)] | None = 0.1
    """Standard deviation per axis, rad; `null`, or from 1 up, for not known."""


class Start(Settings):
    """A part that is not known is left at its default."""

    position: Point = (0.0, 0.0, 0.0)
    orientation: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 1.0)
    known_to: PriorSigma


class NodeSettings(Settings):
    """The settings of one life of one node. A recording keeps them, so a key is never removed."""

    name: Name
    seed: Seed = 1
    anchors: dict[Name, Point] = Field({}, max_length=MAX_ANCHORS)
    """A node whose own name stands here is an anchor."""
    motion: MotionKind = "free"
    side: Side | None = None
    noise: Noise = Noise()
    filter: Filter = Filter()
    safety: Safety = Safety()
    start: Start | None = None
    height: Coordinate = 0.0
    """The z of a planar robot, which it knows even when it knows nothing else."""
    antenna: Point = (0.0, 0.0, 0.0)
    width: Metres = 0.3
    """Of the swarm's robots."""
    behaviour: str | None = None
    team: tuple[Name, ...] = ()
    speed: Speed = 1.0
    options: dict[str, JsonValue] = Field({})
    """These three are for the behaviour."""
    has_lidar: bool = False
    on_ground: bool = False
    """Whether it cannot leave the ground, so that it needs no height to steer by."""
    world: WorldModel | None = None
    """None for an agent that writes nothing to the shared world model. It still passes on what others write."""
    mapping: Mapping | None = None
    gyro_timeout: float | None = 0.5
    """Seconds for which a sample holds; None for ever."""
    command_timeout: float | None = 0.5
    restarted: bool = False
    """Whether this life follows one that was killed or crashed, so that the robot may be anywhere on its way."""

    @model_validator(mode="before")
    @classmethod
    def _as_the_node_needs_it(cls, data: Any) -> Any:
        """Fold `filter.noise` into `noise`, and drop `guarded`, which the first recordings hold."""
        if not isinstance(data, dict):
            return data
        data = {key: value for key, value in data.items() if key != "guarded"}
        with contextlib.suppress(ValidationError):  # the fields' own checks then say what is wrong, and where
            if (chosen := Filter.model_validate(data.get("filter") or {})).noise:
                data["noise"] = overlaid(Noise.model_validate(data.get("noise") or {}), chosen.noise)
                data["filter"] = chosen.model_copy(update={"noise": None})
        return data

    def after_restart(self) -> Self:
        """Return the settings for a life that follows a kill or a crash. The stated start no longer holds."""
        return self.model_copy(update={"start": None, "restarted": True})

    @property
    def is_anchor(self) -> bool:
        return self.name in self.anchors

    @property
    def finds_frames(self) -> bool:
        """Whether it has the filter and the odometry to find a frame with its neighbours."""
        return self.filter.method in ("dpf", "ekf") and self.filter.motion_model != "constant_velocity"

    @property
    def is_placed(self) -> bool:
        """Whether anything ties it to the swarm's common frame."""
        return bool(self.anchors) or (self.start is not None and self.start.known_to.position is not None)
