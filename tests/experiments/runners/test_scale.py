"""Large swarms: that the searches for neighbours miss nobody, and that the work follows those in reach."""

import math
import re

import numpy as np
import pytest

from covey.experiments.planning.of_scenario import plan_scenario
from covey.scenarios.faults.schema import Fault, Network
from covey.scenarios.faults.timetable import Timetable
from covey.scenarios.loading.scenario import load_scenario
from covey.scenarios.schema import Scenario
from covey.sensors.samples import Ranges, View
from covey.simulator.things import true_landmarks
from covey.simulator.world import World
from tests.support import ROOT, merged, sim

FIELD = {
    "duration": 3,
    "motion": "planar",
    "anchors": {f"a{3 * i + j + 1}": [15 + 30 * i, 15 + 30 * j, 3] for i in range(3) for j in range(3)},
    "agents": {"count": 80, "area": [[0, 0, 0], [90, 90, 0]]},
    "radio": {"reach": 18},
    "rates": {"gyro": 10, "cmd_vel": 10},
    "filter": {"particles": 200},
}


def field(**changes):
    return Scenario.model_validate(merged(FIELD, changes))


@pytest.mark.parametrize("count", [20, 150])
@pytest.mark.parametrize("t", [0, 1, 2, 3, 4])
def test_who_is_in_reach_is_what_trying_every_link_gives(count, t):
    points = np.random.default_rng(count).integers(0, 30, (count, 3)).tolist()  # many lie exactly at the edge
    places = {f"r{number}": point for number, point in enumerate([*points, points[0]])}
    faults = [
        {"at": 1, "network": {"reach": 3}, "from": ["r1", "r2"]},
        {"at": 2, "network": {"reach": 20}, "from": ["r2", "r3"], "to": ["r4", "r5", "r6"]},
        {"at": 3, "network": {"loss": 0.5}},
        {"at": 4, "network": {"reach": None}, "to": "r7"},
    ]
    timetable = Timetable(Network(reach=9), [Fault.model_validate(fault) for fault in faults])

    def reaches(sender, receiver):
        reach = timetable.conditions(t, sender, receiver).reach
        return sender != receiver and math.dist(places[sender], places[receiver]) <= (reach or math.inf)

    assert timetable.in_reach(t, places) == {one: [other for other in places if reaches(other, one)] for one in places}


def test_a_large_swarm_ranges_to_and_sees_exactly_what_is_in_reach():
    scenario = field(noise={"range": 0, "sighting": 0}, landmarks={"count": 100, "sight": 9}, rates={"sighting": 5})
    world = World(scenario)
    samples, landmarks = world.advance(0.2), true_landmarks(scenario)
    places = world.places()
    for name, own in samples.items():
        ranges, view = (next(sample for sample in own if isinstance(sample, kind)) for kind in (Ranges, View))
        apart = {peer: math.dist(places[name], place) for peer, place in places.items() if peer != name}
        assert dict(zip(ranges.peers, ranges.ranges, strict=True)) == pytest.approx(
            {peer: distance for peer, distance in apart.items() if distance <= 18}
        )
        assert view.landmarks.keys() == {one for one, at in landmarks.items() if math.dist(places[name], at) <= 9}


def test_blocked_paths_last_while_other_links_come_and_go():
    world, detours = World(field(noise={"range": 0}, errors={"blocked": 0.3, "blocked_bias": 2})), []
    for step in range(1, 51):
        samples, places = world.advance(step / 5), world.places()
        detours.append(
            {
                (name, peer): distance - math.dist(places[name], places[peer])
                for name, own in samples.items()
                for sample in own
                if isinstance(sample, Ranges)
                for peer, distance in zip(sample.peers, sample.ranges, strict=True)
            }
        )
    blocked = [{link: length for link, length in step.items() if length > 1e-6} for step in detours]
    assert sum(map(len, blocked)) / sum(map(len, detours)) == pytest.approx(0.3, abs=0.03)
    assert np.mean([length for step in blocked for length in step.values()]) == pytest.approx(2, rel=0.15)
    kept = [
        abs(after[link] - length) < 1e-6
        for before, after in zip(blocked, detours[1:], strict=False)
        for link, length in before.items()
        if link in after
    ]
    assert np.mean(kept) == pytest.approx(1 - 0.2 / 5, abs=0.015)


def offered_per_step(result):
    agents = [node for node in result.report["nodes"].values() if node["role"] == "agent"]
    return sum(node["counters"].get("messages_offered", 0) for node in agents) / sum(node["steps"] for node in agents)


def test_messages_go_to_those_in_reach_alone_and_a_large_swarm_is_repeatable(tmp_path):
    one, again = (sim(tmp_path / name, **FIELD, network={"reach": 18, "loss": 0.1}) for name in ("one", "again"))
    assert 6 < offered_per_step(one) < 12 and one.metrics["messages_lost"] == pytest.approx(0.1, abs=0.02)
    assert one.files("poses") == again.files("poses")


def test_on_a_bus_with_no_reach_what_nobody_could_use_is_not_delivered(tmp_path, monkeypatch):
    spared = sim(tmp_path / "spared", **FIELD)
    monkeypatch.setattr("covey.experiments.planning.plan.FEW", 1000)
    full = sim(tmp_path / "full", **FIELD)
    assert offered_per_step(spared) < 14 and offered_per_step(full) > 79
    assert all(spared.poses(f"r{n}") == pytest.approx(full.poses(f"r{n}"), abs=1e-3) for n in range(1, 81))


@pytest.mark.parametrize("changes", [{"landmarks": {}}, {"agents": {"each": {"r1": {"waypoints": [[1, 1, 0]]}}}}])
def test_nodes_that_may_want_far_peers_hear_them_all(changes):
    assert plan_scenario(field()).timetable().limits_reach
    assert not plan_scenario(field(**changes)).timetable().limits_reach


def test_the_example_of_the_page_locates_a_hundred_agents(tmp_path):
    (tmp_path / "large.yaml").write_text(
        re.search("```yaml\n(.*?)```", (ROOT / "docs/scale.md").read_text(), re.DOTALL)[1]
    )
    result = sim(tmp_path / "out", **load_scenario(str(tmp_path / "large.yaml")).model_dump(exclude_unset=True))
    assert len(result.report["nodes"]) == 105 and offered_per_step(result) < 12 and result.metrics["position_rmse"] < 1
