"""Bags as they come: vendors' message types, simulated time, and folders that a recorder left unfinished."""

import re
import sqlite3

import numpy as np
import pytest
import zstandard
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from covey.experiments.runners.replay.inputs import open_replay
from covey.files.yaml_file import read_yaml
from tests.recording.test_bags import EPOCH, RANGE, imported, odometry, refusal, write_bag

DEFINED = {
    "nlink_parser/msg/LinktrackTagframe0": "uint8 role\nuint8 id\nfloat32[8] dis_arr",
    "nlink_parser/msg/LinktrackNode2": "uint8 role\nuint8 id\nfloat32 dis",
    "nlink_parser/msg/LinktrackNodeframe2": "uint8 role\nuint8 id\nnlink_parser/LinktrackNode2[] nodes",
    "nlink_parser/msg/LinktrackTag": "uint8 role\nuint8 id\nfloat32[8] dis_arr",
    "nlink_parser/msg/LinktrackAnchorframe0": "uint8 role\nuint8 id\nnlink_parser/LinktrackTag[] nodes",
    "acme/msg/Reading": "uint16 id\nfloat32 max_range\nfloat32 range",
    "acme/msg/Readings": "uint16 id\nacme/Reading[] ranges",
    "acme/msg/Pair": "string from_id\nstring to_id\nfloat64 distance",
    "acme/msg/Arrays": "uint8[] anchor_ids\nfloat32[] distances\nbool[] valid",
    "acme/msg/Flat": "float32 dist1\nfloat32 dist2",
    "acme/msg/Wheels": "int32 speed\nfloat32 turn",
}
ANCHORS = {"a0": [0, 0, 0], "a1": [5, 0, 0], "a2": [0, 5, 0]}
SLOTS = np.array([0, 2, 3, 0, 0, 0, 0, 0], np.float32)
RANGED = [("a1", 2), ("a2", 3)]


def vendor_bag(path, make, plugin="MCAP"):
    """`make` is given a maker of messages by their type's last name, and returns one message or several."""
    ros1 = path.suffix == ".bag"
    types = get_typestore(Stores.EMPTY)
    types.register(
        {name: one for kind, text in DEFINED.items() for name, one in get_types_from_msg(text, kind).items()}
    )
    made = make(
        lambda name, *values: next(one for kind, one in types.types.items() if kind.endswith(f"/{name}"))(*values)
    )
    messages = made if isinstance(made, dict) else {"/uwb": made}
    with (
        rosbag1.Writer(path)
        if ros1
        else rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[plugin]) as writer
    ):
        for topic, message in messages.items():
            connection = writer.add_connection(topic, message.__msgtype__, typestore=types)
            data = (types.serialize_ros1 if ros1 else types.serialize_cdr)(message, message.__msgtype__)
            writer.write(connection, int(EPOCH) * 10**9, data)
    return path


def ranged(log, name="r1"):
    return sorted(zip(log.nodes[name].peers, log.nodes[name].ranges[:, 1].tolist(), strict=True))


@pytest.mark.parametrize("name", ["a.bag", "ros2"])
@pytest.mark.parametrize(
    "make",
    [
        lambda new: new("LinktrackTagframe0", 2, 0, SLOTS),
        lambda new: new("LinktrackNodeframe2", 2, 1, [new("LinktrackNode2", 1, 1, 2), new("LinktrackNode2", 1, 2, 3)]),
        lambda new: new("LinktrackAnchorframe0", 1, 0, [new("LinktrackTag", 2, 1, SLOTS)]),
    ],
)
def test_nooploops_types_need_no_keys_though_a_tag_has_an_anchors_number(tmp_path, name, make):
    bag = vendor_bag(tmp_path / name, make)
    assert ranged(imported(bag, anchors=ANCHORS)) == RANGED
    assert "'anchors: {A1: [x, y, z], A2: [x, y, z]}'" in refusal(bag)


def test_each_of_nooploops_tags_is_a_robot_and_anchors_may_count_from_one(tmp_path):
    def make(new):
        return new(
            "LinktrackAnchorframe0", 1, 0, [new("LinktrackTag", 2, tag, np.roll(SLOTS, -1) + 0) for tag in (0, 1)]
        )

    log = imported(vendor_bag(tmp_path / "a.bag", make), anchors={"a1": [0, 0, 0], "a2": [5, 0, 0]})
    assert ranged(log, "T0") == ranged(log, "T1") == RANGED and "counts its ranges from 0" in " ".join(log.notes)


@pytest.mark.parametrize(
    "make",
    [
        lambda new: new("Readings", 77, [new("Reading", 1, 50, 2), new("Reading", 2, 50, 3)]),
        lambda new: {"/one": new("Pair", "tag", "0x1", 2), "/two": new("Pair", "tag", "A2", 3)},
        lambda new: new("Arrays", np.uint8([2, 0, 1]), np.float32([3, 9, 2]), np.array([True, False, True])),
        lambda new: new("Flat", 2, 3),
    ],
)
def test_one_error_proposes_the_fields_and_the_anchors_and_they_read_the_bag(tmp_path, make):
    bag = vendor_bag(tmp_path / "a.bag", make)
    lines = re.findall(r"'((?:fields|anchors): .*?)'", refusal(bag))
    (tmp_path / "covey.yaml").write_text("\n".join(lines).replace("x, y, z", "0, 0, 0"))
    assert len(lines) == 2 and len(open_replay(bag).plan.nodes) == 1
    assert ranged(imported(bag, anchors=ANCHORS, fields=read_yaml(tmp_path / "covey.yaml").data["fields"])) == RANGED


