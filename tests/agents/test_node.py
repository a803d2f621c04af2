import math

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covey.agents import navigation_message
from covey.agents.agent import Agent
from covey.agents.anchor import Anchor
from covey.agents.events import Received, Tick
from covey.agents.neighbours import FEW_PEERS
from covey.agents.settings import NodeSettings
from covey.bus.envelope import MAX_BYTES, seal, unseal
from covey.fusion.filter.state import MAX_LINKS
from covey.sensors.samples import Command, Exchange, Gyro, Ranges

NAN = math.nan


def agent(name="r1", life=1, position=(0, 0, 0), known_to=1.0, method="dpf"):
    start = {"position": position, "orientation": (0, 0, 0, 1), "known_to": {"position": known_to}}
    chosen = {"particles": 500, "method": method}
    return Agent(NodeSettings(name=name, anchors={"a1": (5, 0, 0)}, start=start, filter=chosen), life, 0.0)


def step(node, t, *events):
    for event in events:
        assert not node.handle(t, event)
    return node.handle(t, Tick(t))


GOOD = unseal(step(agent("r2", position=(0, 9, 0)), 0.2)[1].data)


def message(link="r2", payload=None, **fields):
    changed = navigation_message.unpack(GOOD.payload)._replace(**payload or {})
    return Received(0.1, link, seal(GOOD._replace(payload=navigation_message.pack(changed))._replace(**fields)))


