import math

import numpy as np
import pytest

import covey
from tests.support import merged

ROVERS = {
    "motion": "planar",
    "duration": 16,
    "agents": {"count": 5, "area": [[0, 0, 0], [14, 14, 0]], "confined": True, "speed": 0.5},
    "noise": {"range": 0.1, "velocity": 0.02, "gyro": 0.005},
    "rates": {"cmd_vel": 25},
    "filter": {"particles": 300},
    "score": {"from": 12},
}
HALL = {"a1": [0, 0, 2], "a2": [14, 0, 2], "a3": [14, 14, 2], "a4": [0, 14, 2]}
WATCHER = """
import numpy as np
from covey import Behaviour

class Watcher(Behaviour):
    '''Probes, and keeps the place where it began and how it last saw the others.'''

    home, seen, changes = None, None, 0

    def step(self, robot):
        self.home = robot.position if self.home is None else self.home
        if robot.frame_change:
            self.home, self.changes = robot.frame_change.transform.apply(self.home), self.changes + 1
        self.seen, self.to_home = dict(robot.relative), robot.to_body(self.home)
        return robot.probe()

    def report(self):
        return {"seen": self.seen and {k: list(v) for k, v in self.seen.items()}, "changes": self.changes}

    def metrics(self):
        return {"from_home": float(np.linalg.norm(self.to_home))}
"""


def rovers(out=None, starts=None, **changes):
    return covey.simulate(merged(merged(ROVERS, {"agents": {"start_known_to": starts}}), changes), out=out, plots=False)


def frames_of(result, name):
    return list(dict.fromkeys(result.poses[name]["frame"]))


def test_robots_with_no_anchors_and_no_starts_find_one_frame_and_a_replay_repeats_it(tmp_path):
    result = rovers(tmp_path, network={"loss": 0.3})
    metrics = result.metrics
    assert metrics["frames"] == 1 and metrics["time_to_common_frame"] < 12 and metrics["tracking"] == 1
    assert metrics["shape_rmse"] < 0.1 and metrics["relative_rmse"] < 0.8 and metrics["bytes_per_second_most"] < 2500
    again = covey.replay(tmp_path)
    assert all((again.poses[name] == poses).all() for name, poses in result.poses.items())


def test_they_do_so_in_three_dimensions():
    flying = {"count": 6, "area": [[0, 0, 0], [14, 14, 8]], "speed": 1}
    metrics = rovers(motion="free", agents=flying).metrics
    assert metrics["frames"] == 1 and metrics["shape_rmse"] < 0.2 and metrics["relative_rmse"] < 1.5


def test_the_error_that_stated_starts_share_is_no_noise_between_the_robots():
    result = rovers(starts={"position": 1.0})
    assert frames_of(result, "r1") == ["world"] and result.metrics["shape_rmse"] < 0.06
    assert result.metrics["position_rmse"] < math.sqrt(2)  # which one start has


@pytest.mark.parametrize("heading", [0.0, None], ids=["in parallel", "in straight lines"])
def test_motion_that_leaves_a_turn_or_a_mirror_image_open_is_ambiguous_and_stops_nobody(heading):
    each = {f"r{number}": {"heading": heading, "waypoints": [[50, 0, 0]]} for number in (1, 2, 3)}
    result = rovers(duration=18, agents={"count": 3, "each": each})
    assert result.metrics["frames"] == 3 and "time_to_common_frame" not in result.metrics
    assert "position_rmse" not in result.metrics and any("found no frame to share" in note for note in result.notes)
    assert result.poses["r1"]["status"][-1] == "ambiguous" and result.poses["r1"]["x"][-1] > 6
    assert "drive curves" in result.diagnoses[0]["text"]


