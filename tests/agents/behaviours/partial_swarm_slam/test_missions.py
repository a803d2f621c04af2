import numpy as np
import pytest
from PIL import Image

from covey.agents.behaviours.partial_swarm_slam import trail
from covey.files.yaml_file import dump_yaml
from tests.support import ROOT, Result, covey, replay, scenario_file, sim

ROOM = [[0, 0], [24, 0], [24, 12], [0, 12]]
# A wall across the way, with a dead end to the left of it.
FORK = {"boundary": ROOM, "walls": [[[7, 3], [7, 9], [20, 9], [20, 12]]]}
ISLAND = {"boundary": ROOM, "obstacles": [[[7, 3], [16, 3], [16, 9], [7, 9]]]}
CORNERS = {"a1": [0, 0, 2], "a2": [24, 0, 2], "a3": [24, 12, 2], "a4": [0, 12, 2]}


def mission(folder, plan=FORK, count=4, agents=None, faults=(), **changes):
    (folder / "floor.yaml").write_text(dump_yaml(plan))
    return {
        "duration": 200,
        "anchors": CORNERS,
        "agents": {"count": count, "confined": False, "area": [[0, 0, 0], [24, 12, 0]]} | (agents or {}),
        "noise": {"range": 0.1},
        "filter": {"particles": 400},
        "mission": {"map": str(folder / "floor.yaml"), "start": [2, 6], "goal": [22, 6]} | changes,
        "faults": list(faults),
    }


def run(folder, *arguments, record=False, network=None, **options):
    return sim(folder / "out", record, **mission(folder, *arguments, **options), network=network or {})


def assert_all_arrive(result):
    assert result.metrics["arrived"] == 1 and result.metrics["collisions"] == 0
    assert result.metrics["mission_time"] == pytest.approx(result.report["duration"])


def reported(result, key):
    return [node["behaviour"][key] for node in result.report["nodes"].values() if key in node.get("behaviour", {})]


@pytest.mark.parametrize("strategy", ["ps_slam", "published", "priority_turn", "random_turn"])
def test_all_arrive_and_only_the_swarm_strategies_split(tmp_path, strategy):
    result = run(tmp_path, strategy=strategy)
    assert_all_arrive(result)
    assert any(reported(result, "breaks")) == (strategy in ("ps_slam", "published"))
    assert 0 < result.metrics["route_bytes"] <= 2000
    went_left = [result.truth(f"r{n}")[:, 2].max() > 9 for n in range(1, 5)]
    if strategy == "published":
        assert 0 < sum(went_left) < 4 and any(checks.get("gap_passed") for checks in reported(result, "checks"))
    if strategy == "priority_turn":
        assert went_left[0]


def test_a_mission_from_one_tight_corner_to_another_replays_exactly(tmp_path):
    result = run(tmp_path, count=3, record=True, start=[0.05, 0.05], goal=[23.9, 0.1])
    assert_all_arrive(result)
    assert result.metrics["route_bytes"] > 0
    assert replay(result.folder, tmp_path / "again").files("poses") == result.files("poses")


def test_the_living_arrive_without_their_leader_on_a_bad_radio_and_so_does_one_that_restarts(tmp_path):
    faults = [{"at": 5, "kill": "r1"}, {"at": 9, "for": 5, "kill": "r3"}]
    result = run(tmp_path, faults=faults, network={"loss": 0.3, "reach": 8})
    assert_all_arrive(result)
    assert [robot["arrived"] is None for robot in result.report["mission"]["robots"].values()] == [1, 0, 0, 0]


def test_a_route_that_has_become_blocked_is_left_for_another(tmp_path):
    waits = {"at": 1, "for": 45, "pause": "r2"}
    first = run(tmp_path, ISLAND, count=2, faults=[waits])
    y = 9 if first.truth("r1")[:, 2].max() > 9 else 0
    block = {"at": 40, "obstacle": [[12, y], [13, y], [13, y + 3], [12, y + 3]]}
    (tmp_path / "blocked").mkdir()
    result = run(tmp_path / "blocked", ISLAND, count=2, faults=[waits, block])
    assert_all_arrive(result)
    passed_at = next(row[2] for row in result.truth("r2") if row[1] > 14)
    assert (passed_at > 6) != (y == 9)


def test_robots_that_meet_in_a_corridor_for_one_get_past(tmp_path):
    narrow = {
        "boundary": ROOM,
        "obstacles": [[[6, 0], [14, 0], [14, 2], [6, 2]]],
        "walls": [[[5, 5.55], [20, 5.55], [20, 6.45], [5, 6.45], [5, 12]], [[5, 5.55], [5, 2]]],
    }
    assert_all_arrive(run(tmp_path, narrow))


