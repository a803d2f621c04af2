"""Nodes against Fast DDS, which is ROS 2's default, in network namespaces. Needs root, g++ and libfastrtps-dev.

The peer's messages are made and read by `rosbags`, so nothing on its side is covey's or Cyclone DDS's.
"""

import contextlib
import dataclasses
import json
import math
import os
import shutil
import subprocess
import threading
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from rosbags.typesys import Stores, get_typestore

from benchmarks.harness import COVEY, OUT, check
from benchmarks.namespaces import Hosts, stop
from covey.files.yaml_file import dump_yaml

FOLDER = OUT / "ros"
STORE = get_typestore(Stores.ROS2_JAZZY)
TWIST, STAMPED, ODOMETRY = "geometry_msgs/msg/Twist", "geometry_msgs/msg/TwistStamped", "nav_msgs/msg/Odometry"
TF, RANGE, CLOCK = "tf2_msgs/msg/TFMessage", "sensor_msgs/msg/Range", "rosgraph_msgs/msg/Clock"
ANCHORS = {"a1": [0, 0, 2], "a2": [12, 0, 2], "a3": [6, 9, 2]}
PLACED = {"start": [0, 0, 0], "heading": 0, "start_known_to": {"position": 0.01, "attitude": 0.01}}
DRIVING = PLACED | {"waypoints": [[300, 0, 0]]}


def message(kind, **values):
    """Zero but for `values`, in whose names two underscores stand for a dot."""
    fields = {}
    for name, (_, detail) in STORE.fielddefs[kind][1]:
        inner = {key.removeprefix(f"{name}__"): value for key, value in values.items() if key.startswith(f"{name}__")}
        if name in values:
            fields[name] = values[name]
        elif isinstance(detail, str):
            fields[name] = message(detail, **inner)
        else:
            fields[name] = {"string": ""}.get(detail[0], 0) if isinstance(detail[0], str) else np.zeros(detail[1])
    return STORE.types[kind](**fields)


def seconds(stamp):
    return stamp.sec + stamp.nanosec / 1e9


