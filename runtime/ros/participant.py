"""A DDS participant with ROS 2's names for topics. It loads no kernels, for the watchdog has one too.

DDS binds to an address when it joins, and cannot follow a change. So when that address goes, the participant joins
again on loopback alone, and stays there until the same address is back: the robot's other processes still announce it.
"""

import contextlib
import math
import os
import struct
import time
from collections import Counter
from typing import Any

from cyclonedds.builtin import BuiltinDataReader, BuiltinTopicDcpsPublication, BuiltinTopicDcpsSubscription
from cyclonedds.core import DDSException, InstanceState, Policy, Qos
from cyclonedds.domain import Domain, DomainParticipant
from cyclonedds.pub import DataWriter
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic

from covey.files.errors import InputError
from covey.runtime.ros import messages as ros
from covey.runtime.ros.network import LOOPBACK, DdsNetwork, bound_udp, is_own, outward_addresses, pin_to_loopback
from covey.runtime.ros.settings import Ros
from covey.sensors.samples import Vector

MAX_WAITING = 100  # messages per topic
MAX_ENDPOINTS = 50_000
CHECK_PERIOD = 0.2  # s between two looks at the machine's addresses

Malformed = (DDSException, struct.error, ValueError, IndexError)

# A best-effort reader matches every writer, and a reliable writer every volatile reader.
_RELIABLE = Policy.Reliability.Reliable(max_blocking_time=0)
_READING = Qos(Policy.Reliability.BestEffort, Policy.History.KeepLast(MAX_WAITING))
_LATCHED = Qos(_RELIABLE, Policy.Durability.TransientLocal, Policy.History.KeepLast(MAX_WAITING))
_WRITING = Qos(_RELIABLE, Policy.History.KeepLast(10))


