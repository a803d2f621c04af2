import json

import numpy as np
import pytest
import structlog

import covey
from covey.agents.agent import Agent
from covey.agents.diagnoses.findings import Finding, worded
from covey.agents.events import Tick
from covey.agents.settings import Filter, NodeSettings
from covey.cli.terminal.summary import print_summary
from covey.fusion.diagnosis.symptoms import Cause
from covey.runtime.journal import Journal
from covey.sensors.samples import Ranges
from covey.viewer.page import panel
from covey.viewer.page.finished import FinishedRun
from covey.viewer.result import open_result
from tests.agents.diagnoses import logs
from tests.agents.diagnoses.logs import ANCHORS, MISTAKES, Log


def named(result):
    return [(one["kind"], one["subjects"]) for one in result.diagnoses]


def counted(result, counter):
    return result.report["nodes"]["r1"]["counters"].get(counter, 0)


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_gets_one_diagnosis_that_names_it(name, tmp_path):
    found, is_right = logs.diagnosed(name, tmp_path)
    assert is_right, found


@pytest.mark.parametrize("anchors", [3, 4, 5])
def test_a_radio_that_only_needs_calibrating_gets_none(anchors, tmp_path):
    log = Log(anchors)
    logs.miscalibrate(log)
    assert log.replay(tmp_path).diagnoses == []


@pytest.mark.parametrize("method", ["ekf", "published", "range_only"])
def test_a_swap_is_named_under_any_method(method, tmp_path):
    found, is_right = logs.diagnosed("swapped anchors", tmp_path, **{"filter.method": method})
    assert is_right, found


def test_with_no_motion_to_tell_a_swap_from_its_mirror_image_both_pairs_are_named(tmp_path):
    log = Log(speed=0)
    logs.swap(log)
    (diagnosis,) = log.replay(tmp_path).diagnoses
    assert "a3 and a4" in diagnosis["text"] and "a1 and a2" in diagnosis["text"]


@pytest.mark.parametrize("spoil", [logs.zero, logs.freeze])
def test_false_ranges_do_no_more_harm_than_missing_ones(spoil, tmp_path):
    log = Log()
    spoil(log)
    spoilt = log.replay(tmp_path)
    log.ranges[log.during(20, 40), 2] = np.nan
    assert 95 <= counted(spoilt, "ranges_invalid") <= 103
    assert spoilt.metrics["position_rmse"] < 1.2 * log.replay(tmp_path).metrics["position_rmse"]


@pytest.mark.parametrize(("resolution", "noise"), [(0.1, 0.02), (0.01, 0.005), (0.001, 0.0)])
def test_a_standing_robot_keeps_the_repeats_of_its_radio(resolution, noise, tmp_path):
    log = Log(speed=0, noise=noise)
    log.ranges, log.noise = (log.ranges / resolution).round() * resolution, 0.05
    assert np.mean(np.diff(log.ranges, axis=0) == 0) > 0.3
    result = log.replay(tmp_path)
    assert counted(result, "ranges_invalid") == 0 and result.diagnoses == []


def test_a_standing_robot_with_a_fine_radio_finds_a_frozen_range(tmp_path):
    log = Log(speed=0)
    logs.freeze(log)
    assert named(log.replay(tmp_path)) == [("range_invalid", ["a3"])]


def test_a_bumped_anchor_is_named_once_for_the_swarm_and_set_aside_until_it_is_back():
    def bumped(*faults):
        return covey.simulate(
            {
                "motion": "planar",
                "duration": 90,
                "anchors": ANCHORS,
                "agents": {"count": 3, "area": [[2, 2, 0], [12, 8, 0]], "confined": True, "speed": 0.5},
                "noise": {"range": 0.1, "velocity": 0.02, "gyro": 0.005},
                "filter": {"particles": 300},
                "faults": [{"at": 30, "carry": "a2", "by": [0.4, 0, 0]}, *faults],
            }
        )

    left, put_back = bumped(), bumped({"at": 55, "carry": "a2", "by": [-0.4, 0, 0]})
    assert named(left) == named(put_back) == [("anchor_misplaced", ["a2"])]
    assert 30 < left.diagnoses[0]["since"] < 50 and len(left.diagnoses[0]["seen_by"]) > 1
    aside = [
        sum(node["counters"].get("ranges_set_aside", 0) for node in one.report["nodes"].values())
        for one in (left, put_back)
    ]
    assert 0 < aside[1] < 0.75 * aside[0]


def test_among_blocked_paths_an_anchor_that_turns_short_is_named_soon(tmp_path):
    log = Log(anchors=5)
    logs.block(log)
    log.ranges[log.during(40, 60), 3] -= 1.0
    result = log.replay(tmp_path)
    assert named(result) == [("anchor_misplaced", ["a4"]), ("nlos", ["a1"])]
    assert 40 < result.diagnoses[0]["since"] < 52