def test_a_robots_several_tags_and_its_velocity_in_a_type_of_its_own(tmp_path):
    def make(new):
        return {"/a": new("Pair", "20", "1", 2), "/b": new("Pair", "21", "2", 3), "/wheels": new("Wheels", 500, 90)}

    bag, pair = vendor_bag(tmp_path / "a.bag", make), {"range": "distance", "id": "from_id", "peer": "to_id"}
    fields = {"/a": pair, "/b": pair, "/wheels": {"vx": "speed (mm/s)", "wz": "turn (deg/s)"}}
    robots = {"r1": {"antennas": {20: [1, 0, 0], 21: [0, 1, 0]}}}
    node = imported(bag, anchors=ANCHORS, fields=fields, robots=robots).nodes["r1"]
    assert node.tags == [("20", ""), ("21", "")] and node.commands[0, [1, 6]] == pytest.approx([0.5, np.pi / 2])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("{range: ranges.rnage}", "has no field 'ranges.rnage'; did you mean 'ranges.range'?"),
        ("{range: ranges.range (s)}", "'s' is not its unit"),
        ("{vx: ranges.range}", "lies in a list; give the number of one item, as in ranges.range.0"),
        ("{peer: id}", "names no measurement"),
        ("{range: ranges.range, vx: id}", "does not go with range"),
    ],
)
def test_wrong_fields_are_named(tmp_path, keys, message):
    bag = vendor_bag(tmp_path / "a.bag", lambda new: new("Readings", 77, [new("Reading", 1, 50, 2)]))
    assert message in refusal(bag, f"fields={{/uwb: {keys}}}")


def test_a_type_that_the_bag_does_not_define_is_read_by_its_package(tmp_path):
    bag = vendor_bag(tmp_path / "bag", lambda new: new("LinktrackTagframe0", 2, 0, SLOTS), "SQLITE3")
    with sqlite3.connect(next(bag.glob("*.db3"))) as database:  # as Humble's recorder leaves it
        database.execute("DELETE FROM message_definitions")
    assert "does not define the type of /uwb; name the package" in refusal(bag)
    (folder := tmp_path / "nlink_parser" / "msg").mkdir(parents=True)
    (folder / "LinktrackTagframe0.msg").write_text(DEFINED["nlink_parser/msg/LinktrackTagframe0"])
    assert ranged(imported(bag, anchors=ANCHORS, definitions=str(folder.parent))) == RANGED


@pytest.mark.parametrize("with_clock", [True, False])
def test_simulated_time_is_followed(tmp_path, with_clock):
    def simulated(t):
        return {"sec": 5 + t // 2, "nanosec": t % 2 * 500_000_000}

    messages = [odometry(t, header={"stamp": simulated(t)}) for t in range(10)]
    messages += [(t, "/range/a1", "std_msgs/msg/Float32", {"data": 1}) for t in (2, 4)]
    messages += [(t, "/clock", "rosgraph_msgs/msg/Clock", {"clock": simulated(t)}) for t in range(10 * with_clock)]
    log = imported(write_bag(tmp_path / "bag", messages), anchors=ANCHORS, ranges={"/range/a1": ["r1", "a1"]})
    assert log.nodes["r1"].commands[:, 0].tolist() == [5 + t / 2 for t in range(10)]
    assert log.nodes["r1"].ranges[:, 0] == pytest.approx([6, 7]) and "ran at 0.5 times" in " ".join(log.notes)


@pytest.mark.parametrize("fault", ["packed", "no storage named", "empty metadata", "unlisted part"])
def test_every_part_of_an_unfinished_folder_is_read(tmp_path, fault):
    bag = write_bag(tmp_path / "bag", [odometry(0), (0, "/range/a1", RANGE, {"range": 1})])
    later = next(write_bag(tmp_path / "later", [odometry(5)]).glob("*.db3")).rename(bag / "bag_1.db3")
    metadata = bag / "metadata.yaml"
    if fault == "packed":
        metadata.unlink()
        first = next(path for path in bag.glob("*.db3") if path != later)
        first.with_suffix(".db3.zstd").write_bytes(zstandard.compress(first.read_bytes()))
        first.unlink()
        later.with_suffix(".db3.zstd").write_bytes(b"cut off")
    elif fault != "unlisted part":
        metadata.write_text(metadata.read_text().replace("sqlite3", "''") * (fault != "empty metadata"))
    assert (imported(bag, anchors=ANCHORS).nodes["r1"].commands[:, 0] - EPOCH).tolist() == [0, 5]


def test_the_tags_of_standard_ranges_are_told_by_their_topics(tmp_path):
    messages = [odometry(0), *((0, f"/uwb/{tag}/a1", RANGE, {"range": 2}) for tag in ("front", "rear"))]
    robots = {"r1": {"antennas": {"front": [1, 0, 0], "rear": [-1, 0, 0]}}}
    log = imported(write_bag(tmp_path / "a.bag", messages), anchors=ANCHORS, robots=robots)
    assert log.nodes["r1"].tags == [("front", ""), ("rear", "")]
