"""Listens to a robot's ROS 2 topics as its node would, and says what is missing or amiss."""

import asyncio
import contextlib
import difflib
import os
import time
from collections import Counter
from collections.abc import Iterator

from covey.deploy.doctor.devices import check_ids
from covey.deploy.doctor.finding import Finding, fault, ok, warning
from covey.deploy.fleet import FleetFile
from covey.files.errors import InputError
from covey.runtime.ros import messages as ros
from covey.runtime.ros.environment import adopt_ros_environment
from covey.runtime.ros.inputs import TF_PATIENCE, RosInputs, Subscription
from covey.runtime.ros.participant import Participant
from covey.runtime.ros.settings import Ros
from covey.sensors.samples import Ranges, Sample, with_peers_named

LISTEN = 2.5 + TF_PATIENCE  # s; discovery may take a second or two
POLL = 0.02  # s

Endpoints = Counter[tuple[str, str]]


async def check_ros(file: FleetFile, name: str, settings: Ros, ranges: list[Sample]) -> list[Finding]:
    """Ranges that come on a topic are added to `ranges`, with their peers named."""
    try:
        adopt_ros_environment(file.folder)
        participant = Participant(settings)
    except InputError as error:
        return [fault("ros", f"{error.args[0]}: {error.args[1]}", error.args[2])]
    with contextlib.closing(participant):
        inputs, heard = RosInputs(settings, bool(file.fleet.tf_clashes(name)), participant, Counter()), []
        end = time.monotonic() + LISTEN
        while await asyncio.sleep(POLL, time.monotonic() < end):
            heard += [sample for sample in inputs.poll() if isinstance(sample, Ranges)]
            publishers, subscribers = participant.endpoints(), participant.endpoints(reading=True)
            participant.date()

    findings = list(_check_domain(participant, settings, publishers + subscribers))
    if publishers or subscribers:
        findings += [finding for one in inputs.subscriptions for finding in _check_input(one, settings, publishers)]
        if file.fleet.behaviour_of(name):
            findings.append(_check_drive(settings, subscribers))
    if heard:
        ranges += (with_peers_named(sample, file.radio_names(name)) for sample in heard)
        findings += check_ids(name, heard, file.radio_names(name))
    return findings


def _check_domain(participant: Participant, settings: Ros, seen: Endpoints) -> Iterator[Finding]:
    network, topics = participant.network, {topic for topic, _ in seen}
    if "zenoh" in os.environ.get("RMW_IMPLEMENTATION", ""):
        yield fault(
            "ros", "rmw_zenoh does not speak DDS, and so cannot see covey", "use another RMW, or the local sockets"
        )
    elif network.is_off:
        yield fault("ros", "discovery is off", "set ROS_AUTOMATIC_DISCOVERY_RANGE to LOCALHOST")
    elif not topics:
        fix = "start the robot's software, and compare its ROS_DOMAIN_ID; rmw_zenoh cannot be seen"
        yield fault("ros", f"there is no topic in the domain {network.domain}", fix)
    else:
        reach = "" if network.may_leave_machine else ", on this machine alone"
        yield ok("ros", f"{len(topics)} topics in the domain {network.domain}{reach}")
    if participant.confinement:
        yield warning("ros", f"it is on loopback alone: {participant.confinement}", "other machines will not see it")
    if settings.sim_time and participant.simulated_time is None:
        yield fault("ros clock", "nothing comes on /clock, so the node would never step", "start the simulator")
    elif not settings.sim_time and "/clock" in topics:
        yield warning("ros clock", "/clock is in use, and the node ignores it", "in a simulator, write sim_time: true")


def _check_input(one: Subscription, settings: Ros, publishers: Endpoints) -> Iterator[Finding]:
    # A robot that stands may have nothing that commands it.
    subject, report = f"ros {one.key}", warning if one.key == "cmd_vel" else fault
    if trouble := one.type_trouble():
        yield fault(subject, *trouble)
    elif not one.published:
        wanted = set(map(ros.dds_name, one.converters))
        alike = difflib.get_close_matches(one.topic, {topic for topic, kind in publishers if kind in wanted}, 3, 0)
        fix = f"these have its type: {', '.join(alike)}" if alike else "start its driver, or correct the topic"
        yield report(subject, f"nothing publishes {one.topic}", fix)
    elif not one.messages:
        yield report(subject, f"{one.topic} has a publisher, but no message came", "check it with ros2 topic hz")
    else:
        span = one.last_heard - one.first_heard
        rate = f", {(one.messages - 1) / span:.3g} Hz" if span > 0 else ""
        yield ok(subject, f"{ros.ros_name(one.published[0])} on {one.topic}{rate}")
    if one.unplaced_frame:
        yield warning(subject, *one.frame_trouble(settings.body))


def _check_drive(settings: Ros, subscribers: Endpoints) -> Finding:
    topic, own = settings.whole(settings.drive), ros.dds_name(ros.TwistStamped if settings.stamped else ros.Twist)
    kinds = {kind for name, kind in subscribers if name == topic}
    if others := sorted(kinds - {own}):
        text = f"{topic} is read as {ros.ros_name(others[0])}, and the node writes {ros.ros_name(own)}"
        is_twist = others[0] in (ros.dds_name(ros.Twist), ros.dds_name(ros.TwistStamped))
        return fault(
            "ros drive", text, f"write stamped: {str(not settings.stamped).lower()}" if is_twist else "set drive"
        )
    if not kinds:
        return warning(
            "ros drive", f"nothing reads {topic}", "give it to your twist_mux, or set drive to the base's topic"
        )
    return ok("ros drive", f"{topic} is read")
