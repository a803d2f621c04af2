from collections import Counter

import pytest

from covey.bus.link_model import Inbox
from covey.scenarios.faults.schema import Network
from tests.bus.datagrams.air import Air

HEADERS = 42  # of Ethernet, IP and UDP


def heard(neighbours, datagrams, seconds=40, **keys):
    """Each neighbour sends 250 bytes five times a second. Returns the inbox, and how many of each one's arrive."""
    network = Network(**keys)
    inbox = Inbox("s", lambda now, sender: network, datagrams)
    for step in range(5 * seconds):
        for sender in range(neighbours):
            inbox.offer(step / 5, str(sender), bytes(250))
    return inbox, Counter(sender for _, sender, _ in inbox.arrived(seconds + 2))


def test_the_bytes_on_the_air_are_those_that_the_lane_sends():
    air = Air()
    hosts = [air.join(f"r{number}", broadcasts_messages=True) for number in range(6)]
    air.run(5)
    air.captured.clear()
    for _ in range(50):
        hosts[0].publish(bytes(250))
        air.run(0.2)
    sent = sum(len(datagram) + HEADERS for host, datagram in air.captured if host is hosts[0]) / 10
    assert heard(5, "always")[0].counters["bytes_on_air"] / 40 == pytest.approx(sent, rel=0.02)


def test_copies_grow_with_the_neighbours_and_broadcasts_hardly_do():
    def growth(datagrams):
        few, many = (heard(count, datagrams)[0].counters["bytes_on_air"] for count in (5, 20))
        return many / few

    assert growth("never") == pytest.approx(4) and growth("always") < 1.1


def test_a_full_channel_loses_from_all_senders_alike_where_broadcasts_would_fit():
    inbox, arrived = heard(20, "never", channel=6e6)
    load = 20 * 21 * 5 * (2 * 150e-6 + 8 * (250 + 35 + 2 * 66) / 6e6)
    assert load > 1.5 and inbox.counters["messages_lost"] / 4000 == pytest.approx(1 - 1 / load, abs=0.04)
    assert min(arrived.values()) > 0.6 * max(arrived.values())
    assert not heard(20, "always", channel=6e6)[0].counters["messages_lost"]
