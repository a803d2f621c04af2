"""The page, in a real browser."""

import math
import signal

import psutil
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from covey.scenarios.loading.scenario import load_scenario
from tests.support import Result, alive, scenario_file, wait_until
from tests.viewer.browsing import HOSTILE, browsing, health, orange_in_scene, press, served


def listening(process):
    return {one.laddr.ip for one in process.net_connections() if one.status == psutil.CONN_LISTEN}


def test_a_finished_run_is_drawn_and_the_slider_moves_it(finished, tmp_path, chromium):
    with served(tmp_path / "log", "view", finished) as (process, address):
        with browsing(chromium, address) as page:
            assert health(page)["r2"]["hears"] == "6"
            at_the_end = wait_until(lambda: orange_in_scene(page))
            assert page.inner_text("#covey-state h1") == HOSTILE and health(page)["r1"]["doing"] == "<b>x</b>"
            assert HOSTILE in page.inner_text("#covey-health") and not page.query_selector(".covey img")

            slider = page.get_by_role("slider").first
            slider.press("Home")
            for _ in range(5):
                slider.press("ArrowRight")
            page.wait_for_selector("#covey-state >> text=1.0 s of 14 s")
            wait_until(lambda: math.dist(orange_in_scene(page) or at_the_end, at_the_end) > 10)

            page.locator("input[inputmode=decimal]").first.fill("6")
            page.wait_for_selector("#covey-state >> text=2 groups")
            assert [health(page)[name]["hears"] for name in ("r1", "r2")] == ["1", "4"]
            assert health(page)["r2"]["error"] == f"{Result(finished).errors('r2', since=6)[0]:.2f} m"

        assert listening(psutil.Process(process.pid)) == {"127.0.0.1"}
        with pytest.raises(InvalidStatus, match="403"):
            connect(address.replace("http", "ws"), origin="http://elsewhere.invalid", proxy=None)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130


def test_the_buttons_take_effect_and_are_saved_as_faults(tmp_path, chromium):
    anchors = {"a1": [-15, -15, 0], "a2": [15, -15, 10], "a3": [15, 15, 0]}
    scenario = scenario_file(tmp_path, duration=3000, anchors=anchors, agents={"count": 2}, filter={"particles": 500})
    result = Result(tmp_path / "out")
    with served(tmp_path / "log", "run", scenario, "--out", result.folder, "--view", "--speed", 2) as (
        process,
        address,
    ):
        with browsing(chromium, address) as page:

            def cell(name, heading):
                return health(page)[name].get(heading)

            wait_until(lambda: cell("r1", "hears") == "4" and cell("r1", "error") and orange_in_scene(page))
            press(page, "Cut link")
            wait_until(lambda: [cell(name, "hears") for name in ("r1", "r2", "a3")] == ["3", "4", "3"])
            press(page, "Undo cut a3–r1")
            press(page, "Kill node")
            wait_until(lambda: cell("r1", "status") == "killed" and cell("r2", "hears") == "3")
            press(page, "Undo kill r1")
            press(page, "Raise loss")
            wait_until(lambda: cell("r1", "hears") and int((cell("r2", "lost") or "0 %")[:-2]) > 30)

        launcher = psutil.Process(process.pid)
        children = launcher.children()
        (server,) = [child for child in children if int(address.rsplit(":")[2]) in ports(child)]
        assert listening(server) == {"127.0.0.1"} and server.nice() > launcher.nice() and launcher.num_threads() == 1
        server.kill()
        wait_until(lambda: "the run goes on" in (tmp_path / "log").read_text())
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130 and not any(map(alive, children))

    cut, kill, loss = sorted(load_scenario(str(result.folder / "scenario.yaml")).faults, key=lambda fault: fault.at)
    assert (cut.senders, cut.receivers, cut.network.loss) == (("a3", "r1"), ("a3", "r1"), 1) and cut.lasts
    assert (kill.kill, loss.network.loss, loss.lasts, result.metrics["restarts"]) == (("r1",), 0.6, None, 1)
    assert "kill r1" in (result.folder / "report.html").read_text()
    still = [row[1:4] for row in result.truth("r1").tolist() if kill.at + 1 <= row[0] <= kill.end]
    assert len(still) > 2 and still[0] == still[-1]  # so the world's process had learnt of it too


def ports(process):
    return [one.laddr.port for one in process.net_connections() if one.status == psutil.CONN_LISTEN]
