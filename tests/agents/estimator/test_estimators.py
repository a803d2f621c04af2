import json
import subprocess
import sys

import numpy as np
import pytest

import covey
from tests import support
from tests.deploy.fleets import write_fleet
from tests.support import ROOT, SMALL
from tests.test_docs import block

COUNTING = """
import numpy as np
from covey import Estimator, PoseEstimate

class Own(Estimator):
    def step(self, new):
        new.send({"at": np.array([new.t])})
        assert all(one.value["at"][0] > 0 and 0 <= one.age < 5 for one in new.messages)
        return PoseEstimate([len({one.source for one in new.messages}), len(new.ranges), 0], np.eye(3))
"""


@pytest.fixture
def counting(tmp_path):
    """Its x is the number of peers that it heard in the step, and its y the number of its ranges."""
    (tmp_path / "own.py").write_text(COUNTING)
    return f"{tmp_path}/own.py:Own"


def test_its_messages_meet_the_same_faults(counting):
    faults = [{"at": 4, "for": 4, "partition": [["r1"]]}]
    result = covey.simulate(SMALL, settings={"filter.method": counting, "duration": 12, "faults": faults})
    poses = result.poses["r1"]
    assert [set(poses["x"][abs(poses["t"] - t) < 1]) for t in (2, 6, 10)] == [{2}, {0}, {2}]
    assert set(poses["y"]) == {6} and result.metrics["messages_refused"] == 0


def test_it_runs_in_processes_and_a_replay_runs_it_only_when_asked(tmp_path, counting):
    scenario = support.scenario_file(tmp_path, duration=4, filter={"method": "own.py:Own"})
    assert support.covey("run", scenario, "--out", tmp_path / "run").returncode == 0
    assert covey.load(tmp_path / "run").poses["r1"]["x"].max() == 2
    with pytest.raises(covey.InputError, match=r"filter\.method"):
        covey.replay(tmp_path / "run")
    assert covey.replay(tmp_path / "run", settings={"filter.method": counting}).poses["r1"]["x"].max() == 2


def test_the_manuals_example_runs_on_a_log(tmp_path):
    (tmp_path / "centroid.py").write_text(block("estimators.md", "python"))
    result = covey.replay(ROOT / "examples" / "log", settings={"filter.method": f"{tmp_path}/centroid.py:Centroid"})
    assert 1 < result.metrics["position_rmse"] < 10


def test_a_bundle_carries_it(tmp_path, counting):
    fleet = write_fleet(tmp_path, filter={"method": "own.py:Own"})
    assert support.covey("deploy", fleet, "--out", tmp_path / "bundles").returncode == 0
    (tmp_path / "own.py").unlink()
    assert support.covey("check", tmp_path / "bundles" / "r1" / "fleet.yaml").returncode == 0


@pytest.mark.parametrize(
    ("returned", "said"),
    [
        ("1 / 0", "own.py:9: ZeroDivisionError"),
        ("[0, 0, 0]", "should return None or a covey.PoseEstimate"),
        ("PoseEstimate([0, 0, np.nan], np.eye(3))", "position should be finite"),
        ("PoseEstimate([0, 0, 0], -np.eye(3))", "not positive semi-definite"),
        ("PoseEstimate([0, 0, 0], np.eye(3), status='fine')", "'fine' is not a valid Status"),
    ],
)
def test_a_mistake_leaves_the_robot_lost_and_is_named(tmp_path, returned, said):
    (tmp_path / "own.py").write_text(COUNTING.rpartition("return")[0] + f"return {returned}\n")
    me = covey.Localizer("r1", filter={"method": f"{tmp_path}/own.py:Own"})
    with pytest.raises(covey.InputError, match=said):
        me.step(0)


def test_a_run_whose_estimator_raises_exits_with_3(tmp_path):
    (tmp_path / "own.py").write_text(COUNTING.replace("new.t]", "1 / (new.t < 1)]"))
    scenario = support.scenario_file(tmp_path, duration=3, filter={"method": "own.py:Own"})
    done = support.covey("sim", scenario, "--out", tmp_path / "out")
    assert done.returncode == 3 and "its estimator failed: own.py:7: ZeroDivisionError" in done.stderr
    assert json.loads((tmp_path / "out" / "report.json").read_text())["nodes"]["r1"]["status"] == "lost"


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"filter.method": "dfp"}, "the nearest is 'dpf'"),
        ({"filter.method": "gone.py:Own"}, "cannot be loaded"),
        ({"filter.method": "json:JSONDecoder"}, "derive it from covey.Estimator"),
        ({"filter.method": "gone.py:Own", "mapping": {}}, "cannot run under mapping"),
    ],
)
def test_what_cannot_run_is_refused(settings, said):
    with pytest.raises(covey.InputError, match=said):
        covey.simulate(SMALL, settings=settings)


def test_the_shipped_example_compares_its_own_with_dpf(tmp_path):
    example = ROOT / "examples" / "own_estimator.py"
    assert len(example.read_text().splitlines()) < 60
    printed = subprocess.run([sys.executable, example], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    dpf, own = (float(line.split()[1]) for line in printed.splitlines())
    assert np.isfinite(own) and 0 < dpf < own
    assert [path.name for path in tmp_path.iterdir()] == ["own_estimator.png"]
