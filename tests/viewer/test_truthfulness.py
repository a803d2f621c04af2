"""What the panel and the report say when things go wrong, in a real browser.

The panel is shown without the scene, which costs much with no graphics card. benchmarks/pages.py has the whole page.
"""

import contextlib
import json
import re
import shutil
import socket
import subprocess
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import covey
from covey.deploy.fleet import load_fleet
from covey.experiments.evaluation.results import PoseRow
from covey.experiments.planning.of_scenario import plan_scenario
from covey.experiments.runners.emulation.control import Stepped
from covey.experiments.runners.emulation.node_handle import NodeHandle
from covey.scenarios.faults.schema import Fault
from covey.scenarios.loading.scenario import scenario_from
from covey.viewer.markup import tag
from covey.viewer.page import panel
from covey.viewer.page.feed import Feed
from covey.viewer.page.finished import FinishedRun
from covey.viewer.page.links import links_of
from covey.viewer.page.live import LiveRun
from covey.viewer.page.live_fleet import following
from covey.viewer.page.page import Page
from covey.viewer.page.server import serving
from covey.viewer.report.of_run import write_report
from covey.viewer.result import open_result
from tests.deploy.fleets import write_fleet
from tests.support import COVEY, wait_until
from tests.viewer.browsing import browsing, colour_of, health, spills

PHONE = 390  # pixels
LONG_NAME = "forklift-of-the-north-east-hall1"
RAISES = "import covey\nclass Raises(covey.Behaviour):\n    def step(self, robot):\n        return 1 / 0\n"


@pytest.fixture(scope="module")
def browser(chromium, tmp_path_factory):
    (blank := tmp_path_factory.mktemp("browser") / "blank.html").touch()
    with browsing(chromium, blank.as_uri(), PHONE, 800) as page:
        yield page


@pytest.fixture(scope="module")
def server():
    with serving(0) as running:
        yield running


def shown(browser, source, moment, chosen="r1"):
    parts = (
        panel.state(source.setting, moment, links_of(moment.nodes)),
        panel.health(source.setting, moment, chosen, lambda *_: "black"),
    )
    browser.set_content(tag("body", panel.STYLE, parts, style="margin: 16px; font-family: sans-serif"))
    return browser.inner_text("body")


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """Robots that map in frames of their own and trust their sensors too much. r2 is carried, and r3 killed."""
    folder = tmp_path_factory.mktemp("troubled")
    each = {"r1": {"start": [40, 0, 0], "heading": 1}, "r2": {"start": [-40, 0, 0]}, "r3": {"start": [0, 40, 0]}}
    keys = {
        "duration": 12.4,
        "motion": "planar",
        "agents": {"count": 3, "each": each, "start_known_to": None},
        "landmarks": {"count": 30, "sight": 60},
        "mapping": {"submap": 4},
        "faults": [
            {"partition": [["r1"], ["r2"]]},
            {"at": 3, "carry": "r2", "by": [9, 0, 0]},
            {"at": 9, "kill": "r3"},
            {"at": 99, "kill": "r1"},
        ],
        "expect": {"inside_95": "> 99 %"},
    }
    return covey.simulate(keys, out=folder / "out", record=False)


def test_frames_are_named_and_a_fitted_place_is_told_from_the_csvs(troubled, browser):
    source = FinishedRun(open_result(troubled.folder))
    text, row = shown(browser, source, source.at(8, "r1")), troubled.poses["r1"][39]
    assert (
        f"3 frames that nothing ties together: {row['frame']} (r1)" in text and health(browser)["r2"]["frame"] == "r2"
    )
    own, fitted = re.search(rf"r1 is at \((.*)\) in the frame {row['frame']}. A fit .* at \((.*)\)", text).groups()
    assert np.array(own.split(","), float) == pytest.approx([row[axis] for axis in "xyz"], abs=0.006)
    assert np.array(fitted.split(","), float)[:2] == pytest.approx(
        [troubled.truth["r1"][40][axis] for axis in "xy"], abs=1.5
    )
    assert not spills(browser, ".wide")


