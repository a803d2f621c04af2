"""`covey run` connects only those in reach, and loses nothing by it."""

from itertools import pairwise

import psutil

from covey.agents.events import Received
from covey.bus.envelope import unseal
from covey.experiments.runners.emulation.crowding import NICENESS
from covey.runtime.life import RecordedLife
from covey.scenarios.nearby import FEW
from tests.cli.test_run import launched, logged, under_way
from tests.support import ANCHORS, wait_until


def heard_by_r1(result, source):
    steps = RecordedLife(result.folder / "recording" / "r1.1.mcap").steps()
    return [unseal(one.data) for _, step in steps for one in step if isinstance(one, Received) and one.link == source]


def test_a_peer_is_connected_only_while_it_is_near_and_is_heard_all_that_time(tmp_path):
    each = {
        "r1": {"start": [0, 0, 5], "behaviour": "stand"},
        "r2": {"start": [3, 0, 5], "behaviour": "stand"},
        "r3": {"start": [0, 9, 5], "behaviour": "stand"},
    }
    faults = [{"at": 3, "carry": "r3", "by": [0, -6, 0]}, {"at": 7, "carry": "r3", "by": [0, 6, 0]}]
    changes = {"duration": 600, "agents": {"each": each}, "network": {"reach": 4}, "faults": faults}
    with launched(tmp_path, "--speed", "2", **changes) as (process, result):
        under_way(process, result)
        buses = {int(logged(result, name, "started")[0]["bus"].rpartition(":")[2]): name for name in ("r2", "r3", "a1")}
        r1 = psutil.Process(logged(result, "r1", "started")[0]["pid"])

        def connected():
            return {buses.get(one.raddr.port) for one in r1.net_connections("tcp") if one.raddr} - {None}

        wait_until(lambda: heard_by_r1(result, "r3"))
        wait_until(lambda: connected() == {"r2"})
        process.terminate()
        assert process.wait(60) == 130

    assert not heard_by_r1(result, "a1") and result.metrics["messages_lost"] == 0
    for name in ("r2", "r3"):
        assert all(after.sequence == before.sequence + 1 for before, after in pairwise(heard_by_r1(result, name)))


def test_in_a_large_swarm_nodes_hear_their_neighbours_alone_and_give_way_to_the_world(tmp_path):
    far = {f"far{number}": [100 * number, 500, 0] for number in range(FEW)}
    with launched(tmp_path, duration=600, anchors=ANCHORS | far, radio={"reach": 50}) as (process, result):
        under_way(process, result)
        r1, world = (psutil.Process(logged(result, name, "started")[0]["pid"]) for name in ("r1", "_world"))
        assert r1.nice() == min(world.nice() + NICENESS, 19) and len(r1.net_connections("tcp")) < 25
        wait_until(lambda: heard_by_r1(result, "r2") and heard_by_r1(result, "a1"))
        wait_until(lambda: any(entry["status"] == "tracking" for entry in logged(result, "r1", "status")))
        process.terminate()
        assert process.wait(60) == 130
    assert "messages_offered" not in result.counters("far7")
