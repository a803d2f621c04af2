import re
import subprocess
import sys

import numpy as np
import pytest

from covey.agents.events import Drive
from covey.files.errors import InputError
from covey.fusion.kernels.rotations import from_rotation_vector, inverse, multiply, quaternion, rotate
from covey.scenarios.loading.scenario import load_scenario
from covey.sensors.samples import Command, Gyro
from covey.simulator.world import RATE, World
from tests.support import ROOT, Result, covey, sim

EXACT = ("physics=mujoco", "faults=[]", "radio={}", "noise={gyro: 0, velocity: 0}", "rates={}")


def world_of(*overrides):
    return World(load_scenario("dlr_field", [*EXACT, *overrides]))


def test_rovers_slip_most_uphill_and_one_that_stands_stays():
    world, rows = world_of(), []
    start = world.truth().poses
    for step in range(5, 150):
        world.advance(step / 5)
        (rims, slip), nose = world.bodies.slip(), rotate(quaternion(world.bodies.attitude.T), (1.0, 0.0, 0.0))
        rows += [(nose[2][i], -slip[i, 0] / rims[i]) for i in range(3) if rims[i] > 0.4]
    climb, lost = np.transpose(rows)
    assert 0.01 < lost.mean() < 0.1 and 0.02 < climb.std() < 0.1
    assert np.corrcoef(climb, lost)[0, 1] > 0.7
    assert (world.truth().poses[3] == start[3]).all()


def test_the_gyro_tells_how_the_body_really_turned():
    world = world_of()
    attitude = quaternion(world.bodies.attitude[0].copy())
    for sample in world.advance(10)["r1"]:
        if isinstance(sample, Gyro):
            attitude = multiply(attitude, from_rotation_vector(np.divide(sample.w, RATE)))
    assert np.abs(multiply(inverse(attitude), quaternion(world.bodies.attitude[0]))[:3]).max() < 1e-3


def test_a_rover_cannot_fly_or_go_sideways_and_reports_so():
    world = world_of("ground.tilt=0", "agents.behaviour=stand")
    start = world.bodies.position[0].copy()
    world.drive("r1", Drive((0.0, 1.0, 1.0), (1.0, 1.0, 0.0)))
    commands = [sample for sample in world.advance(1)["r1"] if isinstance(sample, Command)]
    assert not np.any([(one.v, one.w) for one in commands]) and (world.bodies.position[0] == start).all()


def test_a_carried_rover_lands_on_the_ground_and_no_other_feels_it():
    plain, carried = world_of(), world_of("faults=[{at: 1, carry: r4, by: [300, 0, 9], turn: 1}]")
    plain.advance(2), carried.advance(2)
    moved = carried.bodies.position - plain.bodies.position
    assert moved[3, :2] == pytest.approx([300, 0], abs=0.01) and 0 < abs(moved[3, 2]) < 1.5
    assert abs(moved[:3]).max() < 1e-3


def test_a_run_repeats_bit_for_bit_and_reaches_a_waypoint(tmp_path):
    each = {"r1": {"start": [0, 0, 1], "waypoints": [[3, 2, 1]]}}
    changes = {"physics": "mujoco", "duration": 10, "agents": {"count": 2, "each": each}, "filter": {"particles": 500}}
    first, second = (sim(tmp_path / name, **changes) for name in "ab")
    assert first.files("poses") == second.files("poses") and first.files("truth") == second.files("truth")
    assert first.truth("r1")[-1, 1:3] == pytest.approx([3, 2], abs=0.6)
    assert np.ptp(first.truth("r1")[-5:, 1:4], axis=0).max() < 0.01


@pytest.mark.parametrize(
    ("name", "override", "message"),
    [
        ("maze", "seed=1", "physics: mujoco has no walls"),
        ("dlr_field", "agents.each.r2.speed=5", "agents.each.r2.speed: mujoco's rovers do 2 m/s"),
        ("dlr_field", "ground.tilt=0.3", "cannot climb"),
        ("dlr_field", "agents.count=500", "takes 200 rovers"),
    ],
)
def test_what_rovers_cannot_do_is_refused(name, override, message):
    with pytest.raises(InputError, match=message):
        load_scenario(name, ["physics=mujoco", override])


def test_without_mujoco_one_line_names_the_extra():
    program = "import sys; sys.modules['mujoco'] = None; from covey.cli import main; main()"
    command = [sys.executable, "-c", program, "check", "dlr_field", "--set", "physics=mujoco"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "covey[physics]" in done.stderr


def test_the_pages_example_runs_in_an_emulation(tmp_path):
    page = (ROOT / "docs" / "physics.md").read_text()
    (tmp_path / "dunes.yaml").write_text(re.search("```yaml\n(.*?)```", page, re.DOTALL)[1])
    done = covey("run", "dunes.yaml", "--out", "out", "--set", "duration=3", "--set", "expect={}", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    truth = Result(tmp_path / "out").truth("r1")
    assert np.ptp(truth[:, 1:3], axis=0).max() > 0.3 and np.ptp(truth[:, 3]) > 0
    assert not list(tmp_path.glob("MUJOCO*"))
