"""Turns what comes on a robot's ROS 2 topics into samples in the body frame. The node and the doctor both read so."""

import contextlib
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from covey.runtime.ros import messages as ros
from covey.runtime.ros.participant import MAX_WAITING, Malformed, Participant, seconds
from covey.runtime.ros.settings import Ros
from covey.runtime.ros.static_frames import StaticFrames, is_pose
from covey.sensors.axes import Mounting
from covey.sensors.samples import Command, Gyro, Ranges, Sample, Scan, pack_beams

TF_PATIENCE = 2.0  # s for which a sensor's samples are dropped while its frame may yet come on tf_static
TYPE_PATIENCE = 1.0  # s of silence, after which a topic's other type is tried


@dataclass
class Subscription:
    """One input topic. It is read as one type at a time, for ROS's tools refuse a topic that has two."""

    key: str
    topic: str
    converters: dict[type, Callable[[float, Any], Sample | None]]
    mounting: tuple[float, float, float] | None = None
    kind: type | None = None
    published: list[str] = field(default_factory=list)
    """The DDS names of the types that it is published as."""
    messages: int = 0
    first_heard: float = math.inf
    last_heard: float = -math.inf
    unplaced_frame: str | None = None
    """The frame of its messages, if that is taken for the body's because nothing says where it is."""

    def type_trouble(self) -> tuple[str, str] | None:
        """Return what is wrong with the types that it is published as, and the fix."""
        wanted = [ros.dds_name(kind) for kind in self.converters]
        if len(self.published) < 2 and set(self.published) <= set(wanted):
            return None
        theirs, ours = (
            joint.join(map(ros.ros_name, names)) for joint, names in ((" and ", self.published), (" or ", wanted))
        )
        return f"{self.topic} is published as {theirs}", f"publish it as one type, {ours}"

    def frame_trouble(self, body: str) -> tuple[str, str]:
        cause = f"nothing on tf_static joins {self.unplaced_frame} to {body}, so the two are taken to be the same"
        return cause, f"publish that transform, or write {self.key}_mounting"


class RosInputs:
    """The subscriptions that a node's `ros` keys ask for."""

    def __init__(self, settings: Ros, clashes: bool, participant: Participant, counters: Counter[str]) -> None:
        """`clashes` says whether another robot has the same frames, so that /tf_static may not be this one's."""
        self._settings, self._participant, self._counters = settings, participant, counters
        self._frames = {topic: StaticFrames() for topic in settings.static_tf_topics(clashes)}
        self.odometry: deque[tuple[float, ros.Odometry]] = deque(maxlen=MAX_WAITING)
        """The newest, each with its date."""
        self._graph_changes = -1
        self.subscriptions: list[Subscription] = []
        if settings.odom:
            self._add("odom", settings.odom, {ros.Odometry: self._take_odometry})
        else:
            stamped = {ros.TwistStamped: lambda t, message: _command(t, message.twist)}
            self._add("cmd_vel", settings.cmd_vel, {ros.Twist: _command, **stamped})
        self._add("imu", settings.imu, {ros.Imu: _gyro}, settings.imu_mounting)
        self._add("scan", settings.scan, {ros.LaserScan: _scan}, settings.scan_mounting)
        if isinstance(settings.ranges, dict):
            for peer, topic in settings.ranges.items():
                kinds = (ros.Range, ros.Float32, ros.Float64)
                self._add("ranges", topic, dict.fromkeys(kinds, partial(_range, peer)))
        else:
            self._add("ranges", settings.ranges, {ros.Range: partial(_range, None)})

    def poll(self) -> Iterator[Sample]:
        """Yield the samples that have come, on their publishers' clock."""
        now, publishers = time.monotonic(), self._participant.endpoints()
        if self._settings.imu or self._settings.scan:
            for topic, frames in self._frames.items():
                for message in self._take(topic, ros.TFMessage, latched=True):
                    frames.add(message)
        seen, self._graph_changes = self._graph_changes, self._participant.graph_changes
        for one in self.subscriptions:
            if seen != self._graph_changes:
                one.published = sorted(kind for topic, kind in publishers if topic == one.topic)
            self._choose_type(one, now)
            if one.kind is None:
                continue
            for message in self._take(one.topic, one.kind):
                one.messages, one.first_heard, one.last_heard = one.messages + 1, min(one.first_heard, now), now
                # Not every driver fills in a header's stamp.
                stamp = seconds(message.header.stamp) if hasattr(message, "header") else 0
                sample = one.converters[one.kind](stamp or self._date_of(message), message)
                if isinstance(sample, Gyro | Scan):
                    sample = self._in_body(one, sample, message.header.frame_id, now)
                if sample:
                    yield sample

    def _add(self, key: str, topic: str | None, converters: Any, mounting: Any = None) -> None:
        if topic:
            only = next(iter(converters)) if len(converters) == 1 else None
            self.subscriptions.append(Subscription(key, self._settings.whole(topic), converters, mounting, only))

    def _take(self, topic: str, kind: type, latched: bool = False) -> list[Any]:
        with contextlib.suppress(*Malformed):
            return self._participant.take(topic, kind, latched)
        self._counters["samples_malformed"] += 1
        return []

    def _choose_type(self, one: Subscription, now: float) -> None:
        offered = [kind for kind in one.converters if ros.dds_name(kind) in one.published]
        others = [kind for kind in offered if kind is not one.kind]
        if others and (one.kind not in offered or now - one.last_heard > TYPE_PATIENCE):
            if one.kind:
                self._participant.stop_reading(one.topic, one.kind)
            one.kind, one.last_heard = others[0], now

    def _in_body(self, one: Subscription, sample: Sample, frame: str, now: float) -> Sample | None:
        body, one.unplaced_frame = self._settings.body, None
        is_named = frame.lstrip("/") not in ("", body.lstrip("/"))
        for frames in self._frames.values() if is_named else ():
            if placement := frames.placement(frame, body):
                return Mounting.at(*placement).to_body(sample)
        if one.mounting:
            return Mounting(*one.mounting).to_body(sample)
        if is_named and now - one.first_heard < TF_PATIENCE:
            return None
        one.unplaced_frame = frame[:100] if is_named else None
        return sample

    def _date_of(self, message: Any) -> float:
        return self._participant.date() if self._settings.sim_time else message.sample_info.source_timestamp / 1e9

    def _take_odometry(self, t: float, message: ros.Odometry) -> Command:
        if is_pose(astuple(message.pose.pose.position), astuple(message.pose.pose.orientation)):
            self.odometry.append((self._date_of(message), message))
        return _command(t, message.twist.twist)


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


def _range(peer: str | None, t: float, message: Any) -> Ranges | None:
    """With no `peer`, the message's frame names it. Limits that are left at zero are no limits."""
    distance = message.range if isinstance(message, ros.Range) else message.data
    if isinstance(message, ros.Range) and message.max_range and not message.min_range <= distance <= message.max_range:
        return None
    return (
        Ranges(t, [peer or message.header.frame_id.lstrip("/")[:40]], [distance]) if math.isfinite(distance) else None
    )