class Participant:
    """Makes its readers and writers when they are first used, and so again after it has joined anew."""

    def __init__(self, settings: Ros) -> None:
        """Raises InputError for a configuration that cannot work."""
        self._settings, self.network = settings, DdsNetwork(settings.domain, os.environ)
        self._addresses, self._next_check = outward_addresses(), -math.inf
        self._home: str | None = None  # the address that it took when it first reached beyond loopback
        self._domain = None
        self.simulated_time: float | None = None
        self.joins = 0
        self.graph_changes = 0
        """It grows whenever `endpoints` has another answer."""
        self._join(self.network.may_leave_machine and (bool(self._addresses) or self.network.names_interfaces))

    @property
    def confinement(self) -> str | None:
        """Why it is on loopback alone, if it was not asked to be."""
        if self._is_outward or not self.network.may_leave_machine:
            return None
        if self._home:
            return f"the address {self._home} has gone"
        return "the interface that CYCLONEDDS_URI names is not up" if self.network.names_interfaces else "no network"

    def follow_addresses(self) -> None:
        """Join again if the machine's addresses call for it. It is cheap, and is to be called often."""
        if (now := time.monotonic()) < self._next_check:
            return
        before, self._addresses, self._next_check = self._addresses, outward_addresses(), now + CHECK_PERIOD
        if self._is_outward:
            if self._home and not is_own(self._home):
                self._join(outward=False)
        elif self.network.may_leave_machine and self._addresses - before and (not self._home or is_own(self._home)):
            self._join(outward=True)

    def take(self, name: str, kind: type, latched: bool = False) -> list[Any]:
        """Return the messages that have come. Raises one of `Malformed`."""
        if (name, kind) not in self._readers:
            qos = _LATCHED if latched else _READING
            self._readers[name, kind] = DataReader(self._participant, self._topic(name, kind), qos)
        # A writer that leaves makes a sample with no data.
        return [one for one in self._readers[name, kind].take(MAX_WAITING) if one.sample_info.valid_data]

    def stop_reading(self, name: str, kind: type) -> None:
        if reader := self._readers.pop((name, kind), None):
            reader.__del__()  # it is part of a cycle, and so would live on

    def writer(self, name: str, kind: type) -> Any:
        if (name, kind) not in self._writers:
            self._writers[name, kind] = DataWriter(self._participant, self._topic(name, kind), _WRITING)
        return self._writers[name, kind]

    def endpoints(self, reading: bool = False) -> Counter[tuple[str, str]]:
        """Count the other participants' publishers, or their subscribers, by topic and by DDS type name."""
        if reading not in self._graph:
            topic = BuiltinTopicDcpsSubscription if reading else BuiltinTopicDcpsPublication
            self._graph[reading] = BuiltinDataReader(self._participant, topic), {}, Counter()
        reader, known, counts = self._graph[reading]
        news = []
        with contextlib.suppress(*Malformed):
            news = reader.take(MAX_WAITING)
        self.graph_changes += len(news)
        for one in news:
            if gone := known.pop(one.key, None):
                counts -= Counter([gone])
            is_others = one.sample_info.valid_data and one.participant_key != self._participant.guid
            is_alive = one.sample_info.instance_state == InstanceState.Alive
            if is_others and is_alive and one.topic_name.startswith("rt/") and len(known) < MAX_ENDPOINTS:
                known[one.key] = one.topic_name.removeprefix("rt"), one.type_name
                counts[known[one.key]] += 1
        return counts

    def date(self) -> float:
        """Return the time for a stamp: the machine's date, or with `sim_time` the newest on /clock."""
        if not self._settings.sim_time:
            return time.time()
        with contextlib.suppress(*Malformed):
            for message in self.take("/clock", ros.Clock)[-1:]:
                self.simulated_time = seconds(message.clock)
        return self.simulated_time or 0.0

    def close(self) -> None:
        self._readers: dict[tuple[str, type], Any] = {}
        self._writers: dict[tuple[str, type], Any] = {}
        self._graph: dict[bool, tuple[Any, dict[object, tuple[str, str]], Counter[tuple[str, str]]]] = {}
        if self._domain is not None:
            self._domain.__del__()  # and with it all that is in it

    def _join(self, outward: bool) -> None:
        self.close()
        self.graph_changes += 1
        before = bound_udp()
        try:
            self._domain = Domain(self.network.domain, self.network.configuration(outward))
            self._participant = DomainParticipant(self.network.domain)
        except DDSException:
            if outward:
                return self._join(outward=False)
            fix = "check CYCLONEDDS_URI; Cyclone DDS has printed the cause"
            raise InputError("ros", f"cannot join the domain {self.network.domain}", fix) from None
        self._is_outward, self.joins, made = outward, self.joins + 1, bound_udp() - before
        if outward:
            self._home = min({address for address, _ in made} - {LOOPBACK, "0.0.0.0"}, default=None)
        else:
            pin_to_loopback(made)
        return None

    def _topic(self, name: str, kind: type) -> Any:
        return Topic(self._participant, f"rt{self._settings.whole(name)}", kind)


class DriveWriter:
    """Publishes drive commands as Twist or TwistStamped."""

    def __init__(self, settings: Ros) -> None:
        self._settings, self._participant = settings, Participant(settings)
        self.keep_up()

    def keep_up(self) -> None:
        """Follow the machine's addresses, and stay visible to subscribers while there is no command."""
        self._participant.follow_addresses()
        kind = ros.TwistStamped if self._settings.stamped else ros.Twist
        self._writer = self._participant.writer(self._settings.drive, kind)

    def send(self, v: Vector, w: Vector, age: float) -> None:
        """A command that DDS refuses is dropped, for the next one follows within a step."""
        self.keep_up()
        message = twist(v, w)
        stamped = ros.TwistStamped(header(self._participant.date() - age, self._settings.body), message)
        with contextlib.suppress(DDSException):
            self._writer.write(stamped if self._settings.stamped else message)

    def close(self, linger: float) -> None:
        with contextlib.suppress(DDSException):
            self._writer.wait_for_acks(round(linger * 1e9))


def twist(v: Vector, w: Vector) -> ros.Twist:
    return ros.Twist(ros.Vector3(*v), ros.Vector3(*w))


def header(t: float, frame: str) -> ros.Header:
    return ros.Header(ros.Time(*divmod(round(max(t, 0.0) * 1e9), 10**9)), frame)


def seconds(stamp: ros.Time) -> float:
    return float(stamp.sec + stamp.nanosec / 1e9)
