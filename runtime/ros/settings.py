"""The keys under a node's `ros`."""

from typing import Annotated

from pydantic import Field

from covey.files.settings import Settings
from covey.files.units import Count

Topic = Annotated[str, Field(pattern=r"^/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*$", max_length=200)]
FrameId = Annotated[str, Field(pattern=r"^[\w/-]{1,100}$")]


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
    """Imu in, in the body frame."""
    scan: Topic | None = None
    """LaserScan in, in the body frame."""
    pose: Topic = "covey/odom"
    """Odometry out."""
    drive: Topic = "covey/cmd_vel"
    """Twist out."""
    stamped: bool = False
    """Whether `drive` is TwistStamped."""
    tf: Topic | None = "/tf"
    """The transform from `frame` to `body`; with `odom`, to the odometry's frame."""
    frame: FrameId = "map"
    """The name of the anchors' frame."""
    body: FrameId = "base_link"
    """The name of the body frame."""