def test_the_probe_finds_the_neighbours_near_where_it_began_and_the_behaviour_is_told(tmp_path):
    (tmp_path / "watcher.py").write_text(WATCHER)
    result = rovers(agents={"behaviour": f"{tmp_path}/watcher.py:Watcher"})
    reports = {name: node["behaviour"] for name, node in result.report["nodes"].items()}
    assert result.metrics["frames"] == 1 and result.metrics["collisions"] == 0
    assert sum(report["changes"] > 0 for report in reports.values()) >= 4
    squares = []
    for name, report in reports.items():
        truth = result.truth[name]
        here, back = truth["x"] + 1j * truth["y"], np.exp(-2j * math.atan2(truth["qz"][-1], truth["qw"][-1]))
        assert abs(here - here[0]).max() < 1.8
        assert report["metrics"]["from_home"] == pytest.approx(abs(here[-1] - here[0]), abs=0.5)
        for peer, (place, covariance) in report["seen"].items():
            true = (result.truth[peer]["x"][-1] + 1j * result.truth[peer]["y"][-1] - here[-1]) * back
            error = np.subtract(place[:2], (true.real, true.imag))
            squares.append(error @ np.linalg.solve(np.array(covariance)[:2, :2], error))
    assert len(squares) == 20 and 0.3 < np.mean(squares) < 5


def test_the_frame_outlives_the_robot_that_named_it_and_takes_it_back_after_a_restart():
    founder = frames_of(rovers(duration=10), "r1")[-1].partition("/")[0]
    result = rovers(duration=26, faults=[{"at": 11, "for": 2, "kill": founder}], score={"from": 23})
    other = "r1" if founder != "r1" else "r2"
    assert len(set(result.poses[other]["frame"][result.poses[other]["t"] > 10])) == 1
    assert result.metrics["frames"] == 1 and result.metrics["shape_rmse"] < 0.1


def test_groups_that_meet_merge_and_take_their_landmarks_along():
    apart = [{"at": 0, "for": 14, "partition": [["r1", "r2", "r3"]]}]
    seen = {"count": 6, "sight": 30, "until": 13}
    result = rovers(duration=28, agents={"count": 6, "speed": 1}, faults=apart, landmarks=seen, score={"from": 25})
    assert len({poses["frame"][poses["t"] < 14][-1] for poses in result.poses.values()}) == 2
    assert result.metrics["frames"] == 1 and result.metrics["shape_rmse"] < 0.1
    assert (
        result.metrics["landmarks_mapped"] == 6 and result.metrics["worlds_agree"] and not result.metrics["false_flags"]
    )


def test_a_robot_that_is_carried_stops_tracking_and_is_found_again():
    carried = [{"at": 12, "carry": "r1", "by": [4, 3, 0], "turn": 1.5}]
    result = rovers(duration=26, agents={"count": 6}, faults=carried, score={"from": 23})
    poses = result.poses["r1"]
    assert (poses["status"][(poses["t"] > 12) & (poses["t"] < 15)] == "ambiguous").any()
    assert result.metrics["tracking"] == 1 and result.metrics["relative_rmse"] < 1


def test_a_group_enters_world_when_one_of_it_hears_the_anchors():
    robots = ["r1", "r2", "r3", "r4", "r5"]
    faults = [{"at": 0, "for": 20, "kill": list(HALL)}, {"at": 0, "shadow": robots[1:], "hears": robots}]
    result = rovers(duration=28, anchors=HALL, faults=faults, score={"from": 25})
    assert [frame == "world" for frame in frames_of(result, "r3")][:2] == [True, False]
    assert result.poses["r3"]["frame"][-1] == "world"
    assert result.metrics["position_rmse"] < 1.5 and result.metrics["inside_95"] > 0.8


def test_when_the_anchors_fall_silent_the_shape_holds_and_a_gyro_bias_is_in_the_covariance():
    agents, errors = {"count": 4, "speed": 1}, {"gyro_bias": [0, 0, 0.005]}
    silent = [{"at": 3, "kill": list(HALL)}]
    metrics = rovers(
        duration=40, starts={}, anchors=HALL, agents=agents, errors=errors, faults=silent, score={"from": 25}
    ).metrics
    assert metrics["shape_rmse"] < 0.08 and metrics["inside_95"] > 0.8 and metrics["tracking"] == 0


def test_lava_tube_finds_its_frame_and_forms_up_with_no_collision():
    result = covey.simulate("lava_tube", {"duration": 55, "score.from": 50})
    assert result.passed and len(result.report["expectations"]) == 4


def test_an_option_that_formation_does_not_have_is_refused():
    with pytest.raises(covey.InputError, match=r"options\.spacnig.*spacing"):
        covey.simulate("lava_tube", {"agents.options": {"spacnig": 3}})
