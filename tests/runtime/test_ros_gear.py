"""The parts of a node that face ROS 2, without the node. The benchmark `ros` has whole nodes against Fast DDS."""

import asyncio
import contextlib
import math
import os
import socket
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from cyclonedds.core import Policy, Qos
from cyclonedds.domain import DomainParticipant
from cyclonedds.pub import DataWriter
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic

from covey.agents.events import Pose
from covey.deploy.doctor import ros as doctor
from covey.deploy.fleet import load_fleet
from covey.experiments.runners.rehearsal.loopback_copy import write_loopback_copy
from covey.files.errors import InputError
from covey.runtime.ros import inputs as inputs_module
from covey.runtime.ros import messages as ros
from covey.runtime.ros.bridge import RosBridge
from covey.runtime.ros.clock import SimulatorClock
from covey.runtime.ros.inputs import RosInputs
from covey.runtime.ros.network import DdsNetwork, bound_udp, outward_addresses, pin_to_loopback
from covey.runtime.ros.participant import Participant, header, seconds
from covey.runtime.ros.settings import Ros
from covey.sensors.samples import Gyro, Ranges, Scan
from tests.deploy.fleets import write_fleet
from tests.runtime.own_network import ip, own_network
from tests.runtime.test_ros import IMU, ODOMETRY, RANGE, SCAN, TURNED, TWIST
from tests.support import wait_until

DOMAIN = 77
WIFI = ("link add wlan0 type veth peer name air", "link set wlan0 up", "link set air up")
LATCHED = Qos(Policy.Reliability.Reliable(0), Policy.Durability.TransientLocal)


@pytest.fixture
def network(namespaces, monkeypatch):
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("ROS_", "CYCLONEDDS_"))}
    monkeypatch.setattr(os, "environ", variables | {"ROS_DOMAIN_ID": str(DOMAIN)})
    with own_network(), contextlib.ExitStack() as closing:
        yield closing


def joined(network, **keys):
    settings = Ros(**keys)
    participant = network.enter_context(contextlib.closing(Participant(settings)))
    return participant, RosInputs(settings, False, participant, Counter())


def publisher(topic, message, qos=None):
    """In a participant of its own, in the domain that covey has set up."""
    other = DomainParticipant(DOMAIN)
    writer = DataWriter(other, Topic(other, f"rt{topic}", type(message)), qos)
    writer.write(message)
    return writer


def subscriber(topic, kind):
    other = DomainParticipant(DOMAIN)
    return DataReader(other, Topic(other, f"rt{topic}", kind))


def read(inputs, writer, message):
    return wait_until(lambda: writer.write(message) or list(inputs.poll()))[-1]


def link(parent, child, offset, turn):
    return ros.TransformStamped(header(0, parent), child, ros.Transform(ros.Vector3(*offset), turn))


def test_commands_are_read_as_the_one_type_that_is_published(network):
    participant, inputs = joined(network, namespace="r1")
    assert not list(inputs.poll()) and not participant._readers
    for message in (ros.TwistStamped(header(5, ""), TWIST), TWIST):
        writer = publisher("/r1/cmd_vel", message)
        assert read(inputs, writer, message).v == (1, 0, 0)
        assert list(participant._readers) == [("/r1/cmd_vel", type(message))]
        writer.__del__()
        wait_until(lambda: not list(inputs.poll()) and not inputs.subscriptions[0].published)


def test_sensors_are_placed_by_tf_static_or_else_by_their_keys(network, monkeypatch):
    _, inputs = joined(network, namespace="r1", scan="scan", imu="imu", imu_mounting=["180 deg", 0, 0])
    scan = replace(SCAN, header=header(0, "laser"), angle_min=0.0, angle_increment=math.pi / 2, ranges=[2.0, 1.0, 9.0])
    scans, imus = publisher("/r1/scan", scan), publisher("/r1/imu", IMU)
    monkeypatch.setattr(inputs_module, "TF_PATIENCE", math.inf)
    assert wait_until(lambda: scans.write(scan) or (not list(inputs.poll()) and inputs.subscriptions[2].messages))
    gyro = read(inputs, imus, IMU)
    assert isinstance(gyro, Gyro) and gyro.w == pytest.approx([0, 0, -0.001])
    monkeypatch.setattr(inputs_module, "TF_PATIENCE", 0)
    assert read(inputs, scans, scan).first == 0 and inputs.subscriptions[2].unplaced_frame == "laser"

    # Two quarter turns, with the lidar 0.5 m ahead of a body that is not the tree's root.
    chain = [link("footprint", "base_link", (1, 0, 0), ros.Quaternion(0, 0, 0, 1))]
    chain += [link("footprint", "mast", (1.5, 0, 0), TURNED), link("mast", "laser", (0, 0, 0.3), TURNED)]
    _kept = publisher("/r1/tf_static", ros.TFMessage(chain), LATCHED)
    wait_until(lambda: read(inputs, scans, scan).first)
    placed = read(inputs, scans, scan)
    assert isinstance(placed, Scan) and inputs.subscriptions[2].unplaced_frame is None
    assert (placed.ranges()[:2] * np.exp(1j * placed.angles()[:2])) == pytest.approx([-1.5, 0.5 - 1j], abs=1e-3)
    assert placed.ranges()[2] == math.inf


