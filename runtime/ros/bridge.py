"""A node's side of ROS 2, spoken as plain DDS so that no ROS need be installed."""

import asyncio
import contextlib
import math
import os
import struct
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import astuple
from typing import Any

import numpy as np
import structlog
from cyclonedds.core import DDSException, Policy, Qos
from cyclonedds.domain import DomainParticipant
from cyclonedds.pub import DataWriter
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic

from covey.agents.events import Drive, Pose
from covey.files.errors import InputError
from covey.fusion.kernels.rotations import inverse, multiply, normalised, plus, rotate, triple
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.runtime.ros import messages as ros
from covey.runtime.ros.settings import Ros
from covey.sensors.samples import MILLIMETRE, Command, Gyro, Sample, Scan

POLL = 0.02  # s; samples carry their times, so waiting for a poll costs no accuracy
MAX_WAITING = 100  # messages per topic
LAST_WORD = 0.5  # s that the closing stop has to reach the robot

# A best-effort reader matches every writer, and a reliable writer every volatile reader.
_READING = Qos(Policy.Reliability.BestEffort, Policy.History.KeepLast(MAX_WAITING))
_WRITING = Qos(Policy.Reliability.Reliable(max_blocking_time=0), Policy.History.KeepLast(10))

log = structlog.get_logger()


class RosBridge:
    def __init__(self, settings: Ros, speed_sigma: float, turn_sigma: float, counters: Counter[str]) -> None:
        """The sigmas are those of the twist in the Odometry that it gives."""
        self._settings = settings
        self._twist_covariance = np.diag([speed_sigma**2] * 3 + [turn_sigma**2] * 3).ravel().tolist()
        self._counters = counters
        self._odometry: deque[tuple[float, ros.Odometry]] = deque(maxlen=MAX_WAITING)
        self._last: Pose | None = None
        try:
            domain = int(os.environ.get("ROS_DOMAIN_ID") or 0) if settings.domain is None else settings.domain
            self._participant = DomainParticipant(domain)
        except (DDSException, ValueError) as error:
            raise InputError(
                "ros", f"cannot join the domain: {error}", "check ROS_DOMAIN_ID and CYCLONEDDS_URI"
            ) from None

        commands = None if settings.odom else settings.cmd_vel
        inputs: list[tuple[str | None, type, Callable[[float, Any], Sample | None]]] = [
            (commands, ros.Twist, _command),
            (commands, ros.TwistStamped, lambda t, message: _command(t, message.twist)),
            (settings.odom, ros.Odometry, self._take_odometry),
            (settings.imu, ros.Imu, _gyro),
            (settings.scan, ros.LaserScan, _scan),
        ]
        self._readers = [
            (DataReader(self._participant, self._topic(name, kind), _READING), convert)
            for name, kind, convert in inputs
            if name
        ]
        self._poses = self._writer(settings.pose, ros.Odometry)
        self._drives = self._writer(settings.drive, ros.TwistStamped if settings.stamped else ros.Twist)
        self._transforms = settings.tf and self._writer(settings.tf, ros.TFMessage)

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
        header = _header(t, settings.frame if pose.frame == COMMON_FRAME else f"{settings.frame}_{pose.frame}")
        position, attitude = triple(estimate.position.tolist()), estimate.attitude
        covariance = np.diag([0.0, 0.0, 0.0, *estimate.attitude_sigma**2])
        covariance[:3, :3] = estimate.covariance
        twist = _twist(Drive(rotate(inverse(attitude), triple(estimate.velocity.tolist())), self._turn_rate(pose)))
        placed = ros.PoseWithCovariance(
            ros.Pose(ros.Point(*position), ros.Quaternion(*attitude)), covariance.ravel().tolist()
        )
        moving = ros.TwistWithCovariance(twist, self._twist_covariance)
        self._write(self._poses, ros.Odometry(header, settings.body, placed, moving))

        child = settings.body
        if self._odometry:  # the body has a parent in tf already, so it is the odometry's frame that is placed
            _, nearest = min(self._odometry, key=lambda entry: abs(entry[0] - t))
            child, in_odometry = nearest.header.frame_id, nearest.pose.pose
            attitude = multiply(attitude, inverse(normalised(astuple(in_odometry.orientation))))
            position = plus(position, rotate(attitude, astuple(in_odometry.position)), -1.0)
        if self._transforms and (self._odometry or not settings.odom):
            transform = ros.Transform(ros.Vector3(*position), ros.Quaternion(*attitude))
            self._write(self._transforms, ros.TFMessage([ros.TransformStamped(header, child, transform)]))

    def send_drive(self, drive: Drive) -> None:
        twist, stamped = _twist(drive), self._settings.stamped
        self._write(
            self._drives, ros.TwistStamped(_header(time.time(), self._settings.body), twist) if stamped else twist
        )

    def close(self) -> None:
        with contextlib.suppress(DDSException):
            self._drives.wait_for_acks(round(LAST_WORD * 1e9))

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

    def _topic(self, name: str, kind: type) -> Any:
        whole = name if name.startswith("/") else f"{self._settings.namespace}/{name}"
        return Topic(self._participant, "/".join(filter(None, ["rt", *whole.split("/")])), kind)

    def _writer(self, name: str, kind: type) -> Any:
        return DataWriter(self._participant, self._topic(name, kind), _WRITING)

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
    ranges = np.array(scan.ranges, float)
    valid = (ranges >= max(scan.range_min, 0)) & (ranges <= min(scan.range_max, (2**16 - 1) * MILLIMETRE))
    millimetres = np.where(valid, ranges / MILLIMETRE, 0).round().astype("<u2")
    return Scan(t, scan.angle_min, scan.angle_increment, millimetres.tobytes())


def _twist(drive: Drive) -> ros.Twist:
    return ros.Twist(ros.Vector3(*drive.v), ros.Vector3(*drive.w))


def _header(t: float, frame: str) -> ros.Header:
    return ros.Header(ros.Time(*divmod(round(t * 1e9), 10**9)), frame)


def _seconds(stamp: ros.Time) -> float:
    return float(stamp.sec + stamp.nanosec / 1e9)
