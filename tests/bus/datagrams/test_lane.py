import random

import pytest

from covey.bus.datagrams import lane, session
from covey.bus.datagrams.open_trust import open_trust
from covey.bus.datagrams.session import MAX_DATAGRAM, OwnSession
from covey.bus.envelope import MAX_BYTES
from covey.bus.identity import FleetKey, Identity, Role, Signer, Trust, Verifier
from tests.bus.datagrams.air import Air


def joined(names="ab", loss=0.0, **options):
    air = Air(loss)
    hosts = [air.join(name, **options) for name in names]
    air.run(4)
    return air, *hosts


def state(host):
    links = [(link.address, link.heard, link.theirs, link.session.id) for link in host.lane.links.values()]
    return links, list(host.heard)


def test_messages_of_any_size_arrive_whole_and_unreadable_in_datagrams_that_fit():
    air, a, b = joined()
    messages = [
        b"a secret " * 9,
        b"x",
        *(random.Random(size).randbytes(size) for size in (1098, 1099, 5000, MAX_BYTES)),
    ]
    assert len(a.publish(*messages[:2])) == 1
    a.publish(*messages[2:])
    random.Random(1).shuffle(air.flying)
    air.settle()
    assert sorted(b.heard) == sorted(("a", message) for message in messages)
    assert max(len(datagram) for _, datagram in air.captured) == MAX_DATAGRAM
    assert not any(b"secret" in datagram for _, datagram in air.captured)


def test_a_large_message_is_lost_no_more_often_than_a_small_one():
    air, a, b = joined(loss=0.3)
    for number in range(150):
        a.publish(bytes([number]) * 8000)
        air.run(0.1)
    assert len(set(b.heard)) == len(b.heard) > 0.65 * 150


@pytest.mark.parametrize("seed", range(5))
def test_nodes_find_each_other_when_half_of_all_is_lost(seed):
    air = Air(0.5, seed)
    hosts = [air.join(name) for name in "abcd"]
    air.run(4)
    assert all(len(host.peers()) == 3 for host in hosts)
    assert not any(host.lane.counters["datagrams_forged"] for host in hosts)


def test_one_broadcast_serves_those_who_hear_it_and_unicast_the_rest():
    air, a, b, c, d = joined("abcd", broadcasts_messages=True)
    assert len(a.publish(b"1")) == 1
    air.settle()
    air.passes = lambda sender, receiver, is_broadcast: not (is_broadcast and receiver is d)
    air.run(3)
    assert len(a.publish(b"2")) == 2
    air.settle()
    assert b.heard == c.heard == d.heard == [("a", b"1"), ("a", b"2")]


def test_with_no_broadcasts_one_call_is_enough_and_only_those_who_want_messages_get_them():
    air = Air()
    air.passes = lambda sender, receiver, is_broadcast: not is_broadcast
    a, b = air.join("a"), air.join("b", wants=lambda _: False)
    a.lane.call(b.address)
    air.run(20)
    assert not a.publish(b"unwanted") and b.publish(b"wanted")
    air.settle()
    assert (a.heard, b.heard) == ([("b", b"wanted")], [])


def test_a_changed_address_is_followed_and_one_that_has_gone_costs_nothing():
    air, a, b = joined()
    b.address = ("10.0.0.77", 7300)
    air.run(1.1)
    a.publish(b"moved")
    air.settle()
    assert b.heard == [("a", b"moved")]
    air.passes = lambda *_: False
    air.run(lane.FORGET_AFTER + 1)
    a.sent.clear()
    air.run(5)
    assert not a.publish(b"alone") and a.sent == {"broadcast": 5}
    air.passes = lambda *_: True
    air.run(1.1)
    assert (a.peers(), b.peers()) == (["b"], ["a"])


def test_a_datagram_with_any_byte_altered_changes_nothing_and_is_counted():
    air, a, b = joined()
    (sealed,) = a.publish(b"hello")
    a.lane.call(b.address)
    beacon, before = air.flying[-1][1], state(b)
    air.flying.clear()
    for datagram in (sealed, beacon):
        for at in range(len(datagram)):
            altered = datagram[:at] + bytes([datagram[at] ^ 1]) + datagram[at + 1 :]
            assert b.take(altered, ("10.0.1.1", at)).total() == b.take(datagram[:at], ("10.0.1.1", at)).total() == 1
    assert state(b) == before and not air.flying
    assert b.take(sealed, a.address) == {"datagrams_taken": 1}


@pytest.mark.parametrize("restarted", ["", "a", "b", "ab"])
def test_all_that_was_ever_sent_changes_nothing_when_it_is_replayed(restarted):
    air, a, b = joined(broadcasts_messages=True)
    a.publish(b"stop")
    air.settle()
    past = [datagram for sender, datagram in air.captured if sender is a]
    a, b = (air.join(host.name) if host.name in restarted else host for host in (a, b))
    air.run(2)
    before, counted = state(b), b.lane.counters.copy()
    for datagram in past * 2:
        b.take(datagram)
    air.settle()
    assert state(b) == before
    air.run(lane.ASK_FOR + 0.2)
    assert b.heard == before[1] and (b.lane.counters - counted).keys() - {"datagrams_taken"}
    a.publish(b"new")
    air.settle()
    assert b.heard[-1] == ("a", b"new")


