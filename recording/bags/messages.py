"""The ROS types that covey takes, and each message as a row of numbers."""

import math
from collections.abc import Callable
from typing import Any

Row = tuple[float, ...]

ODOMETRY = ("nav_msgs/msg/Odometry",)
TWISTS = tuple(f"geometry_msgs/msg/{name}" for name in ("Twist", "TwistStamped", "TwistWithCovarianceStamped"))
IMUS = ("sensor_msgs/msg/Imu",)
RANGES = ("sensor_msgs/msg/Range",)
NUMBERS = ("std_msgs/msg/Float32", "std_msgs/msg/Float64")
POSES = tuple(f"geometry_msgs/msg/{name}Stamped" for name in ("Pose", "PoseWithCovariance", "Transform"))
TRANSFORMS = ("tf2_msgs/msg/TFMessage",)
CLOCKS = ("rosgraph_msgs/msg/Clock",)


def pose_row(message: Any) -> Row:
    """Return the position and quaternion."""
    if hasattr(message, "transform"):
        position, attitude = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)
        position, attitude = pose.position, pose.orientation
    return (*_xyz(position), *_xyz(attitude), attitude.w)


def _twist_row(message: Any) -> Row:
    """Return the velocity and turn rate."""
    while hasattr(message, "twist"):
        message = message.twist
    return (*_xyz(message.linear), *_xyz(message.angular))


def _imu_row(message: Any) -> Row:
    """Turn rate and acceleration. ROS marks a part that the device lacks by a covariance of -1."""
    has_gyro = message.angular_velocity_covariance[0] != -1
    return (*(_xyz(message.angular_velocity) if has_gyro else (math.nan,) * 3), *_xyz(message.linear_acceleration))


def _range_row(message: Any) -> Row:
    """Return the range and variance. Limits of 0 and 0 mean that the driver gave none."""
    beyond = message.max_range > message.min_range and not message.min_range <= message.range <= message.max_range
    return math.nan if beyond else message.range, getattr(message, "variance", 0.0)


def _xyz(vector: Any) -> Row:
    return vector.x, vector.y, vector.z


ROWS: dict[str, Callable[[Any], Row]] = {
    **dict.fromkeys(ODOMETRY, lambda message: _twist_row(message) + pose_row(message)),
    **dict.fromkeys(TWISTS, _twist_row),
    **dict.fromkeys(IMUS, _imu_row),
    **dict.fromkeys(RANGES, _range_row),
    **dict.fromkeys(NUMBERS, lambda message: (message.data, 0.0)),
    **dict.fromkeys(POSES, pose_row),
    **dict.fromkeys(CLOCKS, lambda _: ()),
}
