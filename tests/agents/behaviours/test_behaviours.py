import json

import pytest

from tests.support import ROOT, Result, covey, replay, scenario_file, sim

EXAMPLES = ROOT / "examples" / "behaviours"
TALKER = """
from covey import Drive

class Talker:
    heard = []  # each node has a class of its own

    def step(self, robot):
        if 1 < robot.t < 1.3:
            robot.send("hello", {"from": robot.name, "at": robot.position})
        self.heard += [message.value["from"] for message in robot.messages]
        self.near = sorted(robot.neighbours)
        if robot.name == "r2" and robot.t > 5:
            return FAULT
        return Drive((0.5, 0, 0), (0, 0, 0))

    def report(self):
        return {"heard": sorted(set(self.heard)), "near": self.near}
"""


def talker(tmp_path, fault="None", **changes):
    (tmp_path / "my file.py").write_text(TALKER.replace("FAULT", fault))
    return scenario_file(tmp_path, duration=8, agents={"behaviour": "my file.py:Talker"}, **changes)


def reports(result):
    return {name: node["behaviour"] for name, node in result.report["nodes"].items() if "behaviour" in node}


@pytest.mark.parametrize("command", [["sim"], ["run", "--speed", 2]])
def test_one_file_steers_and_talks_in_sim_and_in_run(tmp_path, command):
    assert covey(*command, talker(tmp_path, network={"loss": 0.3}), "--out", tmp_path / "out").returncode == 0
    result = Result(tmp_path / "out")
    assert reports(result)["r1"] == {"heard": ["r2", "r3"], "near": ["r2", "r3"]}
    assert abs(result.truth("r1")[-1, 1:4] - result.truth("r1")[0, 1:4]).max() > 2

    (tmp_path / "my file.py").write_text("raise SystemExit('a replay must not run this')")
    assert replay(result.folder, tmp_path / "again").files("poses") == result.files("poses")


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("1 / 0", "my file.py:13: ZeroDivisionError"),
        ("exit(4)", "my file.py:13: SystemExit"),
        ("robot.send('t', {1: 2})", "my file.py:13: ValueError"),
        ("Drive((float('nan'), 0, 0), (0, 0, 0))", "my file.py:7: ValueError: step should return"),
    ],
)
def test_one_that_raises_stops_its_robot_alone_and_its_line_is_named(tmp_path, fault, said):
    done = covey("sim", talker(tmp_path, fault), "--out", tmp_path / "out")
    assert done.returncode == 3 and "r2 stopped" in done.stderr and said in done.stderr
    result = Result(tmp_path / "out")
    moved = {name: abs(result.truth(name)[-1] - result.truth(name)[-10])[1:4].max() for name in ("r1", "r2")}
    assert moved["r2"] == 0 < moved["r1"] and result.poses("r2")[-1, 0] == 8


@pytest.mark.parametrize(
    ("source", "name", "said"),
    [
        ("x = 1\ndef (:", "b.py:B", "b.py:2: SyntaxError"),
        ("\n\nimport no_such_thing", "b.py:B", "b.py:3: ModuleNotFoundError"),
        (TALKER, "b.py:Talkr", "did you mean 'Talker'?"),
        ("", "missing.py:B", "cannot be loaded"),
        ("", "no.such.module:B", "cannot be loaded"),
        ("", "navigat", "did you mean 'navigate'?"),
    ],
)
def test_one_that_cannot_be_loaded_is_bad_input(tmp_path, source, name, said):
    (tmp_path / "b.py").write_text(source)
    done = covey("check", scenario_file(tmp_path, agents={"behaviour": name}))
    assert done.returncode == 2 and said in done.stderr


def test_an_importable_name_works_too(tmp_path):
    options = {"waypoints": [[0, 0, 5]], "planar": False}
    agents = {"count": 1, "behaviour": "covey.agents.behaviours.waypoints:Waypoints", "options": options}
    assert sim(tmp_path, agents=agents).truth("r1")[-1, 1:4] == pytest.approx([0, 0, 5], abs=1)


def test_the_examples_do_their_jobs(tmp_path):
    for name in ("formation", "search"):
        assert covey("sim", EXAMPLES / f"{name}.yaml", "--out", tmp_path / name, "--no-record").returncode == 0
    assert all(report["miss"] < 1 for name, report in reports(Result(tmp_path / "formation")).items() if name != "r1")
    search = Result(tmp_path / "search")
    assert {report["cells_left"] for report in reports(search).values()} == {0}
    assert json.dumps(sorted(search.world("r1")["targets"])) == '["t1", "t2"]'
