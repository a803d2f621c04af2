import numpy as np
import pytest

from covey.experiments.evaluation.scoring.separation import separation_metrics
from tests.support import sim

TIMES = np.arange(4.0)
STILL = np.array([[0, 0, 0], [3, 0, 0]], float)
PASSING = np.array([[0, -3, 0.1], [1, -1, 0.1], [2, 1, 0.1], [3, 3, 0.1]])


def test_a_touch_between_two_steps_counts_once_for_each_robot():
    assert separation_metrics([STILL, PASSING], TIMES, 0.3, []) == {"collisions": 2, "least_gap": pytest.approx(-0.2)}


def test_a_robot_that_is_carried_past_another_does_not_touch_it():
    metrics = separation_metrics([STILL, PASSING], TIMES, 0.3, [1.0])
    assert metrics == {"collisions": 0, "least_gap": pytest.approx(0.705, abs=1e-3)}


def test_a_large_swarm_is_scored_as_every_pair_would_be():
    places = np.random.default_rng(1).uniform(0, 30, (200, 2))
    gaps = np.linalg.norm(places[:, None] - places, axis=2)[np.triu_indices(200, 1)] - 0.3
    tracks = [np.array([[0, 3 * x, 3 * y], [1, x, y], [3, x, y]]) for x, y in places]
    metrics = separation_metrics(tracks, TIMES, 0.3, [])
    assert metrics == {"collisions": 2 * (gaps < 0).sum(), "least_gap": pytest.approx(gaps.min())} and gaps.min() < 0


def test_a_run_with_no_mission_is_scored_too(tmp_path):
    each = {"r1": {"start": [-3, 0, 0], "waypoints": [[3, 0, 0]]}, "r2": {"start": [0, 0, 0], "behaviour": "stand"}}
    agents = {"count": 2, "each": each, "confined": False}
    each["r1"]["heading"], agents["start_known_to"] = 0, {"position": 0.01, "attitude": 0.01}
    metrics = sim(tmp_path, motion="planar", noise={"range": 0.03, "velocity": 0.01}, agents=agents).metrics
    assert metrics["collisions"] == 2 and metrics["least_gap"] < 0


def test_a_behaviours_own_metrics_can_be_expected(tmp_path):
    (tmp_path / "own.py").write_text(
        "class Own:\n"
        "    def step(self, robot): self.number = int(robot.name[1])\n"
        "    def metrics(self): return {'number': self.number}\n"
    )
    expect = {
        "behaviour.number": "== 2",
        "behaviour.number.max": "== 3",
        "behaviour.number.min": "> 1",
        "behaviour.other": "> 0",
    }
    result = sim(tmp_path / "out", duration=1, agents={"behaviour": f"{tmp_path}/own.py:Own"}, expect=expect)
    assert [one["passed"] for one in result.report["expectations"]] == [True, True, False, False]