@pytest.mark.parametrize(
    ("event", "counter"),
    [
        (Received(0.1, "r2", b"rubbish"), "messages_malformed"),
        (Received(0.1, "r2", bytes(MAX_BYTES + 1)), "messages_oversize"),
        (message(link="r3"), "messages_wrong_source"),
        (message(link="r1", source="r1"), "messages_wrong_source"),
        (message(kind=99), "messages_unknown_kind"),
        (message(payload={"frame": "elsewhere"}), "messages_other_frame"),
        (message(payload={"belief": b"short"}), "messages_malformed"),
        (message(payload={"belief": b"\xff" * 116}), "messages_not_finite"),
        (message(payload={"echo_lag": math.inf}), "messages_not_finite"),
        (Gyro(0.1, (NAN, 0, 0)), "samples_malformed"),
        (Gyro(NAN, (0, 0, 0)), "samples_malformed"),
        (Gyro(1e9, (0, 0, 1)), "samples_malformed"),
        (Command(0.1, (1e30, 0, 0), (0, 0, 0)), "samples_malformed"),
        (Ranges(0.1, ["a1"], [math.inf]), "samples_malformed"),
        (Ranges(0.1, ["a1"], [-4500.0]), "samples_malformed"),
        (Ranges(0.1, ["a1"], [5.0], [-1.0]), "samples_malformed"),
        (Ranges(0.1, ["a1"], [5.0], None, [math.inf]), "samples_malformed"),
        (Ranges(0.1, ["a1"], []), "samples_malformed"),
        (Ranges(-10.0, ["a1"], [5.0]), "samples_late"),
        (Ranges(0.1, ["a1"] * 2000, [5.0] * 2000), "samples_overflow"),
        (Ranges(0.1, ["stranger"], [5.0]), "ranges_unplaced"),
        (Exchange(0.1, "a1", 0, 0, 2**39, 0), "samples_malformed"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_bad_input_is_counted_and_leaves_the_pose_untouched(event, counter):
    disturbed, calm = agent(), agent()
    (pose, _), (expected, _) = step(disturbed, 0.2, event), step(calm, 0.2)
    assert disturbed.counters - calm.counters == {counter: 1}
    assert np.array_equal(pose.estimate.position, expected.estimate.position)


numbers = st.floats(-1e9, 1e9, width=32) | st.floats(width=16) | st.sampled_from([0.0, 1e-7, 1.0])


@given(
    st.lists(numbers, min_size=13, max_size=13),
    st.binary(min_size=72, max_size=72),
    st.integers(0, 2**16 - 1),
    st.floats(),
)
def test_no_neighbour_can_make_a_pose_non_finite(values, errors, distance, sigma):
    belief = np.array(values[:3]).tobytes() + np.clip(values[3:], -6e4, 6e4).astype(np.float16).tobytes() + errors
    reports = np.array([(navigation_message.tag("r1"), distance, 0)], navigation_message.REPORT).tobytes()
    node = agent()
    step(
        node,
        0.2,
        message(payload={"belief": belief, "reports": reports, "report_sigma": sigma}),
        Ranges(0.15, ["r2"], [9.0]),
    )
    pose, sent = step(node, 0.4, Ranges(0.35, ["r2", "a1"], [9.0, 5.0]))
    assert np.isfinite(pose.estimate.position).all() and np.isfinite(pose.estimate.covariance).all()
    navigation_message.unpack(unseal(sent.data).payload)


@given(st.binary(max_size=200) | st.lists(st.none() | st.integers(0, 9) | st.text()).map(msgpack.packb))
def test_any_payload_is_survived(payload):
    node = agent()
    node.handle(0.1, Received(0.1, "r2", seal(GOOD._replace(payload=payload))))
    assert node.counters == {"messages_malformed": 1}


def placed_at(node, name):
    return node.neighbours.beliefs["position"][node.neighbours.links[name]][1]


def test_duplicates_and_old_news_are_dropped_and_a_new_life_is_heard():
    def from_life(life, sequence, y):
        sent = unseal(step(agent("r2", life, position=(0, y, 0), known_to=0), 0.2)[1].data)
        return Received(0.1, "r2", seal(sent._replace(sequence=sequence)))

    node = agent()
    step(node, 0.2, from_life(1, 50, 5), from_life(1, 50, 5), from_life(1, 49, 4))
    assert placed_at(node, "r2") == pytest.approx(5, abs=0.01) and node.counters["messages_duplicate"] == 1
    step(node, 0.4, from_life(2, 1, 7), from_life(1, 51, 6))
    assert placed_at(node, "r2") == pytest.approx(7, abs=0.01) and node.counters["messages_stale"] == 1


def test_a_late_message_of_an_unknown_earlier_life_does_not_block_the_newer():
    node, earlier, newer = agent(), agent("r2", 7, (0, 5, 0), 0), agent("r2", 3, (0, 7, 0), 0)
    late = step(earlier, 0.2)[1].data
    for number in range(1, 20):
        t = 0.2 * number
        step(node, t, Received(t, "r2", step(newer, t)[1].data))
        assert placed_at(node, "r2") == pytest.approx(7, abs=0.1)
        if number == 5:
            node.handle(t, Received(t + 0.1, "r2", late))
    assert not node.counters["messages_stale"]


def test_the_table_of_peers_is_bounded():
    node = agent()
    step(node, 0.2, *(message(link=f"p{n}", source=f"p{n}") for n in range(MAX_LINKS)))
    assert node.counters["messages_too_many_peers"] == 1
    step(node, 100.0, message(link="late", source="late")._replace(t=99.0))
    assert node.neighbours.links.keys() == {"a1", "late"}


def test_a_node_that_roams_a_large_swarm_keeps_only_the_peers_of_the_last_minute():
    node = agent()
    for second in range(1, 700):
        name = f"p{second}"
        step(node, float(second), message(link=name, source=name)._replace(t=second - 0.1))
        links = node.neighbours.links
        assert len(set(links.values())) == len(links) <= FEW_PEERS + 2 and links["a1"] == 0
    assert {f"p{second}" for second in range(641, 700)} <= links.keys() and node.counters["messages_taken"] == 699
    assert node.neighbours.placed(699).keys() == {"p697", "p698", "p699"}


def test_a_range_that_only_the_anchor_measured_reaches_the_agent_across_clocks():
    node, anchor = agent(position=(-1, 0, 0)), Anchor(NodeSettings(name="a1", anchors={"a1": (5, 0, 0)}), 9, 7000.0)
    heard = []
    for t in np.arange(1, 30) / 5:
        pose, sent = step(node, t, *heard)
        replies = step(anchor, 7000 + t, Received(7000 + t, "r1", sent.data), Ranges(7000 + t, ["r1"], [5.0]))
        heard = [Received(t, "a1", reply.data) for reply in replies]
    assert np.linalg.norm(pose.estimate.position - [5, 0, 0]) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize(("method", "dragged"), [("dpf", False), ("published", False), ("published_no_mapping", True)])
def test_mapping_keeps_an_unsure_neighbour_from_dragging_the_estimate(method, dragged):
    _, sent = step(agent("r2", position=(0, 12, 0), known_to=10), 0.2)
    pose, _ = step(agent(method=method), 0.4, Received(0.2, "r2", sent.data), Ranges(0.3, ["r2"], [9.0]))
    assert (pose.estimate.position[1] > 1.5) == dragged
