import numpy as np
import pytest
from mcap.reader import make_reader

from covey.agents.agent import Agent
from covey.agents.events import Received
from covey.experiments.runners.crashes import RunBroke
from covey.runtime.life import RecordedLife
from tests.support import replay, sim

TROUBLE = {
    "network": {"loss": 0.3, "burst": 3, "latency": 0.1, "jitter": 0.05, "duplicate": 0.1, "corrupt": 0.05},
    "faults": [
        {"at": 2, "for": 4, "partition": [["r1", "a1"]]},
        {"at": 5, "for": 2, "kill": "r2"},
        {"at": 8, "for": 4, "pause": "r3"},
        {"at": 9, "for": 5, "range_outliers": "r1"},
        {"at": 10, "clock_reset": "a2"},
    ],
}


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    return sim(tmp_path_factory.mktemp("troubled"), record=True, **TROUBLE)


def lives(result):
    return {path.stem: RecordedLife(path) for path in (result.folder / "recording").iterdir()}


def senders(result, life, start, end):
    recorded = lives(result)[life]
    events = (event for _, step in recorded.steps() for event in step if isinstance(event, Received))
    return {event.link for event in events if start < event.t - recorded.birth.clock_offset < end}


def test_one_seed_gives_the_same_bytes_and_another_does_not(troubled, tmp_path):
    again = sim(tmp_path / "again", record=True, **TROUBLE)
    assert again.files("poses") == troubled.files("poses") and again.files("recording") == troubled.files("recording")
    assert sim(tmp_path / "other", seed=2, **TROUBLE).files("poses") != troubled.files("poses")


def test_faults_do_what_they_say(troubled):
    assert senders(troubled, "r1.1", 2.5, 6) == {"a1"} and "r2" in senders(troubled, "r1.1", 8, 20)
    assert not [t for t in troubled.poses("r2")[:, 0] if 5 <= t <= 7] + [
        t for t in troubled.poses("r3")[:, 0] if 8 <= t < 12
    ]
    assert troubled.errors("r2", since=15).max() < 1 and troubled.errors("r3", since=14).max() < 1
    assert troubled.metrics["restarts"] == 1 and troubled.metrics["messages_refused"] > 0
    assert troubled.counters("r1")["clock_jumps"] == 1 and troubled.counters("r1")["messages_duplicate"] > 0


def test_each_life_has_its_own_clock_and_a_restart_is_told_nothing(troubled):
    births = {name: life.birth for name, life in lives(troubled).items()}
    assert len({birth.clock_offset for birth in births.values()}) == len({birth.life for birth in births.values()}) == 8
    assert births["r2.1"].node.start is not None and births["r2.2"].node.start is None


def test_recordings_open_in_the_stock_reader(troubled):
    with (troubled.folder / "recording" / "r1.1.mcap").open("rb") as file:
        assert len(list(make_reader(file).iter_messages())) == 100


def test_truth_has_no_path_into_a_node(troubled, tmp_path):
    """The poses follow from the recordings alone, and none of the true coordinates stands in those."""
    true = np.concatenate([troubled.truth(name)[:, 1:4].ravel() for name in ("r1", "r2", "r3")])
    for life in lives(troubled).values():
        events = [event for _, step in life.steps() for event in step if not isinstance(event, Received)]
        numbers = [value for event in events for field in event if isinstance(field, list) for value in field]
        numbers += life.birth.node.start.position if life.birth.node.start else []
        assert not np.isin(
            np.round([value for value in numbers if isinstance(value, float)], 6), true[abs(true) > 1.1]
        ).any()

    (tmp_path / "blind").mkdir()
    for part in ("recording", "scenario.yaml"):
        (tmp_path / "blind" / part).symlink_to(troubled.folder / part)
    assert replay(tmp_path / "blind", tmp_path / "out").files("poses") == troubled.files("poses")


def test_every_filter_meets_the_same_paths(troubled, tmp_path):
    assert sim(tmp_path, filter={"method": "published"}, **TROUBLE).files("truth") == troubled.files("truth")


def test_a_replay_with_other_settings_talks_afresh(troubled, tmp_path):
    afresh = replay(
        troubled.folder, tmp_path, "network.loss=0", "network.corrupt=0", "filter.particles=500", record=True
    )
    assert afresh.metrics["messages_lost"] < 0.15 < troubled.metrics["messages_lost"]
    assert afresh.metrics["restarts"] == 1 and afresh.errors("r1", since=10).max() < 1
    assert lives(afresh)["r1.1"].birth.node.filter.particles == 500


def test_network_reach_and_directed_faults(tmp_path):
    each = {"r1": {"start": [0, 0, 5]}, "r2": {"start": [3, 0, 5]}, "r3": {"start": [9, 0, 5]}}
    faults = [{"at": 2, "network": {"loss": 1}, "from": "r1", "to": "r2"}]
    result = sim(
        tmp_path,
        record=True,
        duration=4,
        agents={"behaviour": "stand", "each": each},
        network={"reach": 7},
        faults=faults,
    )
    assert senders(result, "r1.1", 0, 2) == senders(result, "r1.1", 2, 4) == {"r2"}
    assert (senders(result, "r2.1", 0, 2), senders(result, "r2.1", 2.1, 4)) == ({"r1", "r3"}, {"r3"})


def test_stale_messages_are_placed_at_their_own_time(tmp_path):
    swarm = {"duration": 40, "score": {"from": 15}, "noise": {"range": 0.05}, "agents": {"count": 5}}
    late, prompt = sim(tmp_path / "late", network={"latency": 0.5}, **swarm), sim(tmp_path / "prompt", **swarm)
    assert late.metrics["position_rmse"] < 1.4 * prompt.metrics["position_rmse"] and late.metrics["inside_95"] > 0.85


@pytest.mark.parametrize("motion", ["free", "planar"])
@pytest.mark.parametrize("known", [{"position": 1}, None])
def test_waypoints_are_reached(tmp_path, motion, known):
    z = 5 if motion == "free" else 1
    each = {"r1": {"start": [0, 0, 1], "waypoints": [[8, 0, z], [8, 8, 1], [-4, 3, z]]}}
    truth = sim(tmp_path, motion=motion, duration=60, agents={"each": each, "start_known_to": known}).truth("r1")[
        :, 1:4
    ]
    assert all(np.linalg.norm(truth - point, axis=1).min() < 0.7 for point in each["r1"]["waypoints"])
    assert np.array_equal(truth[-1], truth[-20])


def test_waypoints_steer_by_the_estimate_and_not_by_the_truth(tmp_path):
    agents = {"start_known_to": {"position": 4}, "each": {"r1": {"start": [0, 0, 5], "waypoints": [[9, 9, 5]]}}}
    result = sim(tmp_path, duration=40, agents=agents, filter={"method": "dead_reckoning"}, safety={"max_sigma": 20})
    assert np.linalg.norm(result.poses("r1")[-1, 1:4] - [9, 9, 5]) < 0.3
    assert np.linalg.norm(result.truth("r1")[-1, 1:4] - [9, 9, 5]) > 1.5


def test_until_their_motion_ties_them_agents_keep_their_own_frames(tmp_path):
    result = sim(tmp_path, duration=2, anchors={}, agents={"start_known_to": None})
    assert "position_rmse" not in result.metrics and result.metrics["frames"] == 3


def test_a_crash_names_the_node_and_the_cause(tmp_path, monkeypatch):
    monkeypatch.setattr(Agent, "_step", lambda *_: 1 / 0)
    with pytest.raises(RunBroke, match="r1 crashed: ZeroDivisionError"):
        sim(tmp_path)