def test_the_top_of_the_panel_warns_and_instants_pass(troubled, browser):
    source = FinishedRun(open_result(troubled.folder))
    assert "carry r2" in shown(browser, source, source.at(3.2, "r1"))
    text = shown(browser, source, moment := source.at(12.4, "r1"))
    assert (
        "carry" not in text
        and "12.4 s of 12.4 s" in text
        and "inside the claimed 95 %" in browser.inner_text("#covey-state")
    )
    assert colour_of(browser, "FAILED 1 of 1 expectation") == colour_of(browser, "killed") == "red"
    assert "s old" not in text and "is 9 s old" in shown(browser, source, replace(moment, world_age=9))


def test_the_report_has_one_fit_marks_the_dead_and_fits_a_phone(troubled, browser, tmp_path):
    folder = shutil.copytree(troubled.folder, tmp_path / "copy")
    browser.set_content((folder / "report.html").read_text())
    text = browser.text_content("main")
    assert "3 faults (1 more never began)" in text and "r3 was killed by a fault at 9 s" in text
    assert colour_of(browser, "killed") == colour_of(browser, "✗ FAILED") == "red"
    assert re.search(r"> 99 %\s*[\d.]+ %", browser.inner_text("header table"))

    def rmse_in_table():
        browser.set_content((folder / "report.html").read_text())
        cells = browser.locator("details:has-text('What it holds') td:nth-child(6)").all_text_contents()
        return [float(cell.removesuffix(" m")) ** 2 for cell in cells]

    squares = rmse_in_table()
    (folder / "world" / "r1.json").unlink()  # the metric pools both agents' maps, and the table is of the first
    report = json.loads((folder / "report.json").read_text())
    report["nodes"][LONG_NAME] = report["nodes"].pop("r1")
    (folder / "report.json").write_text(json.dumps(report))
    (folder / "poses" / "r1.csv").rename(folder / "poses" / f"{LONG_NAME}.csv")
    write_report(open_result(folder))
    assert np.sqrt(np.mean(squares + rmse_in_table())) == pytest.approx(troubled.metrics["landmark_rmse"], abs=6e-4)
    assert LONG_NAME in browser.inner_text("main") and not spills(browser, "html, section > .wide")


def test_a_result_that_is_replaced_gets_a_notice_and_no_new_poses(troubled, browser, server, tmp_path):
    source = FinishedRun(open_result(shutil.copytree(troubled.folder, tmp_path / "copy")))
    Page(server, source)
    before = source.moment("r1", frozenset())
    covey.simulate({"duration": 1, "filter": {"particles": 100}}, out=tmp_path / "copy", overwrite=True, plots=False)
    source._slider.value = 0.4
    after = source.moment("r1", frozenset())
    assert after.nodes is before.nodes and "has been replaced" in shown(browser, source, after)


def step(behaviour):
    pose = PoseRow(1.0, [0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 1, 0, 1, 0, 0, 0], "tracking", "world")
    return Stepped(1.0, 1.0, 0, pose, 0, Counter(), {}, behaviour, b"", None)