def test_a_receiver_that_has_just_started_takes_no_replay_of_a_whole_exchange():
    air, a, _ = joined()
    a.publish(b"stop")
    air.settle()
    b = air.join("b")
    for sender, datagram in air.captured * 2:
        b.take(datagram, sender.address)
    assert not b.heard and not b.peers() and b.lane.counters["datagrams_replayed"]


def test_a_datagram_for_one_peer_is_of_no_use_to_another():
    _, a, b, c = joined("abc")
    datagrams = a.publish(b"hello")
    for host in (b, c):
        assert sum(host.take(datagram)["datagrams_taken"] for datagram in datagrams) == 1


def test_a_peer_who_has_the_session_key_cannot_speak_for_its_sender():
    _, a, b, poser = joined("abc")
    stolen = poser.lane.link_of("a").session
    forger = OwnSession(poser.trust.identity, 7400)
    forger.id, forger._key, forger.counter = stolen.id, stolen._key, 10**6
    assert b.take(forger.seal(b"\0\0", session.EVERYONE)) == b.take(forger.greet()) == {"datagrams_forged": 1}
    assert b.take(a.publish(b"hello")[0]) == {"datagrams_taken": 1}


def test_another_fleets_node_is_counted_and_told_nothing():
    air, a, _ = joined()
    stranger = air.join("r9", open_trust("another", "r9"))
    air.run(3)
    assert not stranger.peers() and a.peers() == ["b"] and a.lane.counters["datagrams_unlisted"]


def test_a_flood_of_greetings_costs_few_signature_checks_and_keeps_no_node_out(monkeypatch):
    air, a, _ = joined()
    greeting, checks = OwnSession(open_trust("another", "x").identity, 1).greet(), []
    monkeypatch.setattr(lane, "read_greeting", lambda *given: checks.append(1) or session.read_greeting(*given))
    for _ in range(2000):
        a.take(greeting)
    assert len(checks) == lane.GREETINGS_FROM_ONE
    air.join("c")
    air.run(0.1)
    assert a.peers() == ["b", "c"]
    checks.clear()
    for port in range(2000):
        a.take(greeting, ("10.0.0.99", port))
    assert len(checks) <= lane.GREETINGS_FROM_UNKNOWN


def test_a_revoked_node_is_neither_heard_nor_able_to_read():
    fleet_key, air = FleetKey(bytes(32)), Air()

    def join(name):
        secret, verifier = name.encode() * 32, Verifier(fleet_key.signing_key)
        identity = Identity(secret, verifier.learn(fleet_key.certify(name, Role.NODE, 1, Signer(secret))))
        return air.join(name, Trust(identity, verifier), broadcasts_messages=True)

    a, b, stolen = map(join, "abc")
    air.run(3)
    for host in (a, b):
        host.trust.verifier.revoke(fleet_key.revoke("c", 1))
        host.lane.renew()
    air.run(0.3)
    for _ in range(3):
        a.publish(b"after"), stolen.publish(b"lie")
        air.run(1)
    assert b.heard == [("a", b"after")] * 3 and not a.heard and not stolen.heard


def test_several_laptops_share_a_key_and_may_send_control_frames_but_no_messages():
    air, a, _ = joined()
    laptops, frames = [air.join("_observer", port=0) for _ in range(2)], []
    a.lane.on_control = frames.append
    air.run(1)
    a.publish(b"news")
    for laptop in laptops:
        laptop.publish(b"lie"), laptop.lane.send_control(b"stop")
    air.settle()
    assert [laptop.heard for laptop in laptops] == [[("a", b"news")]] * 2 and frames == [b"stop"] * 2 and not a.heard


def test_a_link_measures_its_loss():
    air, a, b = joined(loss=0.3)
    for _ in range(100):
        a.publish(b"1"), a.publish(b"2"), a.publish(b"3")
        air.run(0.1)
    meter = b.lane.link_of("a").unicast
    assert meter.missed / (meter.missed + meter.received) == pytest.approx(0.3, abs=0.07)
    assert a.lane.link_of("b").theirs.loss == pytest.approx(0.3, abs=0.2)


@pytest.mark.parametrize("fields", [(), (7, 0, 1, b"", b""), ("a", 0, 2, b"short", b""), ([], {})])
def test_keys_that_anyone_can_derive_admit_no_odd_certificate(fields):
    _, a, b = joined()
    packed = a.trust.verifier._key._signed("certificate", *fields)
    identity = Identity(a.trust.identity.secret, a.trust.identity.certificate._replace(packed=packed))
    assert b.take(OwnSession(identity, 7400).greet()).total() == 1 and b.trust.verifier.certificates.keys() == {*"ab"}


def test_many_restarts_of_a_peer_leave_one_link_and_the_same_traffic():
    air, a, _ = joined()
    sent = []
    for restarts in (10, 190):
        for _ in range(restarts):
            air.join("b").lane.call(a.address)
            air.run(0.1)
        air.run(5)
        a.sent.clear()
        air.run(10)
        sent.append(a.sent.total())
    assert a.peers() == ["b"] and sent[0] == sent[1] and not a.lane._questions
