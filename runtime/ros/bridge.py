"""A node's side of ROS 2, spoken as plain DDS so that no ROS need be installed."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import astuple

import numpy as np
import structlog
from cyclonedds.core import DDSException

from covey.agents.events import Pose
from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.rotations import inverse, multiply, normalised, plus, rotate, triple
from covey.fusion.mapping.submaps import COMMON_FRAME
from covey.runtime.ros import messages as ros
from covey.runtime.ros.clock import SimulatorClock
from covey.runtime.ros.inputs import RosInputs, Subscription
from covey.runtime.ros.participant import Participant, header, twist
from covey.runtime.ros.settings import Ros
from covey.sensors.samples import Sample

POLL = 0.02  # s; samples carry their times, so waiting for a poll costs no accuracy
UNKNOWN = 1e6  # the variance by which ROS's filters know to ignore a value

log = structlog.get_logger()


class RosBridge:
    """Reads a robot's samples from ROS topics, and publishes its pose. The watchdog publishes its drive commands."""

    def __init__(self, settings: Ros, clashes: bool, sigmas: tuple[float, float], counters: Counter[str]) -> None:
        """`clashes` says whether another robot has the same frames. `sigmas` are those of its speed and its turn."""
        self._settings, self._counters, self._tf_topics = settings, counters, settings.tf_topics(clashes)
        self._twist_covariance = np.diag(np.repeat(sigmas, 3) ** 2).ravel().tolist()
        self._last: Pose | None = None
        self._participant = Participant(settings)
        self._inputs = RosInputs(settings, clashes, self._participant, counters)
        self._logged: dict[str, object] = {}

    async def read(self, deliver: Callable[[Sample], None], clock: object) -> None:
        """Deliver samples for ever. A SimulatorClock is kept at the time on /clock."""
        participant = self._participant
        while True:
            participant.follow_addresses()
            if self._is_news("joins", participant.joins):
                self._log_joining()
            if isinstance(clock, SimulatorClock):
                participant.date()
                if participant.simulated_time is not None:
                    clock.follow(participant.simulated_time)
                if self._is_news("clock", is_waiting := participant.simulated_time is None):
                    log.info("waiting for /clock" if is_waiting else "following /clock")
            for sample in self._inputs.poll():
                deliver(sample)
            for one in self._inputs.subscriptions:
                self._log_changes(one)
            await asyncio.sleep(POLL)

    def send_pose(self, pose: Pose, age: float) -> None:
        estimate, settings, t = pose.estimate, self._settings, self._participant.date() - age
        stamp = header(t, settings.frame if pose.frame == COMMON_FRAME else f"{settings.frame}_{pose.frame}")
        position, attitude = triple(estimate.position.tolist()), estimate.attitude
        covariance = np.diag([0.0, 0.0, 0.0, *estimate.attitude_sigma**2])
        covariance[:3, :3] = estimate.covariance
        motion = twist(rotate(inverse(attitude), triple(estimate.velocity.tolist())), self._turn_rate(pose))
        placed = ros.PoseWithCovariance(
            ros.Pose(ros.Point(*position), ros.Quaternion(*attitude)), covariance.ravel().tolist()
        )
        moving = ros.TwistWithCovariance(motion, self._twist_covariance)
        self._write(settings.pose, ros.Odometry(stamp, settings.body, placed, moving))

        child, odometry = settings.body, self._inputs.odometry
        if odometry:  # the body has a parent in tf already, so it is the odometry's frame that is placed
            _, nearest = min(odometry, key=lambda entry: abs(entry[0] - t))
            child, in_odometry = nearest.header.frame_id, nearest.pose.pose
            attitude = multiply(attitude, inverse(normalised(astuple(in_odometry.orientation))))
            position = plus(position, rotate(attitude, astuple(in_odometry.position)), -1.0)
            # It changes slowly, and is dated ahead so that a look-up for the present need not wait for the next step.
            stamp = header(t + settings.transform_tolerance, stamp.frame_id)
        for topic in self._tf_topics if odometry or not settings.odom else ():
            transform = ros.Transform(ros.Vector3(*position), ros.Quaternion(*attitude))
            self._write(topic, ros.TFMessage([ros.TransformStamped(stamp, child, transform)]))

    def send_neighbours(self, places: Mapping[str, tuple[Array, Array]], age: float) -> None:
        """Publish each neighbour's position and its covariance. Its attitude and its twist are not known."""
        topic, participant = self._settings.neighbours, self._participant
        if not (topic and participant.writer(topic, ros.Odometry).get_publication_matched_status().current_count):
            return
        stamp, unknown = header(participant.date() - age, self._settings.body), UNKNOWN * np.eye(6)
        moving = ros.TwistWithCovariance(twist((0, 0, 0), (0, 0, 0)), unknown.ravel().tolist())
        for name, (position, covariance) in places.items():
            unknown[:3, :3] = covariance
            pose = ros.Pose(ros.Point(*position.tolist()), ros.Quaternion(0, 0, 0, 1))
            self._write(
                topic, ros.Odometry(stamp, name, ros.PoseWithCovariance(pose, unknown.ravel().tolist()), moving)
            )

    def _turn_rate(self, pose: Pose) -> list[float]:
        last, self._last = self._last, pose
        if last is None or last.frame != pose.frame:
            return [0.0, 0.0, 0.0]
        *axis, w = multiply(inverse(last.estimate.attitude), pose.estimate.attitude)
        angle = 2 * math.atan2(length := math.hypot(*axis), abs(w))
        return [math.copysign(angle, w) * part / (length or 1) / (pose.t - last.t) for part in axis]

    def _write(self, topic: str, message: object) -> None:
        try:
            self._participant.writer(topic, type(message)).write(message)
        except DDSException:
            self._counters["ros_unsent"] += 1

    def _log_joining(self) -> None:
        network = self._participant.network
        if network.is_off:
            log.warning("ROS 2's discovery is off", fix="set ROS_AUTOMATIC_DISCOVERY_RANGE to LOCALHOST")
        elif cause := self._participant.confinement:
            log.warning("ROS 2 is on loopback alone", domain=network.domain, cause=cause)
        else:
            log.info("ROS 2 joined", domain=network.domain, beyond_loopback=network.may_leave_machine)

    def _log_changes(self, one: Subscription) -> None:
        if self._is_news(f"types of {one.topic}", one.published, at_first=[]):
            if trouble := one.type_trouble():
                log.warning("ROS 2 type differs", cause=trouble[0], fix=trouble[1])
            elif one.published:
                log.info("ROS 2 publisher found", topic=one.topic, type=ros.ros_name(one.published[0]))
            else:
                log.warning("ROS 2 publisher gone", topic=one.topic)
        if one.unplaced_frame and self._is_news(f"frame of {one.topic}", True):
            cause, fix = one.frame_trouble(self._settings.body)
            log.warning("ROS 2 frame unknown", topic=one.topic, cause=cause, fix=fix)

    def _is_news(self, subject: str, state: object, at_first: object = None) -> bool:
        before, self._logged[subject] = self._logged.get(subject, at_first), state
        return state != before
