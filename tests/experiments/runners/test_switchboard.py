import numpy as np
import pytest

from covey.experiments.runners.emulation.switchboard import Switchboard
from covey.scenarios.faults.schema import Fault, Network
from covey.scenarios.faults.timetable import Timetable
from covey.scenarios.schema import Scenario
from covey.simulator.world import World

NOTICE, PERIOD = 0.7, 0.2


def told(faults, stated_speed):
    """At each step, what every node has last been told."""
    agents = {"count": 70, "area": [[0, 0, 0], [85, 85, 0]], "speed": 2, "confined": True}
    scenario = Scenario.model_validate(
        {"motion": "planar", "agents": agents, "network": {"reach": 18}, "faults": faults, "radio": {"reach": 0}}
        | {"rates": {"gyro": 1, "cmd_vel": 1, "range": 0.1}}
    )
    world = World(scenario)
    board = Switchboard(Timetable(scenario.network, scenario.faults), world.places(), stated_speed, NOTICE)
    for name in world.names:
        board.set_address(name, f"at {name}")
    steps = [dict(board.news(world.names))]
    for step in range(1, 50):
        world.advance(step * PERIOD)
        board.move(world.t, world.places())
        steps.append(steps[-1] | dict(board.news(world.names)))
    return steps


JUMPS = [
    {"at": 2, "carry": ["r1", "r2"], "by": [30, 0, 0]},
    {"at": 2.1, "carry": "r2", "by": [0, 25, 0]},
    {"at": 4.3, "for": 1, "network": {"reach": 60}, "from": "r3"},
    {"at": 5, "for": 2, "network": {"reach": 2}},
]


@pytest.mark.parametrize(("faults", "stated_speed"), [([], 2), (JUMPS, 2), ([], 0)])
def test_a_node_subscribes_well_before_a_peer_is_in_reach_and_to_few_others(faults, stated_speed):
    steps = told(faults, stated_speed)[0 if stated_speed else 1 :]  # a speed that is not stated must first be seen
    for earlier, later in zip(steps, steps[2:], strict=False):
        assert all(peers.in_reach <= earlier[name].addresses.keys() for name, peers in later.items())
    subscribed, heard = (np.mean([len(peers[part]) for peers in steps[-1].values()]) for part in (0, 1))
    assert 5 < heard < subscribed < 1.6 * heard and steps[0] != steps[-1]


def test_with_no_reach_all_subscribe_to_all_and_hear_only_of_changes():
    names = ["a", "b", "c"]
    board = Switchboard(Timetable(Network(), [Fault(kill="c")]), dict.fromkeys(names, (0, 0, 0)), 1.0, NOTICE)
    for name in names:
        board.set_address(name, name.upper())
    assert dict(board.news(names))["a"] == ({"b": "B", "c": "C"}, None) and not list(board.news(names))
    board.set_address("c", None)
    assert dict(board.news("ab")) == {"a": ({"b": "B"}, None), "b": ({"a": "A"}, None)}
    board.set_address("c", "C")
    assert dict(board.news("c")) == {"c": ({"a": "A", "b": "B"}, None)}
