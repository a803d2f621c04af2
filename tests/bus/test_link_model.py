import tracemalloc
from itertools import groupby

import numpy as np
import pytest

from covey.bus.link_model import MAX_QUEUE, Inbox
from covey.bus.peer_clock import PeerClock
from covey.scenarios.faults.schema import Network

COUNT = 20_000


def carried(seed="s", period=0.2, **keys):
    """(number, delay, damaged) of each message that arrives, in order of arrival."""
    network = Network(**keys)
    inbox = Inbox(seed, lambda now, sender: network)
    for number in range(COUNT):
        inbox.offer(number * period, "a", number.to_bytes(4) * 3)
    rows = []
    for arrival, _, data in inbox.arrived(np.inf):
        copies = sorted(int.from_bytes(data[at : at + 4]) for at in (0, 4, 8))
        rows.append((copies[1], arrival - copies[1] * period, copies[0] != copies[2]))
    return np.array(rows)


@pytest.mark.parametrize(("loss", "burst", "in_a_row"), [(0.3, 1, 1 / 0.7), (0.3, 6, 6), (0.9, 2, 10)])
def test_loss_and_burst(loss, burst, in_a_row):
    lost = ~np.isin(np.arange(COUNT), carried(loss=loss, burst=burst)[:, 0])
    assert lost.mean() == pytest.approx(loss, abs=0.02)
    assert np.mean([len(list(run)) for is_lost, run in groupby(lost) if is_lost]) == pytest.approx(in_a_row, rel=0.1)


def test_total_loss():
    assert not len(carried(loss=1, burst=3))


def test_latency_and_jitter_reorder():
    number, delay, _ = carried(period=0.01, latency=0.1, jitter=0.02).T
    assert (delay.mean(), delay.std()) == pytest.approx((0.1, 0.02), rel=0.03)
    assert (np.diff(number) < 0).any()


def test_duplicates_and_corruption():
    rows = carried(duplicate=0.1, corrupt=0.05)
    assert len(rows) / COUNT == pytest.approx(1.1, abs=0.01)
    assert rows[:, 2].mean() == pytest.approx(0.05, abs=0.01)


def test_bandwidth_queues_and_then_drops():
    rows = carried(period=0.01, bandwidth=2400)  # a quarter of what is offered
    assert len(rows) / COUNT == pytest.approx(0.25, abs=0.01)
    assert MAX_QUEUE < rows[:, 1].max() < MAX_QUEUE + 0.05


def test_the_seed_decides():
    assert np.array_equal(carried(loss=0.3), carried(loss=0.3))
    assert not np.array_equal(carried(loss=0.3)[:100], carried("other", loss=0.3)[:100])


def test_peer_clock_cancels_the_flight_once_echoed():
    offset, ours, theirs = 5000.0, PeerClock(), PeerClock()
    delays = 0.1 + np.random.default_rng(1).exponential(0.05, (600, 2))
    for step, (there, back) in enumerate(delays):
        t = step / 5
        ours.heard(t + there, t + offset)
        theirs.heard(t + offset + back, t)
    assert ours.heard(121.0, 120.0 + offset) == pytest.approx(120.1, abs=0.005)
    ours.echoed(theirs.lag)
    assert ours.heard(121.0, 120.0 + offset) == pytest.approx(120.0, abs=0.005)


def test_a_roaming_receiver_drops_idle_links_and_one_made_again_draws_afresh():
    network = Network(loss=0.5)
    inbox = Inbox("s", lambda now, sender: network)

    def survivors(now):
        for number in range(64):
            inbox.offer(now, "old", bytes([number]))
        return [data for _, sender, data in inbox.arrived(now) if sender == "old"]

    first = survivors(0.0)
    tracemalloc.start()
    for second in range(2000):
        inbox.offer(second, f"p{second}", b"")
        list(inbox.arrived(second))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 500_000 and survivors(2000.0) != first  # a link takes 3 kB
