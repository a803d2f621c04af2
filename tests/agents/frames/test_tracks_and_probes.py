import math
import random
from collections import Counter

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covey.agents.agent import Agent
from covey.agents.behaviours.formation import Formation
from covey.agents.behaviours.interface import Relative
from covey.agents.behaviours.probe import MAX_TIME, Probe
from covey.agents.events import STOP, Drive, Pose, Publish, Received, Tick
from covey.agents.safety import SafetyCheck
from covey.agents.settings import NodeSettings, PriorSigma, Start
from covey.bus.envelope import seal, unseal
from covey.fusion.filter.state import Status
from covey.fusion.frames.members import FLAGS_AT, RANK_AT, TRACK
from covey.fusion.world import cells
from covey.sensors.samples import Ranges
from covey.testing import robot


def pair_step(t, agents, sent, change=lambda items: items):
    """Step two standing robots 8 m apart. `change` is applied to the items of the second's navigation message."""
    poses = []
    for own, agent in enumerate(agents):
        for data in sent[1 - own]:
            envelope = unseal(data)
            items = msgpack.unpackb(envelope.payload)
            payload = msgpack.packb(change(items) if own == 0 else items)
            agent.handle(t, Received(t - 0.2, envelope.source, seal(envelope._replace(payload=payload))))
        agent.handle(t, Ranges(t, [agents[1 - own].name], [8.0 + 0.01 * math.sin(t)]))
    for own, agent in enumerate(agents):
        actions = agent.handle(t, Tick(t))
        sent[own] = [one.data for one in actions if isinstance(one, Publish)]
        poses += [one for one in actions if isinstance(one, Pose)]
    return poses


def pair(change=lambda items: items, steps=12):
    starts = [Start(position=(x, 0, 0), known_to=PriorSigma(position=0.1)) for x in (0, 8)]
    agents = [Agent(NodeSettings(name=n, motion="planar", start=s), 1, 0.0) for n, s in zip("ab", starts, strict=True)]
    sent = [[], []]
    for step in range(1, steps + 1):
        poses = pair_step(step / 5, agents, sent, change if step > steps // 2 else lambda items: items)
    return agents[0], poses[0], sent


def test_the_track_follows_the_items_that_released_nodes_read():
    agent, pose, sent = pair()
    items = msgpack.unpackb(unseal(sent[1][0]).payload)
    assert [type(item) for item in items] == [str, bytes, bytes, float, int, float, int, int, bytes]
    assert (TRACK.fields["rank"][1], TRACK.fields["flags"][1]) == (RANK_AT, FLAGS_AT)
    assert TRACK.itemsize == 148 and items[8][148:] == b"world"
    assert pose.estimate.status is Status.TRACKING and agent.relative()["b"].position[0] == pytest.approx(8, abs=0.1)


@settings(max_examples=40)
@given(st.integers(0, 152), st.binary(min_size=1, max_size=8), st.integers(100, 160))
def test_a_damaged_track_is_refused_or_leaves_the_pose_finite(at, noise, length):
    _, pose, _ = pair(lambda items: [*items[:8], (items[8][:at] + noise + items[8][at + len(noise) :])[: length + 30]])
    assert np.isfinite(pose.estimate.position).all() and np.isfinite(pose.estimate.covariance).all()


def test_a_frame_name_that_would_break_a_table_is_refused():
    agent, pose, _ = pair(lambda items: [*items[:8], items[8][:148] + b"a,\nb"])
    assert agent.counters["messages_malformed"] == 6 and pose.frame == "world"


@pytest.mark.parametrize(("radio", "wall", "reach"), [(20, math.inf, 1.5), (2, math.inf, 0.6), (20, 0.85, 0.5)])
def test_the_probe_keeps_within_its_room_turns_both_ways_and_ends(radio, wall, reach):
    probe, place, heading, farthest, turns = Probe(1.0, 0.3, 0.05, random.Random(1)), 0j, 0.0, 0.0, set()
    for step in range(round(MAX_TIME / 0.05) + 5):
        (speed, _, _), (_, _, turn) = drive = probe.step(step * 0.05, radio, wall)
        place, heading = place + 0.05 * speed * np.exp(1j * (heading + turn * 0.025)), heading + 0.05 * turn
        farthest, _ = max(farthest, abs(place)), turns.add(np.sign(turn))
        assert speed <= 0.3
    assert 0.8 * reach < farthest < 1.15 * reach and turns == {-1, 0, 1} and drive == STOP


@pytest.mark.parametrize("radio", [0.6, math.inf], ids=["too near", "nobody heard"])
def test_the_probe_stands_where_it_has_no_room_or_no_use(radio):
    assert Probe(1.0, 0.3, 0.2, random.Random(1)).step(0.0, radio, math.inf) == STOP


def test_only_the_probe_moves_a_robot_that_is_ambiguous_in_world_and_not_if_it_is_held():
    estimate, ahead = pair()[1].estimate._replace(status=Status.AMBIGUOUS), Drive((0.2, 0, 0), (0, 0, 0))
    check = SafetyCheck(NodeSettings(name="r", anchors={"a": (0, 0, 0)}), Counter())
    assert check.check(0.0, estimate, ahead) == STOP and check.check(0.0, estimate, ahead, probing=True) == ahead
    check.held = True
    assert check.check(0.0, estimate, ahead, probing=True) == STOP


def test_a_formation_keeps_farther_from_a_neighbour_that_it_knows_less_well():
    def speed(sigma):
        ahead = {"r2": Relative(np.array([1.5, 0, 0]), sigma**2 * np.eye(3))}
        return Formation().step(robot(team=["r1", "r2"], options={"columns": 1}, tracked=ahead)).v[0]

    assert speed(0.01) > 0.05 and speed(0.3) == 0


def test_a_neighbour_that_only_says_where_it_is_gets_the_error_of_the_heading_too():
    one = robot(heading=math.pi / 2, attitude_sigma=[0, 0, 0.1], neighbours={"r2": [0, 10]}).relative["r2"]
    assert one.position == pytest.approx([10, 0, 0]) and one.covariance[1, 1] - one.covariance[0, 0] == pytest.approx(1)


def test_cells_keep_their_area_and_their_place_in_another_frame():
    cos, sin = math.cos(0.6), math.sin(0.6)
    moved = cells.moved(
        cells.disc(10, 0, 8, 0.5), np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]), np.ones(3), 0.5
    )
    wanted = cells.disc(10 * cos + 1, 10 * sin + 1, 8, 0.5)
    differing = sum((moved.get(tile, 0) ^ wanted.get(tile, 0)).bit_count() for tile in {*moved, *wanted})
    assert differing < 0.06 * sum(bits.bit_count() for bits in wanted.values())