def test_ranges_come_on_one_topic_or_on_one_for_each_peer(network):
    participant, inputs = joined(network, ranges="uwb")
    writer, named = publisher("/uwb", RANGE), replace(RANGE, header=header(7, "a1"))
    assert read(inputs, writer, named) == Ranges(7, ["a1"], [4.5])
    for unusable in (replace(named, range=math.inf), replace(named, max_range=4.0)):
        writer.write(unusable)
    assert not list(inputs.poll())
    each = RosInputs(Ros(ranges={"a2": "to/a2"}), False, participant, Counter())
    assert read(each, publisher("/to/a2", ros.Float64(0.0)), ros.Float64(2.5))[1:3] == (["a2"], [2.5])


@pytest.mark.parametrize("clashes", [False, True])
async def test_tf_is_namespaced_and_dated_ahead_on_the_simulators_clock(network, clashes):
    bridge = RosBridge(Ros(namespace="r1", odom="odom", sim_time=True), clashes, (0.1, 0.1), Counter())
    network.callback(bridge._participant.close)
    own, shared = subscriber("/r1/tf", ros.TFMessage), subscriber("/tf", ros.TFMessage)
    clock, samples = SimulatorClock(), []
    started, reading = clock.now(), asyncio.create_task(bridge.read(samples.append, clock))
    odometry, ticks = publisher("/r1/odom", ODOMETRY), publisher("/clock", ros.Clock(ros.Time(100, 0)))
    for second in (100, 103, 0, 2):  # the simulator is reset
        while bridge._participant.simulated_time != second or not samples:
            ticks.write(ros.Clock(ros.Time(second, 0))), odometry.write(ODOMETRY)
            await asyncio.sleep(0.03)
    reading.cancel()
    assert clock.now() - started == pytest.approx(5)
    still = dict.fromkeys(("position", "velocity", "attitude_sigma"), np.zeros(3))
    bridge.send_pose(Pose(1.0, "", SimpleNamespace(attitude=(0, 0, 0, 1), covariance=np.eye(3), **still)), 0.25)
    (placed,) = own.take()[0].transforms
    assert (placed.child_frame_id, seconds(placed.header.stamp), bool(shared.take())) == ("odom", 2.75, not clashes)


def test_each_neighbour_is_published_in_the_body_frame(network):
    bridge = RosBridge(Ros(namespace="r1"), False, (0.1, 0.1), Counter())
    network.callback(bridge._participant.close)
    other = DomainParticipant(DOMAIN)
    reader = DataReader(other, Topic(other, "rt/r1/covey/neighbours", ros.Odometry), Qos(Policy.History.KeepAll))
    bridge.send_neighbours({"r2": (np.array([1.0, 2, 0]), np.eye(3)), "r3": (np.zeros(3), 4 * np.eye(3))}, 0.0)
    near, far = reader.take(9)
    assert (near.header.frame_id, near.child_frame_id, near.pose.pose.position) == (
        "base_link",
        "r2",
        ros.Point(1, 2, 0),
    )
    assert (far.child_frame_id, far.pose.covariance[::7]) == ("r3", [4, 4, 4, 1e6, 1e6, 1e6])


def test_it_waits_for_its_interface_and_keeps_to_loopback_without_its_address(network):
    named = '<Interfaces><NetworkInterface name="wlan0"/></Interfaces>'
    os.environ["CYCLONEDDS_URI"] = f"<CycloneDDS><Domain><General>{named}</General></Domain></CycloneDDS>"
    participant, _ = joined(network)

    def after(*commands):
        ip(*commands)
        wait_until(lambda: bool(outward_addresses()) != ("delete" in commands[-1]))
        participant._next_check = 0
        participant.follow_addresses()
        return participant.confinement, {address for address, _ in bound_udp()} & {"10.77.0.1", "10.77.0.9"}

    assert "is not up" in participant.confinement
    assert after(*WIFI, "address add 10.77.0.1/24 dev wlan0") == (None, {"10.77.0.1"})
    assert after("address delete 10.77.0.1/24 dev wlan0") == ("the address 10.77.0.1 has gone", set())
    assert after("address add 10.77.0.9/24 dev wlan0") == ("the address 10.77.0.1 has gone", set())
    assert after("address flush wlan0", "address add 10.77.0.1/24 dev wlan0") == (None, {"10.77.0.1"})


def test_a_pinned_socket_reaches_a_peer_at_an_address_that_has_gone(network):
    with socket.socket(type=socket.SOCK_DGRAM) as own, socket.socket(type=socket.SOCK_DGRAM) as peer:
        own.bind(("127.0.0.1", 0)), peer.bind(("", 0)), peer.settimeout(30)
        pin_to_loopback({own.getsockname()})
        own.sendto(b"stop", ("10.77.0.1", peer.getsockname()[1]))
        assert peer.recv(9) == b"stop"


