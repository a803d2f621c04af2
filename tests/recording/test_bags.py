import math
import re
import shutil
import sys

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores
from scipy.spatial.transform import Rotation

from covey.experiments.runners.replay.inputs import open_replay
from covey.files.errors import InputError
from covey.recording.bags import storage
from covey.recording.bags.definitions import standard_types
from covey.recording.bags.importer import BagImport
from covey.recording.bags.paths import bag_paths
from covey.recording.bags.settings import BagSettings
from covey.recording.log_folder import read_log_folder
from covey.recording.mcap_file import RecordingWriter
from tests.support import ROOT, replay

EXAMPLE = ROOT / "examples" / "log"
EPOCH = 1.7e9
ODOMETRY, IMU, RANGE = "nav_msgs/msg/Odometry", "sensor_msgs/msg/Imu", "sensor_msgs/msg/Range"
POSE, TF = "geometry_msgs/msg/PoseStamped", "tf2_msgs/msg/TFMessage"
ANCHORS = {"a1": [0, 0, 0], "a2": [5, 0, 0]}


def build(types, kind, values):
    """A message that is zero but for `values`."""
    fields = {}
    for name, (node, detail) in types.fielddefs[kind][1]:
        if node == Nodetype.NAME:
            fields[name] = build(types, detail, values.get(name, {}))
        elif node == Nodetype.SEQUENCE:
            fields[name] = [build(types, detail[0][1], item) for item in values[name]]
        elif node == Nodetype.ARRAY:
            fields[name] = np.zeros(detail[1])
        else:
            fields[name] = values.get(name, "" if detail[0] == "string" else 0)
    return types.types[kind](**fields)


def write_bag(path, messages, plugin="SQLITE3", store="ROS2_HUMBLE", stamps_off=0.0):
    """`messages` are (t, topic, type, values), and are recorded 20 ms after their stamps."""
    ros1 = path.suffix == ".bag"
    types = standard_types(Stores.ROS1_NOETIC if ros1 else Stores[store])
    writer = (
        rosbag1.Writer(path) if ros1 else rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[plugin])
    )
    connections = {}
    with writer:
        for t, topic, kind, values in sorted(messages, key=lambda message: message[0]):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=types)
            seconds, nanoseconds = divmod(round((t + stamps_off) * 1e9), 10**9)
            header = {
                "stamp": {"sec": int(EPOCH) + seconds, "nanosec": nanoseconds},
                "frame_id": values.get("frame", ""),
            }
            message = build(types, kind, {"header": header} | values)
            data = (types.serialize_ros1 if ros1 else types.serialize_cdr)(message, kind)
            writer.write(connections[topic], int(EPOCH) * 10**9 + round((t + 0.02) * 1e9), data)
    return path


def xyz(vector):
    return dict(zip("xyzw", map(float, vector), strict=False))


def odometry(t, topic="/odom", speed=1.0, **more):
    return t, topic, ODOMETRY, {"twist": {"twist": {"linear": {"x": speed}}}, "child_frame_id": "base_link", **more}


def imu(t, w, gravity, topic="/imu"):
    return t, topic, IMU, {"angular_velocity": xyz(w), "linear_acceleration": xyz(gravity), "frame": "imu_link"}


def example_messages():
    for name, node in read_log_folder(EXAMPLE).nodes.items():
        yield from (odometry(t, f"/{name}/odom", speed) for t, speed, *_ in node.commands)
        yield from (imu(t, w, (0, 0, 9.8), f"/{name}/imu") for t, *w in node.gyro)
        yield from ((t, f"/mocap/{name}", POSE, {"pose": {"position": xyz(row[:3])}}) for t, *row in node.truth)
        for (t, distance, *_), peer in zip(node.ranges, node.peers, strict=True):
            yield t, f"/{name}/uwb", RANGE, {"range": distance, "frame": peer}


def imported(path, planar=None, **settings):
    return BagImport(bag_paths(path), BagSettings.model_validate(settings), planar).log


def refusal(path, *overrides):
    with pytest.raises(InputError) as raised:
        open_replay(path, overrides)
    return str(raised.value)


def test_a_bag_that_has_it_all_gives_poses_and_its_result_replays(tmp_path):
    bag = write_bag(tmp_path / "bag", example_messages())
    message = refusal(bag)
    assert (
        "needs the anchors' places" in message and str(bag / "covey.yaml") in message and "which radio" not in message
    )

    shutil.copy(EXAMPLE / "anchors.csv", bag)
    robots = "robots: {r1: {truth: /mocap/r1}, r2: {truth: /mocap/r2}}"
    (bag / "covey.yaml").write_text(f"{(EXAMPLE / 'covey.yaml').read_text()}{robots}")
    result = replay(bag, tmp_path / "a", record=True)
    assert result.metrics["position_rmse"] < 0.12 and result.poses("r1")[0, 0] == pytest.approx(EPOCH, abs=1)
    assert replay(result.folder, tmp_path / "b").files("poses") == result.files("poses")


