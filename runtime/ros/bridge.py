"""A node's side of ROS 2, spoken as plain DDS so that no ROS need be installed."""

import asyncio
import math
import struct
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import astuple
from typing import Any

import numpy as np
import structlog
from cyclonedds.core import DDSException

from covey.agents.events import Pose
from covey.fusion.kernels.rotations import inverse, multiply, normalised, plus, rotate, triple
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.runtime.ros import messages as ros
from covey.runtime.ros.participant import MAX_WAITING, Participant, header, twist
from covey.runtime.ros.settings import Ros
from covey.sensors.samples import Command, Gyro, Sample, Scan, pack_beams

POLL = 0.02  # s; samples carry their times, so waiting for a poll costs no accuracy

log = structlog.get_logger()


class RosBridge:
    """Reads a robot's samples from ROS topics, and publishes its pose. The watchdog publishes its drive commands."""

    def __init__(self, settings: Ros, speed_sigma: float, turn_sigma: float, counters: Counter[str]) -> None:
        """The sigmas are those of the twist in the Odometry that it gives."""
        self._settings = settings
        self._twist_covariance = np.diag([speed_sigma**2] * 3 + [turn_sigma**2] * 3).ravel().tolist()
        self._counters = counters
        self._odometry: deque[tuple[float, ros.Odometry]] = deque(maxlen=MAX_WAITING)
        self._last: Pose | None = None
        self._participant = Participant(settings)
        commands = None if settings.odom else settings.cmd_vel
        inputs: list[tuple[str | None, type, Callable[[float, Any], Sample | None]]] = [
            (commands, ros.Twist, _command),
            (commands, ros.TwistStamped, lambda t, message: _command(t, message.twist)),
            (settings.odom, ros.Odometry, self._take_odometry),
            (settings.imu, ros.Imu, _gyro),
            (settings.scan, ros.LaserScan, _scan),
        ]
        self._readers = [(self._participant.reader(name, kind), convert) for name, kind, convert in inputs if name]
        self._poses = self._participant.writer(settings.pose, ros.Odometry)
        self._transforms = settings.tf and self._participant.writer(settings.tf, ros.TFMessage)

    async def read(self, deliver: Callable[[Sample], None]) -> None:
        while True:
            await asyncio.sleep(POLL)
            for reader, convert in self._readers:
                try:
                    messages = reader.take(MAX_WAITING)
                except (DDSException, struct.error, ValueError, IndexError):
                    self._counters["samples_malformed"] += 1
                    continue
                for message in messages:
                    # A writer that leaves makes a sample with no data. Not every driver fills in a header's stamp.
                    if message.sample_info.valid_data:
                        stamp = _seconds(message.header.stamp) if hasattr(message, "header") else 0
                        if sample := convert(stamp or message.sample_info.source_timestamp / 1e9, message):
                            deliver(sample)

    def send_pose(self, pose: Pose, age: float) -> None:
        estimate, settings, t = pose.estimate, self._settings, time.time() - age
        stamp = header(t, settings.frame if pose.frame == COMMON_FRAME else f"{settings.frame}_{pose.frame}")
        position, attitude = triple(estimate.position.tolist()), estimate.attitude
        covariance = np.diag([0.0, 0.0, 0.0, *estimate.attitude_sigma**2])
        covariance[:3, :3] = estimate.covariance
        motion = twist(rotate(inverse(attitude), triple(estimate.velocity.tolist())), self._turn_rate(pose))
        placed = ros.PoseWithCovariance(
            ros.Pose(ros.Point(*position), ros.Quaternion(*attitude)), covariance.ravel().tolist()
        )
        moving = ros.TwistWithCovariance(motion, self._twist_covariance)
        self._write(self._poses, ros.Odometry(stamp, settings.body, placed, moving))

        child = settings.body
        if self._odometry:  # the body has a parent in tf already, so it is the odometry's frame that is placed
            _, nearest = min(self._odometry, key=lambda entry: abs(entry[0] - t))
            child, in_odometry = nearest.header.frame_id, nearest.pose.pose
            attitude = multiply(attitude, inverse(normalised(astuple(in_odometry.orientation))))
            position = plus(position, rotate(attitude, astuple(in_odometry.position)), -1.0)
        if self._transforms and (self._odometry or not settings.odom):
            transform = ros.Transform(ros.Vector3(*position), ros.Quaternion(*attitude))
            self._write(self._transforms, ros.TFMessage([ros.TransformStamped(stamp, child, transform)]))

    def _take_odometry(self, t: float, message: ros.Odometry) -> Command:
        pose = message.pose.pose
        if 0.5 < math.hypot(*astuple(pose.orientation)) < 2 and math.isfinite(sum(astuple(pose.position))):
            self._odometry.append((message.sample_info.source_timestamp / 1e9, message))
        return _command(t, message.twist.twist)

    def _turn_rate(self, pose: Pose) -> list[float]:
        last, self._last = self._last, pose
        if last is None or last.frame != pose.frame:
            return [0.0, 0.0, 0.0]
        *axis, w = multiply(inverse(last.estimate.attitude), pose.estimate.attitude)
        angle = 2 * math.atan2(length := math.hypot(*axis), abs(w))
        return [math.copysign(angle, w) * part / (length or 1) / (pose.t - last.t) for part in axis]

    def _write(self, writer: Any, message: object) -> None:
        try:
            writer.write(message)
        except DDSException:
            self._counters["ros_unsent"] += 1


def _command(t: float, twist: ros.Twist) -> Command:
    return Command(t, astuple(twist.linear), astuple(twist.angular))


def _gyro(t: float, imu: ros.Imu) -> Gyro | None:
    """A first covariance of -1 says that the IMU gives no turn rate."""
    return None if imu.angular_velocity_covariance[0] == -1 else Gyro(t, astuple(imu.angular_velocity))


def _scan(t: float, scan: ros.LaserScan) -> Scan:
    nearest = scan.range_min if 0 < scan.range_min < math.inf else 0.0
    return Scan(
        t, scan.angle_min, scan.angle_increment, pack_beams(np.array(scan.ranges, float), nearest, scan.range_max)
    )


def _seconds(stamp: ros.Time) -> float:
    return float(stamp.sec + stamp.nanosec / 1e9)
