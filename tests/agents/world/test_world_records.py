import math
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covey.agents.agent import Agent
from covey.agents.events import Received, Tick
from covey.agents.settings import NodeSettings
from covey.agents.topics import Topic
from covey.agents.world import records
from covey.bus import records_message
from covey.bus.envelope import Envelope, seal
from covey.bus.records_message import Delta, RecordsMessage
from covey.fusion.world.ledger import MAX_ENTITIES
from covey.fusion.world.summaries import Summary
from covey.sensors import local_messages
from covey.sensors.samples import Command, Gyro, View

EAST = 5e6


class Robot:
    """An agent that stands at UTM-sized coordinates and faces north."""

    def __init__(self, known_to=0.01):
        start = {
            "position": (EAST, 0, 0),
            "orientation": (0, 0, 1, 1),
            "known_to": {"position": known_to, "attitude": 0},
        }
        noise = {"velocity": 0.001, "gyro": 1e-5}
        settings = NodeSettings(name="r1", start=start, world={}, noise=noise, filter={"particles": 500})
        self.node, self.t, self._sequence = Agent(settings, 1, 0.0), 0.0, 0
        self.run(4)

    def run(self, seconds, *events, **seen):
        for event in events:
            self.node.handle(self.t, event)
        for _ in range(round(seconds * 5)):
            self.t += 0.2
            if seen:
                self.node.handle(self.t, View(self.t, **{"landmarks": {}, "targets": {}} | seen))
            self.node.handle(self.t, Tick(self.t))
        return self.node.snapshot(0.0)

    def hear(self, *keys_and_bodies):
        first, self._sequence = self._sequence, self._sequence + len(keys_and_bodies)
        run = Delta("r2", 1, first, self._sequence, tuple((n, k, 0, b) for n, (k, b) in enumerate(keys_and_bodies, 1)))
        payload = records_message.pack(RecordsMessage((run,)))
        return self.run(1.2, Received(self.t, "r2", seal(Envelope(2, "r2", 1, first, self.t, payload))))


def landmark(name="x", replacing=None):
    fields = records.of_summary(Summary(np.array([1.0, 2, 3]), 0.01 * np.eye(3), np.zeros((3, 24)), 5))
    fields = [(replacing or {}).get(index, field) for index, field in enumerate(fields)]
    return records.key(Topic.LANDMARK, name, 0), records.body("world", 0, fields)


def test_a_thousand_sightings_are_no_surer_than_a_pose_whose_error_lasts():
    robot = Robot(known_to=0.5)
    for _ in range(20):
        robot.run(0.2, *[View(robot.t, {"x": (3, 0, 1)}, {})] * 50)
    seen = robot.run(2)["landmarks"]["x"]
    assert seen["sources"] == {"r1": 1000} and seen["mean"] == pytest.approx([EAST, 3, 1], abs=0.1)
    assert np.sqrt(np.diag(seen["cov"])) == pytest.approx([0.55] * 3, rel=0.1)


def test_a_late_view_is_placed_from_where_the_robot_was():
    robot = Robot()
    began = robot.t
    motion = [
        sample
        for n in range(10)
        for sample in (Gyro(began + n / 10, (0, 0, 1)), Command(began + n / 10, (1, 0, 0), (0, 0, 1)))
    ]
    robot.run(1, *motion)
    assert robot.run(4, View(began, {"x": (3, 0, 0)}, {}))["landmarks"]["x"]["mean"] == pytest.approx(
        [EAST, 3, 0], abs=0.02
    )


def test_a_stray_sighting_is_dropped_and_a_lasting_change_starts_a_segment():
    robot = Robot()
    for seconds, x in ((2, 3), (0.4, 9), (2, 3)):
        robot.run(seconds, landmarks={"x": (x, 0, 0)})
    assert robot.run(2)["landmarks"]["x"]["sources"] == {"r1": 20}
    robot.run(2, landmarks={"x": (9, 0, 0)})
    moved = robot.run(2)
    assert moved["landmarks"]["x"]["mean"][1] == pytest.approx(9, abs=0.05) and moved["observations_made"] == 30


def test_cells_are_searched_within_reach_and_blocked_at_obstacles():
    robot = Robot()
    robot.run(1, reach=1.0, obstacles=[(2.5, -0.5, 0)])
    east, cells = int(EAST), robot.run(4)["cells"]
    assert cells["searched"] == [[-1, east - 1, east], [0, east - 1, east]] and cells["blocked"] == [[2, east, east]]


@pytest.mark.parametrize(
    ("replacing", "counter"),
    [
        ({1: struct.pack("<6e", math.nan, 0, 1, 0, 0, 1)}, "records_not_finite"),
        ({0: [2**62, 0, 0]}, "records_not_finite"),
        ({0: [math.nan, 0, 0]}, "records_malformed"),
        ({1: struct.pack("<6e", 1, 0, -1, 0, 0, 1)}, "records_not_psd"),
        ({1: struct.pack("<6e", 1e-4, 6e4, 1e-4, 6e4, 6e4, 1e-4)}, "records_not_psd"),
        ({3: b"short"}, "records_malformed"),
    ],
)
def test_a_bad_record_is_counted_and_the_good_one_before_it_stays(replacing, counter):
    robot = Robot()
    before = robot.hear(landmark())["landmarks"]
    assert robot.hear(landmark(replacing=replacing))["landmarks"] == before != {}
    assert robot.node.counters[counter] == 1


def test_a_source_that_passes_the_limit_on_landmarks_crowds_out_nobody():
    robot = Robot()
    for first in range(0, MAX_ENTITIES + 256, 256):
        robot.hear(*(landmark(f"x{n}") for n in range(first, first + 256)))
    robot.run(1, landmarks={"own": (1, 0, 0)})
    assert len(robot.run(2)["landmarks"]) == MAX_ENTITIES + 1 and robot.node.counters["records_over_limit"] == 256


halves = st.lists(st.floats(width=16) | st.just(1.0), min_size=11, max_size=11).map(lambda v: struct.pack("<11e", *v))
anything = st.none() | st.integers(-9, 2**63) | st.floats() | st.binary(max_size=36) | st.lists(st.integers(-9, 9))
likely = st.tuples(st.lists(st.integers(-(2**41), 2**41), min_size=3, max_size=3), halves, st.integers(0, 2**63))


@given(st.integers(0, 5), st.binary(max_size=3), likely.map(lambda f: [*f, bytes(36)]) | st.lists(anything, max_size=4))
def test_no_record_can_break_a_node(topic, rest, fields):
    world = Robot().hear((bytes([topic]) + rest, msgpack.packb(["world", 0, *fields])))
    assert "nan" not in repr(world) and "inf" not in repr(world)


@pytest.mark.parametrize(
    "view",
    [{"landmarks": {"x": (math.nan, 0, 0)}}, {"targets": {"": (1, 0, 0)}}, {"obstacles": [(1, 2)]}, {"reach": -1}],
)
def test_a_bad_view_is_counted(view):
    robot = Robot()
    assert not robot.run(0.2, **view)["landmarks"] and robot.node.counters["samples_malformed"] == 1


def test_a_view_survives_the_local_socket():
    view = View(1.5, {"x": [1.0, 2.0, 3.0]}, {"t": [0.0, 1.0, 0.0]}, 15.0, [[4.0, 5.0, 6.0]], True)
    assert local_messages.decode_input(local_messages.encode_view(view)) == view