def test_an_emulation_marks_its_trouble_answers_clicks_and_tells_its_end(troubled, browser, server, monkeypatch):
    monkeypatch.setattr("covey.experiments.runners.emulation.observers.MAX_ADDED", 1)
    ours, theirs = socket.socketpair()
    with ours, theirs:
        feed, source = Feed(ours), LiveRun(plan_scenario(scenario_from({"agents": {"count": 3}}, [])), theirs)
        Page(server, source)
        buttons = source._buttons
        for _ in range(2):  # before the run has begun
            buttons._add({"kill": "r1"})
        assert len(feed.requests()) == 1 and "starts as soon as" in buttons._answer.content
        buttons._raise_loss()
        assert "no more than 1 faults" in buttons._answer.content

        handles = {
            "r1": NodeHandle(last=step({"error": "own.py:4: boom"})),
            "r2": NodeHandle(last=step({}), silent=True),
        }
        feed.show(1.0, handles | {"r3": NodeHandle(last=step({}))}, None, [Fault(unplug="r3")])
        text = shown(browser, source, source.moment("r1", frozenset({"Health"})))
        assert "r1: own.py:4: boom" in text and "r1 failed, r2 silent" in text
        assert [colour_of(browser, status) for status in ("failed", "silent", "tracking")] == ["red", "red", "amber"]

        nodes = {"r3": {"stopped": {"status": "crashed", "cause": "r3 crashed: killed by SIGKILL"}}}
        feed.finish(troubled.report | {"outcome": "broke", "nodes": nodes}, troubled.folder)
        ours.shutdown(socket.SHUT_WR)
        text = shown(browser, source, source.moment("r1", frozenset({"Health"})))
        assert str(troubled.folder) in text and "killed by SIGKILL" in text
        assert colour_of(browser, "broke at 12 of 12 s") == colour_of(browser, "crashed") == "red"


def test_the_camera_follows_and_finds_a_robot_that_has_wandered_and_a_race_ends_nothing(troubled, server):
    source = FinishedRun(open_result(troubled.folder))
    page, moment = Page(server, source), source.at(8, "r1")
    camera = SimpleNamespace(aspect=1.0)
    client = SimpleNamespace(client_id=1, camera=camera, atomic=contextlib.nullcontext)
    page._turn()
    page._look(client, closely=False)
    whole = np.linalg.norm(camera.position - camera.look_at)
    page._look(client, closely=True)
    near, page._scene._places["r1"] = camera.position, page._scene._places["r1"] + (1000, 0, 0)
    page._follow("r1", {1: client})
    assert camera.position - near == pytest.approx([1000, 0, 0])
    page._look(client, closely=False)
    assert np.linalg.norm(camera.position - camera.look_at) > 5 * whole and not page._following

    answers = iter([RuntimeError("dictionary changed size during iteration"), moment, None])

    def racing(*_):
        if isinstance(answer := next(answers), Exception):
            raise answer
        return answer

    source.moment = racing
    page.run()
    assert not list(answers)


def test_a_fleets_robot_whose_device_falls_silent_is_named_with_the_cause(browser, tmp_path):
    (tmp_path / "own.py").write_text(RAISES)
    rover = {"start": [3, 4, 0], "heading": 0, "radio": {"protocol": "linktrack", "port": "radio"}}
    faults = [{"at": 1, "unplug": LONG_NAME}]
    path = write_fleet(tmp_path, agents={"r1": rover | {"behaviour": "own.py:Raises"}, LONG_NAME: rover}, faults=faults)
    path.write_text(re.sub(r"(a\d:\n) +address: .*\n", r"\1", path.read_text()))  # radios with no computer
    command = [*COVEY, "rehearse", path, "--out", tmp_path / "out", "--duration", "600"]
    with (
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run,
        contextlib.ExitStack() as stack,
    ):
        stack.callback(run.kill)
        wait_until((tmp_path / "out" / "logs" / "r1.log").exists)
        fleet = stack.enter_context(following(load_fleet(tmp_path / "out" / "fleet.yaml")))

        def both_in_trouble():
            moment = fleet.moment("r1", frozenset())
            return [moment.nodes[name].status for name in ("r1", LONG_NAME)] == ["failed", "radio_silent"] and moment

        text = shown(browser, fleet, wait_until(both_in_trouble))
    assert f"{LONG_NAME}: its radio is silent" in text and "ZeroDivisionError" in text and not spills(browser, ".wide")
    assert (
        colour_of(browser, "radio silent") == colour_of(browser, "failed") == "red" != colour_of(browser, "radio only")
    )
