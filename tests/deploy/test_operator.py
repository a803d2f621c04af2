"""The operator's commands, against real nodes on loopback."""

import contextlib
import json
import shutil

import pytest

from covey.cli import operating
from covey.deploy.fleet import load_fleet
from covey.deploy.keys import renew_keys
from covey.deploy.roster import read_roster
from covey.files.errors import InputError
from covey.runtime.life import Life, RecordedLife
from tests.deploy.fleets import PLACED, Running, moving, robot_software, stopped, until, write_fleet
from tests.support import ROOT, covey, wait_until

PATIENCE = 60.0
CRUISE = """
from covey import Behaviour, Drive

class Cruise(Behaviour):
    def step(self, robot):
        return Drive((robot.options["pace"], 0, 0), (0, 0, 0))
"""
CRUISER = PLACED | {"behaviour": "cruise.py:Cruise", "options": {"pace": 0.5}}
ECHO = {"type": "cmd_vel", "v": [0, 0, 0], "w": [0, 0, 0]}


def fleet_of(folder, agents, **keys):
    (folder / "cruise.py").write_text(CRUISE)
    fleet = write_fleet(folder, {}, agents, safety={"max_sigma": 1000}, **keys)
    renew_keys(folder / "keys", list(agents), [])
    return fleet


def status(fleet, capsys, timeout=PATIENCE):
    capsys.readouterr()
    operating.status(fleet, timeout, as_json=True)
    return json.loads(capsys.readouterr().out)["nodes"]


def test_a_fleet_is_stopped_across_a_restart_resumed_and_sent(tmp_path, capsys):
    deaf = {"radio": {"protocol": "dwm1001", "port": "unplugged"}}
    fleet = fleet_of(tmp_path, {"r1": CRUISER, "r2": deaf}, keys="keys")
    with contextlib.ExitStack() as stack:
        r1, r2 = (stack.enter_context(robot_software(load_fleet(fleet).member(name).local)) for name in ("r1", "r2"))
        first, second = (stack.enter_context(Running(fleet, name)) for name in ("r1", "r2"))
        until(r1, moving, ECHO)
        second.logged("peer heard")
        done = covey("stop", fleet, "--timeout", PATIENCE)
        assert (done.returncode, done.stdout) == (0, "stopped: r1, r2\n")
        until(r1, stopped("operator"), ECHO), until(r2, stopped("operator"))
        nodes = status(fleet, capsys)
        assert [nodes["r1"][key] for key in ("status", "stop_reason", "peers")] == [
            "dead_reckoning",
            "operator",
            ["r2"],
        ]
        assert nodes["r2"]["devices"][0]["silent"] and "its radio is silent" in nodes["r2"]["notes"][0]

        first.process.terminate()
        until(r1, stopped("shutdown"))
        first.process.wait(60)
        assert operating.resume(fleet, [], 1.5) == 1 and "r1 did not confirm" in capsys.readouterr().err
        stack.enter_context(Running(fleet, "r1"))
        assert stopped("operator")(until(r1, lambda one: one["type"] == "drive" and not stopped("shutdown")(one), ECHO))
        assert operating.send(fleet, [], None, ["pace=0.25"], PATIENCE) == 0
        assert operating.resume(fleet, ["r1"], PATIENCE) == 0
        assert until(r1, moving, ECHO)["v"][0] == 0.25

    (recorded,) = map(RecordedLife, (tmp_path / "recordings").glob("r1.1.*.mcap"))
    again = Life(recorded.birth, None)
    for now, events in recorded.steps():
        again.take(now, events)
    assert again.node.stop_reason() == "operator" and again.node.counters["messages_taken"]
    secret = load_fleet(fleet).keys("r1")
    assert secret.secret not in repr(recorded.reader.header) + (tmp_path / "r1.log").read_text()


@pytest.mark.parametrize("keys", [{}, {"keys": "keys", "bus": {"datagrams": "never"}}], ids=["no keys", "no UDP"])
def test_it_works_with_no_keys_and_with_no_datagrams(tmp_path, capsys, keys):
    fleet = fleet_of(tmp_path, {"r1": CRUISER}, **keys)
    with Running(fleet, "r1") as node:
        node.logged("started")
        assert operating.stop(fleet, ["r1"], PATIENCE) == 0
        assert operating.send(fleet, [], None, ["pace=fast"], PATIENCE) == 0
        assert "its behaviour failed: cruise.py" in status(fleet, capsys)["r1"]["failure"]
        assert operating.send(fleet, [], "1,2", [], PATIENCE) == 1 and "r1 refused" in capsys.readouterr().err
        if keys:
            shutil.rmtree(tmp_path / "keys")
            renew_keys(tmp_path / "keys", ["r1"], [])
            assert wait_until(lambda: status(fleet, capsys, 3.0)["r1"]["status"] == "refused", 30)


def test_the_roster_is_what_the_whole_file_says_and_outlasts_a_mistake(tmp_path):
    nodes = "nodes: {a1: {position: [0, 0, 2], radio: {id: 1}}, r1: {}, r2: {address: 'localhost:7'}}"
    (own := tmp_path / "own.yaml").write_text(nodes)
    for path in (own, write_fleet(tmp_path), ROOT / "examples" / "yard.yaml"):
        assert read_roster(path) == load_fleet(path).roster
    own.write_text(f"{nodes}\nfilter: {{particles: many}}")
    assert list(read_roster(own).addresses) == ["r1", "r2"]


@pytest.mark.parametrize(
    ("names", "goal", "options", "said"),
    [
        ([], "1;2", [], "is not X,Y"),
        ([], "nan,2", [], "is not X,Y"),
        ([], None, [], "nothing to send"),
        ([], None, ["a=" + "x" * 600], "at most"),
        (["r9"], "1,2", [], "no such robot"),
        (["r2"], "1,2", [], "has no behaviour"),
    ],
)
def test_a_bad_command_is_refused_before_anything_is_sent(tmp_path, names, goal, options, said):
    with pytest.raises(InputError, match=said):
        operating.send(fleet_of(tmp_path, {"r1": CRUISER, "r2": {}}), names, goal, options, 1.0)
