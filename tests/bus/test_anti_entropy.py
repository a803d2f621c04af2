import random

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covey.bus import anti_entropy, records_message, version_ranges
from covey.bus.envelope import Refused
from covey.bus.records_message import Delta, Digest, Inventory, RecordsMessage
from covey.scenarios.faults.schema import Network
from tests.bus.replicas import BAD, Member, Swarm

numbers = st.sets(st.integers(1, 30))


def as_ranges(values):
    return tuple(edge for edge in range(31) if (edge in values) != (edge + 1 in values))


@given(numbers, numbers)
def test_version_ranges_behave_as_sets(a, b):
    assert version_ranges.union(as_ranges(a), as_ranges(b)) == as_ranges(a | b)
    assert version_ranges.minus(as_ranges(a), as_ranges(b)) == as_ranges(a - b)
    assert {number for number in range(33) if version_ranges.holds(as_ranges(a), number)} == a


names, counts = st.text(min_size=1, max_size=8), st.integers(0, 2**40)
records = st.tuples(st.integers(1, 9), st.binary(min_size=1, max_size=64), counts, st.binary(max_size=99))
deltas = st.builds(
    lambda n, life, at, rs: Delta(n, life, at, at + 9, tuple(rs)), names, counts, counts, st.lists(records)
)
digests = st.builds(Digest, names, counts, numbers.map(as_ranges), st.none() | counts, st.none() | names)


parts = deltas, digests, names, st.tuples(names, counts), st.builds(Inventory, names, names, counts, counts)


@given(st.builds(RecordsMessage, *(st.lists(part, max_size=3).map(tuple) for part in parts)))
def test_a_message_survives_the_wire(message):
    assert records_message.unpack(records_message.pack(message)) == message


leaves = st.none() | st.integers(-1, 3) | st.sampled_from(["1", b"k", 0.5, True])


@given(st.binary(max_size=30) | st.recursive(leaves, lambda part: st.lists(part, max_size=5)).map(msgpack.packb))
def test_any_payload_is_taken_or_refused(payload):
    member = Swarm(1, Network()).members["0"]
    try:
        member.replica.take(0.0, 0.0, "1", records_message.unpack(payload))
    except Refused as refusal:
        assert refusal.args == ("messages_malformed",)
    assert all(records_message.unpack(records_message.pack(message)) for message in member.replica.step(0.2, {}))


@pytest.mark.parametrize("hops", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_all_end_with_the_newest_of_everything(seed, hops):
    swarm, draws, expected = Swarm(6, BAD, seed, hops), random.Random(seed), {}
    for second in range(30):
        swarm.apart = {"0", "1"} if 5 <= second < 25 else set()
        if second == 15:
            swarm.restart("3")
        for name, member in swarm.members.items():
            key, body = bytes([draws.randrange(8)]), draws.randbytes(60)
            swarm.write(name, key, body)
            if name != "3" or member.life > 1:
                expected[(name, member.life), key] = body
        swarm.run(1)
    assert swarm.settle() < 10
    assert expected.items() <= swarm.contents()[0].items()
    assert any(origin == ("3", 1) for origin, _ in swarm.members["3"].held), "it has its past life back"
    assert swarm.members["3"].replica.generation >= 5


def test_a_record_keeps_its_age_over_many_hops():
    swarm = Swarm(6, BAD, hops=True)
    swarm.apart = {"5"}
    swarm.run(2)
    swarm.write("0", b"k", b"body")
    swarm.run(20)
    swarm.apart = set()
    swarm.settle()
    assert swarm.members["5"].held[("0", 1), b"k"].written == pytest.approx(2, abs=0.5)


def test_on_a_clean_network_a_record_is_sent_once():
    swarm = Swarm(8, Network(latency=0.02))
    swarm.run(1)
    for key in range(50):
        swarm.write("0", bytes([key]), bytes(500))
        swarm.run(0.2)
    assert swarm.settle() < 1
    assert sum(member.sent for member in swarm.members.values()) < 1.15 * 50 * 500


def test_a_record_outlives_the_loss_of_its_successor():
    swarm = Swarm(2, Network())
    told_replaced, holder = Delta("dead", 1, 0, 2, ((2, b"b", 0, b"2"),)), Delta("dead", 1, 0, 2, ((1, b"a", 0, b"1"),))
    for name, run in (("0", told_replaced), ("1", holder), ("1", told_replaced)):
        swarm.members[name].replica.take(0.0, 0.0, "dead", RecordsMessage((run,)))
    swarm.settle()
    assert len(swarm.contents()[0]) == 2


@pytest.mark.parametrize("bandwidth", [20e3, 64e3, 250e3])
def test_bulk_repair_leaves_room_for_navigation(bandwidth):
    swarm = Swarm(2, Network(bandwidth=bandwidth))
    spare = bandwidth / 8 - 5 * 280
    swarm.run(2)
    for key in range(round(30 * spare / 300)):
        swarm.write("0", str(key).encode(), bytes(300))
    seconds = swarm.settle(most=100)
    sent, arrived = np.array(swarm.members["1"].heartbeats).T
    assert len(sent) > 0.95 * 5 * swarm.t and np.diff(sent).max() < 1.1
    assert np.median(arrived - sent) < 0.4 and seconds < 75


def test_what_passes_a_limit_is_counted_and_not_held(monkeypatch):
    monkeypatch.setattr(anti_entropy, "MAX_RECORDS", 2)
    monkeypatch.setattr(anti_entropy, "MAX_ORIGINS", 1)
    member = Member(Swarm(0, Network()), "0", 1)
    three = tuple((step, bytes([step]), 0, b"") for step in (1, 2, 3))
    member.replica.take(0.0, 0.0, "1", RecordsMessage((Delta("1", 1, 0, 3, three),)))
    with pytest.raises(Refused, match="records_over_limit"):
        member.replica.take(0.0, 0.0, "1", RecordsMessage((Delta("2", 1, 0, 3, three),)))
    member.replica.write(0.0, b"k", bytes(records_message.MAX_BODY_BYTES + 1))
    assert len(member.held) == 2 and member.counters == {"records_over_limit": 2}