@pytest.mark.parametrize(
    ("variables", "outward"),
    [
        ({}, True),
        ({"ROS_LOCALHOST_ONLY": "1", "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET"}, False),
        ({"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}, False),
        ({"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_STATIC_PEERS": "10.77.0.2;10.77.0.3"}, True),
        ({"ROS_AUTOMATIC_DISCOVERY_RANGE": "OFF"}, False),
    ],
)
def test_ros_variables_say_where_it_speaks(network, tmp_path, variables, outward):
    own = '<General><Interfaces><NetworkInterface name="wlan0"/></Interfaces></General>'
    (tmp_path / "c.xml").write_text(
        f'<?xml version="1.0"?>\n<!-- é -->\n<CycloneDDS><Domain>{own}</Domain></CycloneDDS>'
    )
    os.environ.update(variables, CYCLONEDDS_URI=f"file://{tmp_path}/c.xml")
    ip(*WIFI, "address add 10.77.0.1/24 dev wlan0")
    assert joined(network)[0].confinement is None
    assert any(address == "10.77.0.1" for address, _ in bound_udp()) == outward


def test_variables_that_cannot_work_are_refused(network):
    for variables, said in (({"ROS_DOMAIN_ID": "x"}, "no domain"), ({"CYCLONEDDS_URI": "gone.xml"}, "cannot be read")):
        with pytest.raises(InputError, match=said):
            DdsNetwork(None, variables)
    os.environ["CYCLONEDDS_URI"] = "<CycloneDDS><Nonsense/></CycloneDDS>"
    with pytest.raises(InputError, match="cannot join"):
        Participant(Ros())


async def test_the_doctor_names_what_is_amiss_on_each_topic(network, tmp_path, monkeypatch):
    monkeypatch.setattr(doctor, "LISTEN", 0.5)
    keys = {"imu": "imu", "scan": "scan", "ranges": "uwb"}
    file = load_fleet(write_fleet(tmp_path, agents={"r1": {"ros": keys, "waypoints": [[1, 1, 0]]}}))
    os.environ["ROS_DOMAIN_ID"] = "5"
    (tmp_path / "ros.env").write_text(f'# as installed\nROS_DOMAIN_ID="{DOMAIN}"\n')

    async def said(checking):
        return "\n".join(f"{one.verdict} {one.text}; {one.fix}" for one in await checking)

    def check():
        return doctor.check_ros(file, "r1", file.member("r1").ros, [])

    assert f"FAULT there is no topic in the domain {DOMAIN}" in await said(check())
    checking = asyncio.create_task(check())
    await asyncio.sleep(0)
    topics = {"/imu/data": IMU, "/scan": ros.Float64(1.0), "/clock": ros.Clock(ros.Time(1, 0)), "/uwb": RANGE}
    kept = [subscriber("/covey/cmd_vel", ros.TwistStamped), *(publisher(*pair) for pair in topics.items())]
    while not checking.done():
        kept[-1].write(RANGE)
        await asyncio.sleep(0.01)
    text = await said(checking)
    for part in (
        "FAULT nothing publishes /imu; these have its type: /imu/data",
        "FAULT /scan is published as std_msgs/msg/Float64",
        "check nothing publishes /cmd_vel",
        "write sim_time: true",
        "write stamped: true",
        "FAULT unknown radio id odom",
    ):
        assert part in text


@pytest.mark.parametrize(
    ("first", "second", "notes"),
    [
        ({}, {}, ["get each other's commands", "clash on /tf, unless"]),
        ({"namespace": "r1"}, {"namespace": "r2"}, ["only its namespace's tf"]),
        ({"namespace": "r1", "tf": "/tf"}, {"namespace": "r2", "tf": "/tf"}, ["clash on /tf, unless"]),
        ({"namespace": "r1", "body": "r1/base"}, {"namespace": "r2", "body": "r2/base"}, []),
        ({"domain": 1}, {"domain": 2}, []),
    ],
)
def test_robots_that_would_cross_are_noted(tmp_path, first, second, notes):
    found = load_fleet(write_fleet(tmp_path, agents={"r1": {"ros": first}, "r2": {"ros": second}})).notes()
    assert len(found) == len(notes) and all(part in note for part, note in zip(notes, found, strict=True))


def test_a_rehearsal_plays_a_topics_ranges_on_a_serial_radio(tmp_path):
    fleet = write_fleet(tmp_path, agents={"r1": {"ros": {"ranges": "uwb"}}})
    (tmp_path / "copy").mkdir()
    copy = write_loopback_copy(load_fleet(fleet, ["nodes.a2.radio=null"]), tmp_path / "copy")
    assert copy.devices("r1")["radio"].protocol == "pattern"
    assert set(copy.radio_names("r1").values()) == {"a1", "a2", "a3", "r1"}
    with pytest.raises(InputError, match="is no other node"):
        load_fleet(fleet, ["nodes.r1.ros.ranges={a9: uwb}"])
