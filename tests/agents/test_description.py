import subprocess
import sys

import pytest

from covey.deploy.fleet import load_fleet
from covey.experiments.planning.of_scenario import plan_scenario
from covey.files.errors import InputError
from covey.files.yaml_file import dump_yaml
from covey.scenarios.loading.scenario import load_scenario
from tests.deploy.fleets import PLACES, write_fleet
from tests.support import sim

EXACT = {"position": 0, "attitude": 0}
LIDAR = {"lidar": {"protocol": "ld06", "port": "lidar"}}
SWARM = {
    "seed": 4,
    "motion": "planar",
    "noise": {"range": 0.1},
    "filter": {"particles": 300, "noise": {"gyro": 0.01}},
    "safety": {"max_sigma": 0.7},
    "world": {"cell": 2},
}
ROBOTS = {
    "r1": {"start": [2, 2, 0], "heading": 1, "speed": 0.4, "antenna": [0.1, 0, 0.2], "noise": {"range": 0.2}},
    "r2": {"start": [2, 4, 0], "heading": 0, "speed": 0.6, "waypoints": [[5, 5, 0]]},
    "r3": {"start": [2, 6, 0], "heading": 0, "speed": 0.6, "behaviour": "own.py:Own", "options": {"gain": 2}},
}


@pytest.mark.parametrize("mission", [None, {"map": "map.yaml", "start": [2, 2], "goal": [9, 7], "turn_rate": 3}])
def test_a_scenario_and_the_fleet_file_of_the_same_swarm_give_equal_settings(tmp_path, mission):
    (tmp_path / "own.py").write_text("class Own:\n    def step(self, robot): pass\n")
    (tmp_path / "map.yaml").write_text("boundary: [[0, 0], [12, 0], [12, 9], [0, 9]]\n")
    swarm = SWARM | {"mission": mission}
    agents = {"count": 3, "start_known_to": EXACT, "each": ROBOTS}
    (tmp_path / "scenario.yaml").write_text(dump_yaml(swarm | {"anchors": PLACES, "agents": agents}))
    members = {name: own | {"start_known_to": EXACT} | (LIDAR if mission else {}) for name, own in ROBOTS.items()}
    fleet = load_fleet(write_fleet(tmp_path, agents=members, **swarm))

    simulated = plan_scenario(load_scenario(str(tmp_path / "scenario.yaml"))).nodes
    assert simulated == {name: fleet.settings(name) for name in fleet.fleet.nodes}
    assert (simulated["r1"].noise.range, simulated["r1"].noise.gyro) == (0.2, 0.01)
    assert simulated["r2"].has_lidar == bool(mission) and simulated["r2"].safety.max_speed == pytest.approx(1.8)


@pytest.mark.parametrize("own", [{}, {"start": [1, 1, 0]}])
def test_a_fleets_goal_must_be_in_reach_as_a_scenarios(tmp_path, own):
    fleet = write_fleet(tmp_path, agents={"r1": LIDAR | own}, mission={"goal": [2000, 0]})
    with pytest.raises(InputError, match=r"fleet.yaml:\d+: mission.goal: is 19\d\d m away; the most is 350 m"):
        load_fleet(fleet)


def test_the_filter_can_be_told_something_other_than_the_truth(tmp_path):
    honest = sim(tmp_path / "honest", duration=10)
    misled = sim(tmp_path / "misled", duration=10, filter={"noise": {"range": 3}})
    assert honest.files("truth") == misled.files("truth")
    assert misled.report["nodes"]["r1"]["position_sigma"] > 2 * honest.report["nodes"]["r1"]["position_sigma"]


def test_a_robots_process_loads_nothing_of_the_simulator():
    program = "import sys, covey.cli.app, covey.cli.deployment, covey.deploy.robot_process; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "covey.runtime.shell" in loaded
    assert not [name for name in loaded if name.startswith(("covey.simulator", "covey.scenarios", "covey.experiments"))]
