import contextlib
import csv
import re
import shlex

import pytest
from typer.testing import CliRunner

from covey.cli.app import app
from covey.experiments.trials import trial
from covey.experiments.trials.trial import run_trial
from covey.scenarios.loading.scenario import load_scenario
from tests.support import ROOT, covey, scenario_file

PAGE = (ROOT / "docs" / "experiments.md").read_text()
FRAGILE = """
import os
class Fragile:
    def step(self, robot):
        if robot.status == "dead_reckoning":
            os._exit(9)
"""


def test_the_pages_hunt_finds_the_one_anchor_that_matters(tmp_path):
    (tmp_path / "shed.yaml").write_text(re.search("```yaml\n(.*?)```", PAGE, re.DOTALL)[1])
    command = re.search("^covey (hunt shed.*)", PAGE, re.MULTILINE)[1]
    done = covey(*shlex.split(command), cwd=tmp_path)
    assert done.returncode == 1 and "with 1 fault:" in done.stdout, done.stderr

    minimal = (tmp_path / "shed-hunt" / "minimal.yaml").rename(tmp_path / "moved.yaml")
    assert list(map(str, load_scenario(str(minimal)).faults)) == ["kill a3"]
    again = covey("sim", minimal, "--out", tmp_path / "again")
    assert again.returncode == 1 and re.search("FAILED position.*", done.stdout)[0] in again.stdout


def test_a_process_that_dies_is_a_finding(tmp_path):
    (tmp_path / "fragile.py").write_text(FRAGILE)
    agents = {"count": 1, "behaviour": "fragile.py:Fragile"}
    scenario = scenario_file(tmp_path, duration=8, agents=agents, filter={"particles": 100}, expect={"restarts": "< 9"})
    done = covey("hunt", scenario, "--kinds", "unplug", "--out", tmp_path / "out")
    assert done.returncode == 1 and "the process died: exit status 9" in done.stdout
    (fault,) = load_scenario(str(tmp_path / "out" / "minimal.yaml")).faults
    assert str(fault) == "unplug r1 radio"


@pytest.mark.parametrize(
    ("expect", "status", "words", "runs"),
    [
        ({}, 2, "has no expect", 0),
        ({"restarts": "> 9"}, 1, "no added fault", 1),
        ({"restarts": "< 9"}, 0, "nothing broke", 4),
    ],
)
def test_a_hunt_with_nothing_to_find_says_so(tmp_path, monkeypatch, expect, status, words, runs):
    scenario, tries = scenario_file(tmp_path, duration=1, expect=expect), tmp_path / "out" / "tries.csv"
    # In this process, which must neither fork nor lose its signal handlers.
    monkeypatch.setattr(trial, "outcomes", lambda scenarios, _: (run_trial(one, tmp_path) for one in scenarios))
    monkeypatch.setattr("covey.cli.terminal.exits.interrupt_on_signals", lambda: None)
    monkeypatch.setattr("covey.cli.hunt.compiling_notice", contextlib.nullcontext)
    done = CliRunner().invoke(app, ["hunt", str(scenario), "--tries", "3", "--out", str(tries.parent)])
    assert done.exit_code == status and words in done.output
    assert (len(list(csv.DictReader(tries.open()))) if tries.exists() else 0) == runs
