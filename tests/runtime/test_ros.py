import contextlib
import dataclasses
import math
import os
import time

import numpy as np
import pytest
from cyclonedds.core import Policy, Qos
from cyclonedds.domain import Domain, DomainParticipant
from cyclonedds.pub import DataWriter
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic
from rosbags.typesys import Stores, get_typestore

from covey.runtime.life import RecordedLife
from covey.runtime.ros import messages as ros
from covey.sensors.samples import Gyro, Scan
from tests.deploy.fleets import PLACED, Running, write_fleet
from tests.runtime.own_network import own_network
from tests.support import wait_until

LOOPBACK = """<CycloneDDS><Domain><General><Interfaces><NetworkInterface name="lo"/></Interfaces>
<AllowMulticast>false</AllowMulticast></General><Discovery><ParticipantIndex>auto</ParticipantIndex>
<Peers><Peer address="127.0.0.1"/></Peers></Discovery></Domain></CycloneDDS>"""
DOMAIN = 1 + os.getpid() % 50

HEADER = ros.Header(ros.Time(0, 0), "odom")
TURNED = ros.Quaternion(0.0, 0.0, math.sqrt(0.5), math.sqrt(0.5))
ZERO, COVARIANCE = ros.Vector3(0.0, 0.0, 0.0), [float(number) for number in range(36)]
TWIST = ros.Twist(ros.Vector3(1.0, 0.0, 0.0), ros.Vector3(0.0, 0.0, 0.0))
POSE = ros.PoseWithCovariance(ros.Pose(ros.Point(1.0, 2.0, 0.0), TURNED), COVARIANCE)
ODOMETRY = ros.Odometry(HEADER, "base_link", POSE, ros.TwistWithCovariance(TWIST, COVARIANCE))
IMU = ros.Imu(HEADER, TURNED, [0.0] * 9, ros.Vector3(0.0, 0.0, 0.001), [0.0] * 9, ZERO, [0.0] * 9)
SCAN = ros.LaserScan(HEADER, -1.0, 1.0, 0.5, 0.0, 0.0, 0.125, 8.0, [2.0, math.inf, math.nan, 0.0625, 9.0], [])
TF = ros.TFMessage([ros.TransformStamped(HEADER, "base_link", ros.Transform(ZERO, TURNED))])


OTHERS = [ros.TwistStamped(HEADER, TWIST), ros.Float32(1.5), ros.Float64(0.1), ros.Clock(ros.Time(1, 2))]
RANGE = ros.Range(HEADER, 1, 0.0, 0.0, 0.0, 4.5)


@pytest.mark.parametrize("message", [TWIST, ODOMETRY, IMU, SCAN, TF, RANGE, *OTHERS], ids=type)
def test_each_type_is_what_ros_declares(message):
    def same(ours, theirs):
        if dataclasses.is_dataclass(ours):
            assert ours.__idl_typename__ == "{}::msg::dds_::{}_".format(*theirs.__msgtype__.split("/msg/"))
            return all(same(getattr(ours, f.name), getattr(theirs, f.name)) for f in dataclasses.fields(ours))
        if isinstance(ours, list):
            return len(ours) == len(theirs) and all(map(same, ours, theirs))
        return ours == theirs or (math.isnan(ours) and math.isnan(theirs))

    store = get_typestore(Stores.ROS2_HUMBLE if message is RANGE else Stores.ROS2_JAZZY)
    assert same(message, store.deserialize_cdr(message.serialize(), ros.ros_name(ros.dds_name(message))))


@pytest.fixture(scope="module")
def participant():
    with own_network() if os.geteuid() == 0 else contextlib.nullcontext():
        domain = Domain(DOMAIN, LOOPBACK)
        yield DomainParticipant(DOMAIN)
        del domain


def node(folder, **keys):
    fleet = write_fleet(folder, {}, {"r1": PLACED | {"ros": {"domain": DOMAIN, "namespace": "/r1"} | keys}})
    return Running(fleet, "r1", env=os.environ | {"CYCLONEDDS_URI": LOOPBACK})


def reader(participant, topic, kind):
    made = DataReader(participant, Topic(participant, topic, kind), Qos(Policy.Reliability.Reliable(0)))
    return lambda: next((one for one in made.take() if one.sample_info.valid_data), None)


def writer(participant, topic, message):
    made = DataWriter(participant, Topic(participant, topic, type(message)))
    return lambda: made.write(message)


def test_a_peer_drives_a_node_by_twist_and_reads_its_odometry(tmp_path, participant):
    odometry = reader(participant, "rt/r1/covey/odom", ros.Odometry)
    drives = reader(participant, "rt/r1/covey/cmd_vel", ros.Twist)
    with node(tmp_path) as running:
        for message, beyond in ((TWIST, 0.5), (ros.TwistStamped(HEADER, TWIST), 2.0)):
            send = writer(participant, "rt/r1/cmd_vel", message)
            while (last := wait_until(lambda send=send: send() or odometry(), 300)).pose.pose.position.x < beyond:
                assert running.process.poll() is None
        assert (last.header.frame_id, last.child_frame_id) == ("map", "base_link")
        assert abs(last.header.stamp.sec - time.time()) < 60 and last.pose.covariance[0] > 0
        running.process.terminate()
        assert wait_until(drives) == ros.Twist(ZERO, ZERO)


def test_odometry_imu_and_scans_come_in_and_tf_places_the_odometry(tmp_path, participant):
    topics = {"odom": ODOMETRY, "imu": IMU, "scan": SCAN}
    senders = [writer(participant, f"rt/r1/{topic}", message) for topic, message in topics.items()]
    transforms = reader(participant, "rt/tf", ros.TFMessage)

    def recorded():
        for send in senders:
            send()
        lives = [RecordedLife(path) for path in (tmp_path / "recordings").glob("*.mcap") if path.stat().st_size]
        last = {type(event): event for life in lives for _, events in life.steps() for event in events}
        return {Gyro, Scan} <= last.keys() and last

    with node(tmp_path, **{topic: topic for topic in topics}):
        last = wait_until(recorded, 300)
        (placed,) = wait_until(lambda: recorded() and transforms()).transforms
    assert last[Gyro].w == [0, 0, 0.001]
    assert last[Scan].ranges() == pytest.approx([2.0, np.inf, np.nan, np.nan, np.inf], nan_ok=True)
    # The robot faces along x and keeps to y = 0, while its odometry has it at (1, 2), facing along y.
    assert placed.child_frame_id == "odom" and placed.transform.translation.y == pytest.approx(1, abs=0.3)
    assert placed.transform.rotation.z == pytest.approx(-math.sqrt(0.5), abs=0.05)