class Peer:
    """The robot's own software."""

    def __init__(self, machine, reach):
        self._process = machine.popen([FOLDER / "peer", reach], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._kinds, self.heard, self.readers = {}, defaultdict(list), defaultdict(set)
        threading.Thread(target=self._listen, daemon=True).start()

    def open(self, verb, topic, kind):
        self._kinds[topic] = kind
        self.say(verb, topic, "{}::msg::dds_::{}_".format(*kind.split("/msg/")))

    def write(self, topic, **values):
        kind = self._kinds[topic]
        self.say("write", topic, STORE.serialize_cdr(message(kind, **values), kind).hex())

    def say(self, verb, topic, word="-"):
        print(verb, f"rt{topic}", word, file=self._process.stdin, flush=True)

    def _listen(self):
        for verb, topic, word in map(str.split, self._process.stdout):
            if verb == "reader":
                self.readers[topic[2:]].add(word)
            else:
                read = STORE.deserialize_cdr(bytes.fromhex(word), self._kinds[topic[2:]])
                self.heard[topic[2:]].append(read)


class Machine(contextlib.ExitStack):
    """One of the hosts, with the processes that are started on it."""

    def __init__(self, hosts, name):
        super().__init__()
        self.inside = hosts.inside(name)

    def popen(self, command, **options):
        process = subprocess.Popen([*self.inside, *command], text=True, start_new_session=True, **options)
        self.callback(stop, process)
        return process

    def ip(self, words):
        subprocess.run([*self.inside, "ip", *words.split()], check=True)

    def node(self, name, **variables):
        """Returns a function that gives its log's lines with an event."""
        log = FOLDER / f"{name}.log"
        clean = {key: value for key, value in os.environ.items() if not key.startswith(("ROS_", "CYCLONEDDS_"))}
        with log.open("w") as file:
            self.popen([*COVEY, "node", FOLDER / "fleet.yaml", "--id", name], stderr=file, env=clean | variables)

        def logged(event):
            lines = [json.loads(line) for line in log.read_text().splitlines() if line[:1] + line[-1:] == "{}"]
            return [line for line in lines if line["event"] == event]

        if not until(lambda: logged("started"), 600):
            raise RuntimeError(log.read_text())
        return logged


@contextlib.contextmanager
def machines(**robots):
    nodes = {name: {"position": place} for name, place in ANCHORS.items()}
    nodes |= {
        name: {"address": f"127.0.0.1:{17400 + 10 * at}"} | keys for at, (name, keys) in enumerate(robots.items())
    }
    shutil.rmtree(FOLDER / "recordings", ignore_errors=True)
    (FOLDER / "fleet.yaml").write_text(dump_yaml({"motion": "planar", "filter": {"particles": 500}, "nodes": nodes}))
    with Hosts(["robot", "laptop"]) as hosts, Machine(hosts, "robot") as robot, Machine(hosts, "laptop") as laptop:
        until(lambda: "state UP" in hosts.run("robot", ["ip", "link", "show", "radio"]).stdout)
        yield robot, laptop


def until(condition, patience=30, meanwhile=lambda: None):
    """Return the seconds that it took, or None."""
    began = time.monotonic()
    while not condition():
        if time.monotonic() > began + patience:
            return None
        meanwhile()
        time.sleep(0.05)
    return time.monotonic() - began + 1e-9


def x_of(peer, topic):
    return peer.heard[topic][-1].pose.pose.position.x if peer.heard[topic] else math.nan


def two_robots():
    keys = {name: PLACED | {"ros": {"namespace": f"/{name}"}} for name in ("r1", "r2")}
    with machines(**keys) as (robot, laptop):
        logged, _ = robot.node("r1"), robot.node("r2")
        peer = Peer(laptop, "subnet")
        peer.open("publish", "/r1/cmd_vel", TWIST)
        peer.open("publish", "/r2/cmd_vel", STAMPED)
        for topic in ("/r1/covey/odom", "/r2/covey/odom", "/r1/tf", "/r2/tf", "/tf"):
            peer.open("subscribe", topic, TF if topic.endswith("tf") else ODOMETRY)

        peer.open("subscribe", "/r1/covey/neighbours", ODOMETRY)

        def drive():
            peer.write("/r1/cmd_vel", linear__x=1.0)
            peer.write("/r2/cmd_vel", twist__linear__x=-1.0)

        moved = until(lambda: x_of(peer, "/r1/covey/odom") > 2 and x_of(peer, "/r2/covey/odom") < -2, 30, drive)
        places = f"{x_of(peer, '/r1/covey/odom'):.1f} and {x_of(peer, '/r2/covey/odom'):.1f} m"
        check("a peer on another host drives two robots apart", places, "over 2 and under -2", moved)
        forth, back = (
            [one.transforms[0].transform.translation.x for one in peer.heard[f"/{name}/tf"]] for name in keys
        )
        apart = min(forth) > -0.1 and max(back) < 0.1 and forth[-1] > 1 and back[-1] < -1 and not peer.heard["/tf"]
        figure = f"{len(forth)} and {len(back)} in their namespaces, {len(peer.heard['/tf'])} on /tf"
        check("their transforms do not cross", figure, "each its own", apart)
        other = peer.heard["/r1/covey/neighbours"][-1]
        figure = f"{other.child_frame_id} at x = {other.pose.pose.position.x:.1f} m in {other.header.frame_id}"
        check(
            "r1's neighbour", figure, "r2, behind it", other.child_frame_id == "r2" and other.pose.pose.position.x < -2
        )
        kinds = [len(peer.readers[f"/{name}/cmd_vel"]) for name in keys]
        check("types that cmd_vel is read as", str(kinds), "one each", kinds == [1, 1])
        peer.say("drop", "/r1/cmd_vel")
        noticed = until(lambda: logged("ROS 2 publisher gone"))
        check("a publisher that goes is logged", f"after {noticed or math.nan:.1f} s", "at all", noticed)


def one_robot():
    """Odometry and ranges in, and the doctor."""
    with machines(r1={"ros": {"namespace": "/r1", "odom": "odom", "ranges": "uwb"}}) as (robot, _):
        peer, truth = Peer(robot, "subnet"), (4, 3, 0)
        peer.open("publish", "/r1/odom", ODOMETRY)
        peer.open("publish", "/r1/uwb", RANGE)

        def stand():
            peer.write("/r1/odom", header__frame_id="odom", pose__pose__orientation__w=1.0)
            for name, place in ANCHORS.items():
                peer.write("/r1/uwb", header__frame_id=name, range=math.dist(place, truth) + np.random.normal(0, 0.05))

        doctor = robot.popen([*COVEY, "doctor", FOLDER / "fleet.yaml", "--id", "r1"], stdout=subprocess.PIPE)
        until(lambda: doctor.poll() is not None, 600, stand)
        print(said := doctor.stdout.read())
        fine = doctor.returncode == 0 and "Odometry on /r1/odom" in said and "to a1, a2" in said
        check("the doctor sees its topics", f"exit status {doctor.returncode}", "no fault", fine)

        robot.node("r1")
        for topic, kind in (("/r1/covey/odom", ODOMETRY), ("/r1/tf", TF), ("/tf", TF)):
            peer.open("subscribe", topic, kind)
        until(lambda: min(len(peer.heard[topic]) for topic in ("/r1/covey/odom", "/r1/tf", "/tf")) > 20, 30, stand)
        error = math.dist(dataclasses.astuple(peer.heard["/r1/covey/odom"][-1].pose.pose.position)[:3], truth)
        check("a robot is placed by ranges on a topic", f"{error:.2f} m off", "under 0.2", error < 0.2)
        (placed,) = peer.heard["/tf"][-1].transforms
        ahead = seconds(placed.header.stamp) - time.time()
        figure = f"{placed.header.frame_id} to {placed.child_frame_id}, {ahead:.2f} s ahead"
        check("its transform", figure, "dated ahead", placed.child_frame_id == "odom" and ahead > 0)


def without_wifi(reach, variables):
    with machines(r1=DRIVING | {"ros": True}) as (robot, laptop):
        peer, afar = Peer(robot, reach), Peer(laptop, "subnet")
        robot.node("r1", **variables)
        peer.open("publish", "/cmd_vel", TWIST)
        peer.open("subscribe", "/covey/cmd_vel", TWIST)
        peer.open("subscribe", "/covey/odom", ODOMETRY)
        afar.open("subscribe", "/covey/odom", ODOMETRY)

        def longest_gap(over):
            """Of the drive commands and the poses, while the robot goes on by 0.5 m for each second."""
            began, start, last, gap = time.monotonic(), x_of(peer, "/covey/odom"), {}, 0.0
            while (now := time.monotonic()) < began + over:
                peer.write("/cmd_vel", linear__x=0.5)
                for topic in ("/covey/cmd_vel", "/covey/odom"):
                    gap = max(gap, now - last.setdefault((topic, len(peer.heard[topic])), now))
                time.sleep(0.05)
            return gap if x_of(peer, "/covey/odom") > start + 0.25 * over else math.inf

        until(lambda: x_of(peer, "/covey/odom") > 1, 30, lambda: peer.write("/cmd_vel", linear__x=0.5))
        name = f"a peer on {reach}, with {', '.join(variables) or 'no variable'}"
        seen = len(afar.heard["/covey/odom"])
        check(
            f"{name}: poses on another host", str(seen), "none" if variables else "some", bool(seen) != bool(variables)
        )
        robot.ip("address delete 10.77.0.1/24 dev radio")
        gaps = [longest_gap(25)]  # longer than the leases
        robot.ip("address add 10.77.0.9/24 dev radio")
        gaps.append(longest_gap(6))
        robot.ip("address delete 10.77.0.9/24 dev radio")
        robot.ip("address add 10.77.0.1/24 dev radio")
        gaps.append(longest_gap(6))
        figure = ", ".join(f"{gap:.1f}" for gap in gaps) + " s"
        check(f"{name}: longest gap with no address, another, and the first", figure, "under 3 s", max(gaps) < 3)
        if not variables:
            seen = len(afar.heard["/covey/odom"])
            back = until(lambda: len(afar.heard["/covey/odom"]) > seen)
            check(f"{name}: the other host has poses again", "yes" if back else "no", "yes", back)


def late_interface():
    named = '<Interfaces><NetworkInterface name="wlan0"/></Interfaces>'
    uri = f"<CycloneDDS><Domain><General>{named}</General></Domain></CycloneDDS>"
    with machines(r1=PLACED | {"ros": True}) as (robot, laptop):
        robot.node("r1", CYCLONEDDS_URI=uri)
        for words in ("radio down", "radio name wlan0", "wlan0 up"):
            robot.ip(f"link set {words}")
            time.sleep(1)
        peer = Peer(laptop, "subnet")
        peer.open("subscribe", "/covey/odom", ODOMETRY)
        took = until(lambda: peer.heard["/covey/odom"])
        check("an interface that comes late is taken", f"after {took or math.nan:.1f} s", "at all", took)


def simulated_time():
    with machines(r1=PLACED | {"ros": {"sim_time": True}}) as (robot, _):
        peer = Peer(robot, "subnet")
        robot.node("r1")
        peer.open("publish", "/clock", CLOCK)
        peer.open("publish", "/cmd_vel", TWIST)
        peer.open("subscribe", "/covey/odom", ODOMETRY)
        began = time.monotonic()

        def at_half_speed():
            sec, nanosec = divmod(round((100 + (time.monotonic() - began) / 2) * 1e9), 10**9)
            peer.write("/clock", clock__sec=sec, clock__nanosec=nanosec)
            peer.write("/cmd_vel", linear__x=1.0)

        until(lambda: x_of(peer, "/covey/odom") > 1, 30, at_half_speed)
        first = peer.heard["/covey/odom"][-1]
        until(lambda: x_of(peer, "/covey/odom") > 5, 30, at_half_speed)
        last = peer.heard["/covey/odom"][-1]
        speed = (last.pose.pose.position.x - first.pose.pose.position.x) / (
            seconds(last.header.stamp) - seconds(first.header.stamp)
        )
        is_dated = abs(seconds(last.header.stamp) - 100 - (time.monotonic() - began) / 2) < 0.5
        check(
            "1 m/s in a simulator at half speed", f"{speed:.2f} m/s", "within 5 %", abs(speed - 1) < 0.05 and is_dated
        )
        time.sleep(1)
        count = len(peer.heard["/covey/odom"])
        time.sleep(2)
        steps = len(peer.heard["/covey/odom"]) - count
        check("poses while the simulator is paused", str(steps), "none", not steps)


def build():
    FOLDER.mkdir(parents=True, exist_ok=True)
    source = Path(__file__).with_name("fast_dds_peer.cpp")
    subprocess.run(["g++", "-std=c++17", source, "-o", FOLDER / "peer", "-lfastrtps", "-lfastcdr"], check=True)


def main(_):
    build()
    two_robots()
    one_robot()
    without_wifi("subnet", {})
    without_wifi("localhost_only", {"ROS_LOCALHOST_ONLY": "1"})
    without_wifi("localhost", {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"})
    late_interface()
    simulated_time()
