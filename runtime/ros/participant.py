"""A DDS participant with ROS 2's names for topics. It loads no kernels, for the watchdog has one too."""

import contextlib
import os
import time
from typing import Any

from cyclonedds.core import DDSException, Policy, Qos
from cyclonedds.domain import DomainParticipant
from cyclonedds.pub import DataWriter
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic

from covey.files.errors import InputError
from covey.runtime.ros import messages as ros
from covey.runtime.ros.settings import Ros
from covey.sensors.samples import Vector

MAX_WAITING = 100  # messages per topic
# A best-effort reader matches every writer, and a reliable writer every volatile reader.
_READING = Qos(Policy.Reliability.BestEffort, Policy.History.KeepLast(MAX_WAITING))
_WRITING = Qos(Policy.Reliability.Reliable(max_blocking_time=0), Policy.History.KeepLast(10))


class Participant:
    def __init__(self, settings: Ros) -> None:
        self._namespace = settings.namespace
        try:
            domain = int(os.environ.get("ROS_DOMAIN_ID") or 0) if settings.domain is None else settings.domain
            self._participant = DomainParticipant(domain)
        except (DDSException, ValueError) as error:
            cause = f"cannot join the domain: {error}"
            raise InputError("ros", cause, "check ROS_DOMAIN_ID and CYCLONEDDS_URI") from None

    def reader(self, name: str, kind: type) -> Any:
        return DataReader(self._participant, self._topic(name, kind), _READING)

    def writer(self, name: str, kind: type) -> Any:
        return DataWriter(self._participant, self._topic(name, kind), _WRITING)

    def _topic(self, name: str, kind: type) -> Any:
        whole = name if name.startswith("/") else f"{self._namespace}/{name}"
        return Topic(self._participant, "/".join(filter(None, ["rt", *whole.split("/")])), kind)


class DriveWriter:
    """Publishes drive commands as Twist or TwistStamped."""

    def __init__(self, settings: Ros) -> None:
        self._settings, self._participant = settings, Participant(settings)
        self._writer = self._participant.writer(settings.drive, ros.TwistStamped if settings.stamped else ros.Twist)

    def send(self, v: Vector, w: Vector, age: float) -> None:
        """A command that DDS refuses is dropped, for the next one follows within a step."""
        message = twist(v, w)
        stamped = ros.TwistStamped(header(time.time() - age, self._settings.body), message)
        with contextlib.suppress(DDSException):
            self._writer.write(stamped if self._settings.stamped else message)

    def close(self, linger: float) -> None:
        with contextlib.suppress(DDSException):
            self._writer.wait_for_acks(round(linger * 1e9))


def twist(v: Vector, w: Vector) -> ros.Twist:
    return ros.Twist(ros.Vector3(*v), ros.Vector3(*w))


def header(t: float, frame: str) -> ros.Header:
    return ros.Header(ros.Time(*divmod(round(t * 1e9), 10**9)), frame)