@pytest.mark.parametrize("form", ["ros1", "folder", "db3", "mcap", "jazzy", "no_metadata", "split"])
def test_every_container_gives_the_same_log(tmp_path, form):
    messages = [odometry(t, speed=t) for t in range(4)] + [
        (t + 0.5, "/range/a1", RANGE, {"range": 2.5}) for t in range(4)
    ]
    if form in ("ros1", "split"):
        write_bag(tmp_path / "b.bag", [message for message in messages if form == "ros1" or message[0] < 2])
        path = (
            tmp_path / "b.bag" if form == "ros1" else write_bag(tmp_path / "a.bag", messages[2:4] + messages[6:]).parent
        )
    else:
        plugin, store = ("MCAP" if form == "mcap" else "SQLITE3"), ("ROS2_JAZZY" if form == "jazzy" else "ROS2_HUMBLE")
        path = write_bag(tmp_path / "bag", messages, plugin, store)
        if form == "no_metadata":
            (path / "metadata.yaml").unlink()
        path = next(path.glob(f"*.{form}"), path)
    node = imported(path, anchors=ANCHORS).nodes["r1"]
    assert (node.commands[:, :2] - [EPOCH, 0]).tolist() == [[t, t] for t in range(4)]
    assert (node.ranges[:, :2] - [EPOCH, 0]).tolist() == [[t + 0.5, 2.5] for t in range(4)] and node.peers == ["a1"] * 4


def test_stamps_on_another_clock_give_way_to_the_bags_time(tmp_path):
    bag = write_bag(tmp_path / "a.bag", [odometry(0), odometry(1)], stamps_off=-3600)
    log = imported(bag)
    assert log.nodes["r1"].commands[0, 0] - EPOCH == pytest.approx(0.02, abs=1e-5)
    assert "another clock" in " ".join(log.notes)
    assert imported(bag, times="header").nodes["r1"].commands[0, 0] == EPOCH - 3600


@pytest.mark.parametrize("told_by", ["gravity", "transforms", "file"])
@pytest.mark.parametrize("angles", [(math.pi / 2, 0, 0.7), (math.pi, 0, 0)])
def test_an_imu_on_its_side_or_back_is_turned_upright(tmp_path, told_by, angles):
    mount, w = Rotation.from_euler("xyz", angles), (0, 0, 0.3) if told_by == "gravity" else (0.1, 0.2, 0.3)
    messages = [odometry(0), imu(0, mount.inv().apply(w), mount.inv().apply([0, 0, 9.8]))]
    if told_by == "transforms":
        half = Rotation.from_euler("y", 0.4)
        links = [
            {"header": {"frame_id": parent}, "child_frame_id": child, "transform": {"rotation": xyz(turn.as_quat())}}
            for parent, child, turn in (("base_link", "mast", half), ("mast", "imu_link", half.inv() * mount))
        ]
        messages.append((0, "/tf_static", TF, {"transforms": links}))
    bag = write_bag(tmp_path / "a.bag", messages)
    log = imported(bag, told_by == "gravity", robots={"r1": {"imu_mount": angles} if told_by == "file" else None})
    assert log.nodes["r1"].gyro[0, 1:] == pytest.approx(w, abs=1e-9)
    if told_by == "gravity":
        assert "robots.r1.imu_mount: is missing" in refusal(bag, "motion=free")


def test_odometry_without_a_twist_is_differenced(tmp_path):
    def on_circle(t):
        attitude = xyz(Rotation.from_euler("z", t / 2).as_quat())
        place = xyz([2 * math.sin(t / 2), 2 - 2 * math.cos(t / 2), 0])
        return odometry(t, speed=0, pose={"pose": {"position": place, "orientation": attitude}})

    commands = imported(write_bag(tmp_path / "a.bag", map(on_circle, np.arange(0, 3, 0.1)))).nodes["r1"].commands
    assert commands[:-1, 1:] == pytest.approx(np.tile([1, 0, 0, 0, 0, 0.5], (29, 1)), abs=1e-3)


def test_ranges_go_to_the_right_ends_or_are_reported(tmp_path):
    ranges = {"/uwb/n_7/a1": 1, "/uwb/a2/n_7": 2, "/uwb/n_70/a1": 3, "/sonar": 4, "/odd": 5, "/n_7_to_a2": math.inf}
    messages = [(0, topic, RANGE, {"range": distance}) for topic, distance in ranges.items()]
    messages += [odometry(0), (1, "/odd", RANGE, {"range": 9, "max_range": 8})]
    bag = write_bag(tmp_path / "a.bag", messages)
    log = imported(bag, anchors=ANCHORS, robots={"r1": {"radio": "n_7"}}, ranges={"/odd": ["r1", "a2"], "/sonar": None})
    found = {
        (name, *pair) for name, node in log.nodes.items() for pair in zip(node.peers, node.ranges[:, 1], strict=True)
    }
    assert found == {("r1", "a1", 1), ("a2", "r1", 2), ("r1", "a2", 5)} and log.skipped_rows == 2
    assert "skipped the ranges of /uwb/n_70/a1, whose" in " ".join(log.notes)
    assert "which radio is on which robot" in refusal(bag, f"anchors={ANCHORS}")