def test_wheels_that_spin_are_named(tmp_path):
    log = Log(anchors=5)
    for start in (15, 27, 39, 51):
        log.velocity[(log.t > start) & (log.t < start + 4)] *= 2.5
    assert named(log.replay(tmp_path)) == [("slip", ["r1"])]


def test_what_one_finding_explains_is_not_said_too():
    findings = [
        Finding(Cause.NLOS, ("a2",), {"excess": 0.4}),
        Finding(Cause.NLOS, ("a10",), {"excess": 1.0}),
        Finding(Cause.NLOS, ("a3",), {"excess": 1.0}),
        Finding(Cause.ANCHORS_DO_NOT_FIT, ("a1", "a2"), {"error": 0.3}),
        Finding(Cause.ANCHOR_MOVED, ("a2",), {"error": 0.2}),
        Finding(Cause.ANCHOR_MOVED, ("a2",), {"error": -0.4}),
    ]
    moved, blocked = worded(findings)
    assert moved["subjects"] == ["a2"] and "0.40 m short" in moved["text"]
    assert (blocked["kind"], blocked["subjects"]) == ("nlos", ["a3", "a10"])


def test_the_summary_the_report_and_the_page_show_the_diagnosis_first(tmp_path, capsys):
    log = Log()
    logs.swap(log)
    log.track += [100, 0, 0]  # a wrong truth, which brings the warning
    log.replay(tmp_path / "log")
    folder = covey.replay(tmp_path / "log", out=tmp_path / "out", record=False).folder
    report = json.loads((folder / "report.json").read_text())
    print_summary(report, folder)
    for text in (capsys.readouterr().out, (folder / "report.html").read_text()):
        assert text.index("do not trust it") < text.index("a3 and a4 seem") < text.index("position error")
        assert "time in status" in text
    assert sum(report["nodes"]["r1"]["time_in_status"].values()) == pytest.approx(60, abs=0.5)
    run = FinishedRun(open_result(folder))
    early, late = (panel.health(run.setting, run.at(t, "r1"), "r1", lambda *_: "red") for t in (5, 50))
    assert "swapped" not in early and "a3 and a4 seem to be swapped" in late


def test_a_node_logs_a_diagnosis_once_and_then_its_end():
    log = Log()
    logs.zero(log)
    agent = Agent(
        NodeSettings(name="r1", anchors=ANCHORS, motion="planar", noise={"range": 0.1}, filter=Filter(particles=100)),
        1,
        0.0,
    )
    journal = Journal(0.0)
    with structlog.testing.capture_logs() as lines:
        for t, ranges in zip(log.t[2::2].tolist(), log.ranges[1:].tolist(), strict=True):
            agent.handle(t, Ranges(t, list(ANCHORS)[:4], ranges))
            journal.after_step(t, agent, agent.handle(t, Tick(t)), dict)
    said = [(line["event"], line["subjects"]) for line in lines if line.get("kind") == "range_invalid"]
    assert said == [("diagnosis", ["a3"]), ("a diagnosis no longer holds", ["a3"])]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("motion", ["planar", "free"])
@pytest.mark.parametrize("anchors", [[(0, 0, 0)] * 5, [(x, 0, 0) for x in range(5)], list(ANCHORS.values())])
def test_absurd_ranges_break_nothing(motion, anchors):
    random, names = np.random.default_rng(1), list(ANCHORS)
    settings = NodeSettings(
        name="r1", anchors=dict(zip(names, anchors, strict=True)), motion=motion, filter=Filter(particles=50)
    )
    agent, t = Agent(settings, 1, 0.0), 0.0
    for step in range(400):
        t += 70.0 if step == 300 else 0.2
        heard = [name for name in names if random.random() < (0.05 if 200 < step < 330 else 0.9)]
        agent.handle(
            t, Ranges(t, heard, (random.integers(3, size=len(heard)) * 10.0 ** random.integers(-3, 5)).tolist())
        )
        assert agent.handle(t, Tick(t))
        assert all(one["text"] and "nan" not in one["text"] for one in agent.diagnoses())


@pytest.mark.parametrize("spoil, anchors", [(logs.misplace, 3), (logs.swap, 4), (logs.all_in_millimetres, 4)])
def test_a_pose_that_rests_on_anchors_which_do_not_fit_is_wide_and_not_tracking(spoil, anchors, tmp_path):
    log = Log(anchors)
    spoil(log)
    last = log.replay(tmp_path).poses["r1"][-1]
    assert last["status"] != "tracking" and last["cxx"] > 1
