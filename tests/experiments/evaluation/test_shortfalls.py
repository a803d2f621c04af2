"""A report says what it does not cover, and why."""

import json

import numpy as np
import pytest
from PIL import Image

import covey
from covey.api.conduct import Output, conduct
from covey.api.runs import simulation_of
from covey.experiments.planning.of_scenario import plan_scenario
from covey.scenarios.loading.scenario import scenario_from
from covey.viewer.wording import expectation_rows, figures, last_status, verdict

ANCHORS = {"a1": [0, 0, 2], "a2": [12, 0, 2], "a3": [12, 6, 2], "a4": [0, 6, 2]}
SMALL = {"duration": 3, "anchors": ANCHORS, "agents": {"count": 2}, "filter": {"particles": 300}}


@pytest.fixture
def mission(tmp_path):
    """Two rooms with no door between them."""
    (tmp_path / "rooms.map").write_text("type octile\nheight 6\nwidth 12\nmap\n" + "....@.......\n" * 6)
    orders = {"map": str(tmp_path / "rooms.map"), "cell": 1, "start": [2.5, 3], "goal": [9, 3]}
    return SMALL | {"agents": {"count": 1}, "noise": {"range": 0.05}, "mission": orders, "duration": 60}


def test_an_interrupted_mission_has_not_failed_or_run_out_of_time(mission, tmp_path):
    run = simulation_of(mission | {"expect": {"arrived": "== 1"}}, [])

    def until_ctrl_c(t):
        if t >= 1:
            raise KeyboardInterrupt

    output = Output(tmp_path / "out", overwrite=False, record=False, plots=False)
    report = conduct("sim", run.plan, output, lambda results, _: run.work(results, until_ctrl_c)).report
    assert verdict(report) == "interrupted at 1 of 60 s" and report["mission"]["finding"] == "cut_short"
    assert expectation_rows(report) == [("not scored", "arrived", "== 1", "the run was interrupted")]


def test_a_missions_replay_is_unscored_and_its_searched_cells_stop_at_the_wall(mission, tmp_path):
    keys = {
        "duration": 20,
        "expect": {"arrived": "< 50 %", "inside_95": ">= 0"},
        "world": {"cell": 0.5},
        "targets": {"count": 1},
    }
    result = covey.simulate(mission | keys, out=tmp_path / "out", plots=False)
    assert expectation_rows(result.report)[0] == ("ok", "arrived", "< 50 %", "0 %")
    runs = np.array(json.loads((tmp_path / "out" / "world" / "r1.json").read_text())["cells"]["searched"])
    assert len(runs) > 5 and 3 <= 0.5 * (runs[:, 2].max() + 1) <= 5

    again = covey.replay(tmp_path / "out")
    assert again.passed and verdict(again.report) == "done, with 1 of 2 expectations not scored"


def test_a_robot_that_is_down_at_the_end_has_that_status_with_its_cause():
    faults = [{"at": 2, "kill": "r1"}, {"at": 1, "for": 1, "pause": "r2"}]
    nodes = covey.simulate(SMALL | {"faults": faults}).report["nodes"]
    assert last_status(nodes["r1"]) == "killed" and nodes["r1"]["stopped"]["cause"] == "r1 was killed by a fault at 2 s"
    assert "stopped" not in nodes["r2"]


@pytest.mark.parametrize(
    ("truth", "start", "cause"),
    [
        ([], 0, "there is no truth"),
        ([0, 1], 5, "the poses end before score.from (5 s)"),
        ([0, 1], 1.5, "the truth runs from 0 to 1 s of the run, and the scored poses from 1.5 to 2 s"),
    ],
)
def test_the_real_reason_is_given_where_no_error_is_scored(tmp_path, truth, start, cause):
    (tmp_path / "cmd_vel.csv").write_text("t,id,vx\n0,r1,1\n2,r1,1\n")
    if truth:
        (tmp_path / "truth.csv").write_text("t,id,x,y,z\n" + "".join(f"{t},r1,0,0,0\n" for t in truth))
    report = covey.replay(tmp_path, {"score.from": start, "filter.particles": 300}).report
    assert figures(report)[0] == ("position error", f"not scored: {cause}")


@pytest.mark.parametrize(("threshold", "noted"), [(0.25, True), (0.196, False)])
def test_unknown_ground_that_counts_as_free_and_degrees_as_radians_are_noted(mission, tmp_path, threshold, noted):
    pixels = np.full((60, 120), 254, np.uint8)
    pixels[:, 100:] = 205
    Image.fromarray(pixels).save(tmp_path / "map.pgm")
    (tmp_path / "map.yaml").write_text(f"image: map.pgm\nresolution: 0.1\norigin: [0, 0, 0]\nfree_thresh: {threshold}")
    overrides = [f"mission.map={tmp_path / 'map.yaml'}", f"agents.each.r1.heading={90 if noted else '90 deg'}"]
    notes = " ".join(plan_scenario(scenario_from(mission, overrides)).notes)
    assert ("makes 12 m² of the grey" in notes, "write '90 deg'" in notes) == (noted, noted)