@pytest.mark.parametrize(
    ("messages", "override", "message"),
    [
        ([imu(0, (0, 0, 0), (0, 0, 9.8))], "seed=1", "has neither velocities (Odometry or Twist) nor ranges (Range)"),
        ([odometry(0), odometry(0, "/odometry/filtered")], "seed=1", "could be any of /odom, /odometry/filtered"),
        ([odometry(0)], "robots.r1.velocity=/odon", "no message on /odon; did you mean '/odom'?"),
        ([odometry(0)], "robots.r1.imu=/odom", "/odom is of type nav_msgs/msg/Odometry; name a topic of Imu"),
        ([odometry(0)], "robots.r1.radoi=7", "did you mean 'radio'?"),
        ([(0, "/d", RANGE, {})], "ranges={/d: [r1, a9]}", "'a9' is neither robot nor anchor"),
    ],
)
def test_what_is_missing_or_ambiguous_is_named(tmp_path, messages, override, message):
    assert message in refusal(write_bag(tmp_path / "a.bag", messages), override)


def test_two_robots_bags_do_not_pass_for_one(tmp_path):
    for name in "ab":
        write_bag(tmp_path / f"{name}.bag", [odometry(0), odometry(9)])
    assert "b.bag: has /odom for the same time as a.bag" in refusal(tmp_path)


def test_a_damaged_bag_is_refused_or_read_and_never_crashes(tmp_path):
    random = np.random.default_rng(1)
    messages = [odometry(t) for t in range(20)]
    files = [write_bag(tmp_path / "a.bag", messages)]
    for plugin, suffix in (("SQLITE3", "db3"), ("MCAP", "mcap")):
        files += write_bag(tmp_path / suffix, messages, plugin).glob(f"*.{suffix}")
    for path in files:
        whole = path.read_bytes()
        path.write_bytes(whole[: len(whole) // 2])
        assert "cannot be read as a bag" in refusal(path)
        for _ in range(15):
            at = random.integers(100, len(whole) - 40)
            path.write_bytes(whole[:at] + random.bytes(40) + whole[at + 40 :])
            try:
                assert open_replay(path).plan.duration > 0
            except InputError as error:
                assert path.name in str(error)


def test_coveys_own_recordings_are_not_bags(tmp_path):
    RecordingWriter(tmp_path / "r1.mcap", {}).close()
    (tmp_path / "empty.mcap").touch()
    assert not bag_paths(tmp_path) and not bag_paths(tmp_path / "r1.mcap")


def test_a_missing_extra_and_too_many_messages(tmp_path, monkeypatch):
    bag = write_bag(tmp_path / "a.bag", [odometry(0), odometry(1)])
    monkeypatch.setattr(storage, "MAX_MESSAGES", 1)
    assert "has 2 messages to read, over the limit of 1" in refusal(bag)
    monkeypatch.setitem(sys.modules, "rosbags", None)
    assert "pip install 'covey[ros]'" in refusal(bag)


def test_public_bags_without_ranges_say_so_and_follow_their_odometry(data, tmp_path):
    result = replay(data / "bags" / "neato", tmp_path)
    assert "the bag has no ranges" in result.report["notes"][0] and result.statuses("r1")[-1] == "dead_reckoning"
    with storage.Bag([data / "bags" / "neato"]) as bag:
        places = bag.read(["/odom"])["/odom"].rows[:, 6:8]
    assert np.linalg.norm(result.poses("r1")[-1, 1:3]) == pytest.approx(math.dist(places[0], places[-1]), abs=0.3)

    husky = imported(data / "bags" / "husky").nodes["r1"]
    by_wheels = np.interp(husky.gyro[:, 0], husky.commands[:, 0], husky.commands[:, 6])
    assert np.polyfit(by_wheels, husky.gyro[:, 3], 1)[0] == pytest.approx(1, abs=0.05)


def test_the_pages_example_on_the_tiers_bag(data, tmp_path):
    message = refusal(data / "bags" / "tiers_coop")
    assert "the anchors' places" in message and "which radio is on which robot" in message
    (tmp_path / "tiers_coop").symlink_to(data / "bags" / "tiers_coop")
    (tmp_path / "tiers.yaml").write_text(re.search("```yaml\n(.*?)```", (ROOT / "docs/bags.md").read_text(), re.S)[1])
    result = replay(tmp_path / "tiers.yaml", tmp_path / "out")
    assert result.metrics["position_rmse"] < 0.5 and result.statuses("turtle01")[-1] == "tracking"
