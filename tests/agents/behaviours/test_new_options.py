"""What `covey send` does to the behaviours that come with covey."""

import json
import math

import pytest

from covey.agents.behaviours.new_options import new_options
from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.events import Ordered
from covey.runtime.life import Life
from tests.agents.behaviours.partial_swarm_slam.test_missions import ISLAND, mission
from tests.support import sim

MISSION = Orders(goal=(5, 5)).model_dump(mode="json") | {"start": [0, 0]}


@pytest.mark.parametrize(
    ("behaviour", "changes", "said"),
    [
        ("navigate", {"goal": [2000, 0]}, "within 350 m"),
        ("navigate", {"goal_radius": -1}, "goal_radius"),
        ("navigate", {"gaol": [1, 1]}, "no option 'gaol'"),
        ("waypoints", {"waypoints": []}, "waypoints"),
        ("waypoints", {"goal": "home"}, "waypoints"),
        (None, {"goal": [1, 1]}, "no behaviour"),
    ],
)
def test_what_a_robot_cannot_take_is_refused(behaviour, changes, said):
    with pytest.raises(ValueError, match=said):
        new_options(behaviour, MISSION, changes, (0, 0, 0))


def operate(monkeypatch, orders):
    """Hand each agent `orders(name, t)`, which is whether it is held and any changes, as its runtime would."""
    take = Life.take

    def with_orders(life, now, events):
        settings = life.birth.node
        if settings.behaviour:
            held, changes = orders(settings.name, now - life.birth.clock_offset)
            options = changes and json.dumps(new_options(settings.behaviour, settings.options, changes, (0, 0, 0)))
            events = [Ordered(now, held, options or ""), *events]
        return take(life, now, events)

    monkeypatch.setattr(Life, "take", with_orders)


def test_waypoints_turns_to_a_new_goal(tmp_path, monkeypatch):
    operate(monkeypatch, lambda _, t: (False, t > 15 and {"goal": [-3, 2]}))
    agents = {"count": 1, "each": {"r1": {"start": [0, 0, 0], "heading": 0, "waypoints": [[2, 0, 0], [9, 0, 0]]}}}
    truth = sim(tmp_path, duration=45, motion="planar", agents=agents).truth("r1")
    assert truth[:, 1].max() > 3 and math.dist(truth[-1, 1:3], (-3, 2)) < 0.7


def test_a_team_stands_while_it_is_held_and_then_goes_to_a_new_goal(tmp_path, monkeypatch):
    operate(monkeypatch, lambda name, t: (25 < t < 45, t > 30 + 2 * int(name[1:]) and {"goal": [2, 10]}))
    # The simulator knows only the first goal, and would end the run for a robot that had touched that one.
    monkeypatch.setattr("covey.experiments.evaluation.results.Results.mission_is_over", lambda _: False)
    result = sim(tmp_path / "out", **mission(tmp_path, ISLAND, 3) | {"duration": 130})
    for name in ("r1", "r2", "r3"):
        truth = result.truth(name)
        held = truth[(truth[:, 0] > 26) & (truth[:, 0] < 45), 1:3]
        assert math.dist(held[0], held[-1]) < 0.1 and math.dist(held[0], (2, 10)) > 4
        assert result.report["nodes"][name]["behaviour"]["finding"] == "arrived"
        assert math.dist(truth[-1, 1:3], (2, 10)) < 3
    assert result.metrics["collisions"] == 0
