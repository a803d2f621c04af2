"""The keys under a node's `ros`."""

from typing import Annotated, Self

from pydantic import Field, TypeAdapter, field_validator, model_validator

from covey.files.names import Name
from covey.files.places import Three
from covey.files.settings import SettingError, Settings
from covey.files.units import Count, Radians, Seconds

Topic = Annotated[str, Field(pattern=r"^/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*$", max_length=200)]
FrameId = Annotated[str, Field(pattern=r"^[\w/-]{1,100}$")]
Angles = Annotated[tuple[Radians, Radians, Radians], Three]


class Ros(Settings):
    domain: Annotated[Count, Field(ge=0, le=232)] | None = None
    """Left out: `ROS_DOMAIN_ID`, or 0."""
    namespace: Annotated[str, Field(pattern=r"^/?([A-Za-z_]\w*/?)*$", max_length=60)] = ""
    """For the topics that do not start with a slash."""
    cmd_vel: Topic | None = "cmd_vel"
    """Twist or TwistStamped in."""
    odom: Topic | None = None
    """Odometry in. Its twist takes the place of `cmd_vel`."""
    imu: Topic | None = None
    """Imu in."""
    scan: Topic | None = None
    """LaserScan in."""
    ranges: Topic | dict[Name, Topic] | None = None
    """Range in, whose `frame_id` is the peer's name or radio id. Or, by name, a topic for each peer."""
    imu_mounting: Angles | None = None
    """The IMU's roll, pitch and yaw in the body frame, for when `tf_static` does not give them, rad."""
    scan_mounting: Angles | None = None
    """The same for the lidar."""
    pose: Topic = "covey/odom"
    """Odometry out."""
    neighbours: Topic | None = "covey/neighbours"
    """Odometry out, one for each neighbour at each step, in the body frame."""
    drive: Topic = "covey/cmd_vel"
    """Twist out."""
    stamped: bool = False
    """Whether `drive` is TwistStamped."""
    tf: Topic | None = "/tf"
    """The transform from `frame` to `body`; with `odom`, to the odometry's frame. Left out, it goes to the namespace's
    `tf`, and to `/tf` too unless another robot's would clash with it there."""
    transform_tolerance: Annotated[Seconds, Field(ge=0, le=60)] = 1.0
    """How far ahead the transform to the odometry's frame is dated, as by AMCL, s."""
    sim_time: bool = False
    """Whether the node runs on `/clock`, as Gazebo's robots do."""
    frame: FrameId = "map"
    """The name of the anchors' frame."""
    body: FrameId = "base_link"
    """The name of the body frame."""

    @field_validator("ranges", mode="before")
    @classmethod
    def _in_one_form(cls, written: object) -> object:
        """Check the form that was written, so that an error does not speak of the other."""
        if written is not None:
            TypeAdapter(dict[Name, Topic] if isinstance(written, dict) else Topic).validate_python(written)
        return written

    @model_validator(mode="after")
    def _topics_differ(self) -> Self:
        ranges = self.ranges.values() if isinstance(self.ranges, dict) else [self.ranges]
        inputs = [self.whole(name) for name in (self.odom or self.cmd_vel, self.imu, self.scan, *ranges) if name]
        if twice := [topic for topic in inputs if inputs.count(topic) > 1]:
            raise SettingError((), f"reads {twice[0]} twice", "give each input its own topic")
        return self

    def whole(self, topic: str) -> str:
        """Return a topic's name with its namespace."""
        return "/" + "/".join(filter(None, (topic if topic[0] == "/" else f"{self.namespace}/{topic}").split("/")))

    def may_hear(self, other: "Ros") -> bool:
        """A domain that is left out may be any."""
        return self.domain == other.domain or None in (self.domain, other.domain)

    def tf_topics(self, clashes: bool) -> list[str]:
        """`clashes` says whether another robot has the same frames."""
        if "tf" in self.model_fields_set:
            return [self.whole(self.tf)] if self.tf else []
        return list(dict.fromkeys([self.whole("tf"), *([] if clashes else ["/tf"])]))

    def static_tf_topics(self, clashes: bool) -> list[str]:
        is_own = not clashes or "/tf" in self.tf_topics(clashes)
        return list(dict.fromkeys([self.whole("tf_static"), *(["/tf_static"] if is_own else [])]))