def test_walls_and_robots_stop_a_robot_that_drives_blindly(tmp_path):
    each = {"r1": {"start": [2, 6, 0], "heading": 0, "waypoints": [[12, 6, 0]]}}
    result = sim(tmp_path / "out", **mission(tmp_path, count=1, agents={"each": each}) | {"duration": 12})
    path = result.truth("r1")
    assert result.metrics["collisions"] >= 1 and 6.7 < path[:, 1].max() <= 6.85
    assert np.diff(path[:, 1], 2).max() < 2.0 * 0.2**2 + 0.1


def test_an_unreachable_goal_ends_the_mission_with_that_finding(tmp_path):
    shut = {"boundary": ROOM, "walls": [[[12, 0], [12, 12]]]}
    done = covey("sim", scenario_file(tmp_path, **mission(tmp_path, shut, count=3)), "--out", tmp_path / "out")
    result = Result(tmp_path / "out")
    assert "the goal is unreachable" in done.stdout and result.metrics["goal_unreachable"] == 1
    assert result.report["duration"] < 150 and min(Image.open(result.folder / "mission.png").size) > 300


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"start": [10, 6]}, "mission.start: (10, 6) is inside a wall"),
        ({"goal": [30, 6]}, "mission.goal: (30, 6) is inside a wall, or off the map"),
        ({"agents": {"each": {"r1": {"start": [0.1, 6, 0]}}}}, "too near a wall"),
        ({"map": "nowhere.txt"}, "mission.map: there is no file"),
        ({"goal": None}, "has no goal"),
    ],
)
def test_a_bad_mission_exits_2_with_the_cause(tmp_path, changes, said):
    done = covey("check", scenario_file(tmp_path, **mission(tmp_path, ISLAND, **changes)))
    assert done.returncode == 2 and said in done.stderr and "scenario.yaml:" in done.stderr


def test_real_processes_steer_by_ld06_bytes(tmp_path):
    done = covey(
        "run",
        scenario_file(tmp_path, **mission(tmp_path, count=2, goal=[10, 6])),
        "--speed",
        1.5,
        "--out",
        tmp_path / "out",
    )
    result = Result(tmp_path / "out")
    assert done.returncode == 0 and result.metrics["arrived"] == 1 and result.metrics["samples_refused"] == 0
    assert "ld06" in (result.folder / "logs" / "r1.log").read_text() and result.report["duration"] < 150


def test_the_shipped_maze_passes_and_its_result_runs_again_from_anywhere(tmp_path):
    assert "passed" in covey("sim", "maze", "--out", tmp_path / "out", "--no-record").stdout
    assert covey("check", tmp_path / "out" / "scenario.yaml", cwd=ROOT.parent).returncode == 0


def test_a_long_winding_route_fits_in_2_kb_and_leaves_out_dead_ends():
    own, goal = trail.Trail(), np.array([5e6 + 400, 0.0])
    zigzag = [(x, 3 * (int(x) % 2)) for x in np.arange(0, 399, 1.0)]
    for t, (x, y) in enumerate([(0, 0), (0, -5), (0, -9), (0, -5), *zigzag]):
        own.add(t, np.array([5e6 + x, y]), 2.0)
    packed = trail.pack_route(own.tracker_points(goal, 1.0), goal)
    places = np.array([point.place for point in trail.unpack_route(packed, goal)])
    assert len(packed) <= 2000 and places[:, 1].min() == 0 and places[-1] == pytest.approx(goal)


def test_those_who_have_arrived_make_room_at_a_goal_that_holds_two(tmp_path):
    nook = {"boundary": [[0, 3], [6, 3], [6, 5.55], [13, 5.55], [13, 6.45], [6, 6.45], [6, 9], [0, 9]]}
    assert_all_arrive(run(tmp_path, nook, count=4, goal=[12.7, 6]))


def test_the_rest_arrive_though_the_leader_is_blind_and_one_has_no_gyro(tmp_path):
    faults = [{"unplug": "r1", "device": "lidar"}, {"unplug": "r2", "device": "imu"}]
    settings = mission(tmp_path, ISLAND, count=3, faults=faults) | {"duration": 70}
    robots = sim(tmp_path / "out", **settings).report["mission"]["robots"]
    assert [(robot["arrived"] is None, robot["collisions"]) for robot in robots.values()] == [(1, 0), (0, 0), (0, 0)]
