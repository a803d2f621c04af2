import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from covey.agents.behaviours.frames import Transform
from covey.agents.behaviours.partial_swarm_slam.navigate import Navigate
from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.files.yaml_file import dump_yaml
from covey.testing import robot
from tests.support import sim

MAPPING = {"motion": "planar", "anchors": {}, "mapping": {"submap": 4}, "noise": {"sighting": 0.05, "velocity": 0.01}}
MAPPING |= {"landmarks": {"count": 30, "sight": 10}}
AREA = {"area": [[0, 0, 0], [24, 12, 2]], "confined": False}
KEEPER = """
class Keeper:
    home, changes = None, ()

    def step(self, robot):
        if self.home is None:
            self.home = robot.to_frame([5, 0])
        if change := robot.frame_change:
            self.home, self.changes = change.transform.apply(self.home), [*self.changes, change[:2]]
        self.seen = {"kept": robot.to_body(self.home), "stated": robot.to_body(robot.from_stated.apply([5, 0]))}

    def report(self):
        return self.seen | {"changes": self.changes}
"""


def frames(result, name):
    lines = (result.folder / "poses" / f"{name}.csv").read_text().splitlines()
    column = lines[0].split(",").index("frame")
    return list(dict.fromkeys(line.split(",")[column] for line in lines[1:]))


def test_transforms_agree_with_scipy():
    a, b = Rotation.random(2, rng=1)
    first, second, places = (
        Transform.of_pose([1, 2, 3], a.as_quat()),
        Transform.of_pose([4, 0, 1], b.as_quat()),
        np.eye(3),
    )
    assert first.then(second).apply(places) == pytest.approx(
        b.apply(a.apply(places) + np.array([1, 2, 3])) + np.array([4, 0, 1])
    )
    assert first.inverse().apply(first.apply(places)) == pytest.approx(places)


def test_to_body_has_a_third_dimension_only_when_asked():
    nose_down = robot(position=[1, 2, 3], orientation=Rotation.from_euler("y", 0.5).as_quat())
    assert nose_down.to_body([3, 2, 3]) == pytest.approx([2, 0])
    assert nose_down.to_body([3, 2, 3], dims=3) == pytest.approx([2 * math.cos(0.5), 0, 2 * math.sin(0.5)])
    assert nose_down.to_frame(nose_down.to_body(np.eye(3), dims=3), dims=3) == pytest.approx(np.eye(3))
    with pytest.raises(ValueError, match="x, y and z"):
        nose_down.to_body([3, 2], dims=3)


def test_waypoints_and_a_users_behaviour_follow_a_merge(tmp_path):
    (tmp_path / "keeper.py").write_text(KEEPER)
    each = {
        "r1": {"start": [4, 4, 0], "heading": 0, "behaviour": "stand"},
        "r2": {"start": [12, 2, 0], "heading": math.pi / 2, "waypoints": [[8, 0, 0], [8, 8, 0]]},
        "r3": {"start": [9, 6, 0], "heading": 2.0, "behaviour": f"{tmp_path}/keeper.py:Keeper"},
    }
    result = sim(tmp_path / "out", **MAPPING, duration=30, agents=AREA | {"start_known_to": None, "each": each})
    assert frames(result, "r2")[1:] == frames(result, "r1")
    assert result.truth("r2")[-1, 1:3] == pytest.approx([4, 10], abs=0.6)
    said = result.report["nodes"]["r3"]["behaviour"]
    assert said["changes"] == [frames(result, "r3")]
    assert [*said["kept"], *said["stated"]] == pytest.approx([5, 0, 5, 0], abs=0.3)


def test_a_robot_that_restarts_without_anchors_stands_until_a_merge_places_it(tmp_path):
    each = {
        "r1": {"start": [4, 4, 0], "heading": 0, "behaviour": "stand"},
        "r2": {"start": [2, 2, 0], "heading": 0, "waypoints": [[12, 2, 0], [12, 10, 0]]},
    }
    agents = AREA | {"count": 2, "start_known_to": {"position": 0.02, "attitude": 0.005}, "each": each}
    result = sim(tmp_path, **MAPPING, duration=45, agents=agents, faults=[{"at": 15, "for": 1, "kill": "r2"}])
    track = result.truth("r2")
    assert (
        len(frames(result, "r2")) == 2
        and np.ptp(track[(track[:, 0] > 16) & (track[:, 0] < 20), 1:3], axis=0).max() < 0.1
    )
    assert track[-1, 1:3] == pytest.approx([12, 10], abs=0.6)


def test_navigate_follows_a_merge_and_takes_a_route_from_another_frame(tmp_path):
    floor = {"boundary": [[0, 0], [24, 0], [24, 12], [0, 12]], "walls": [[[7, 3], [7, 9], [20, 9], [20, 12]]]}
    (tmp_path / "floor.yaml").write_text(dump_yaml(floor))
    each = {  # the one goal, as each has it from where it starts
        "r1": {"start": [4, 3, 0], "heading": 0, "options": {"goal": [18, 3]}},
        "r2": {"start": [2, 9, 0], "heading": -math.pi / 2, "speed": 0.4, "options": {"goal": [3, 20]}},
    }
    result = sim(
        tmp_path / "out",
        **MAPPING,
        duration=150,
        agents=AREA | {"count": 2, "start_known_to": None, "each": each},
        mission={"map": str(tmp_path / "floor.yaml"), "start": [2, 6], "goal": [22, 6]},
    )
    assert len(frames(result, "r2")) == 2 and (result.metrics["arrived"], result.metrics["collisions"]) == (1, 0)
    assert result.report["nodes"]["r2"]["behaviour"]["checks"]["gap_passed"] > 0


def test_navigate_takes_the_goal_as_stated_in_world_and_waits_for_that_after_a_restart():
    told = {"options": Orders(goal=(9, 0)).model_dump() | {"start": [0, 0]}}
    behaviour, change = Navigate(), {"shift": [3, 4], "angle": 1.0}
    behaviour.step(robot(frame="r1/1", **told))
    behaviour.step(merged := robot(frame="r2/1", frame_change=change, **told))
    assert merged.sent["goal"][:3] == pytest.approx(["r2/1", 3 + 9 * math.cos(1), 4 + 9 * math.sin(1)])
    behaviour.step(placed := robot(frame_change=change, **told))
    assert placed.sent["goal"][:3] == pytest.approx(["world", 9, 0])

    behaviour = Navigate()
    assert behaviour.step(robot(frame="r1/2", from_stated=None, t=90, scan=[5.0] * 360, **told)) is None
    assert behaviour.report()["finding"] == "unplaced"
    assert behaviour.step(robot(from_stated=None, t=91, scan=[5.0] * 360, **told)).v[0] > 0
