import gc
import json
import math
import pickle  # noqa: TID251
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import covey
from tests import support
from tests.support import ROOT, SMALL, merged

TINY = merged(SMALL, {"duration": 3, "filter": {"particles": 200}})
RELEASED = ROOT / "tests" / "compatibility" / "format_1" / "result"
INTERRUPTING = """
import signal
class Interrupting:
    def step(self, robot):
        if robot.t > 1:
            signal.raise_signal(robot.options["signal"])
"""


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The working directory, which takes the temporary files too."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture(autouse=True)
def nothing_frozen():
    """Objects that an earlier test's node has frozen may die meanwhile, which would change their count."""
    gc.unfreeze()


def process_state():
    handlers = [signal.getsignal(one) for one in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGALRM)]
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    return handlers, signal.getitimer(signal.ITIMER_REAL), gc.get_threshold(), gc.get_freeze_count(), limits


def test_the_pages_examples_run(scratch, capsys):
    names = {}
    for example in re.findall("```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL):
        exec(example, names)
    assert capsys.readouterr().out.startswith("True 0.") and (scratch / "monday" / "report.html").is_file()


def test_a_run_prints_nothing_and_leaves_nothing_behind(scratch, capfd):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (250, limits[1]))
    try:
        before = process_state()
        result = covey.simulate(TINY)
        assert process_state() == before
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert capfd.readouterr() == ("", "") and not list(scratch.iterdir())
    assert result.passed and result.folder is None and result.diagnoses == result.notes == []
    assert (pickle.loads(pickle.dumps(result)).poses["r1"] == result.poses["r1"]).all()


def test_python_and_the_command_line_give_the_same_result(tmp_path):
    file = support.scenario_file(tmp_path, **TINY)
    options = ["--set", "seed=2", "--set", "network.loss=0.25", "--set", "anchors.a1=[-9, -9, 0]"]
    assert support.covey("sim", file, "--out", tmp_path / "out", *options).returncode == 0
    settings = {"seed": np.int64(2), "network.loss": np.float32(0.25), "anchors.a1": np.array([-9, -9, 0])}
    keys = json.loads(json.dumps(TINY))
    loaded = covey.load(tmp_path / "out")
    for result in (covey.simulate(file, settings=settings), covey.simulate(keys, settings=settings)):
        assert result.metrics == loaded.metrics and (result.poses["r2"] == loaded.poses["r2"]).all()
    assert keys == TINY
    for part, track in (("poses", loaded.poses["r1"]), ("truth", loaded.truth["r1"])):
        heading, *rows = (tmp_path / "out" / part / "r1.csv").read_text().splitlines()
        assert track.dtype.names == tuple(heading.split(",")) and track["y"][-1] == float(rows[-1].split(",")[2])
        assert np.loadtxt(tmp_path / "out" / part / "r1.tum").tolist() == [list(row)[:8] for row in track.tolist()]
    assert loaded.poses["r1"]["status"][-1] == "tracking"

    assert (covey.replay(tmp_path / "out").poses["r1"] == loaded.poses["r1"]).all()
    again = covey.replay(tmp_path / "out", settings={"expect": {"position_rmse": "< 1e-5"}, "name": "null: 🤖"})
    assert not again.passed and again.report["name"] == "null: 🤖" and "failed" in repr(again)


def test_runs_in_threads_are_as_if_alone():
    before = process_state()
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda seed: covey.simulate(TINY, {"seed": seed}), (1, 2, 1)))
    assert results[0].metrics == results[2].metrics != results[1].metrics and process_state() == before


def test_ctrl_c_raises_once_the_report_is_written(tmp_path):
    (tmp_path / "it.py").write_text(INTERRUPTING)
    settings = {"agents.behaviour": f"{tmp_path}/it.py:Interrupting", "agents.options": {"signal": signal.SIGINT}}
    before = process_state()
    with pytest.raises(KeyboardInterrupt):
        covey.simulate(TINY, settings, out=tmp_path / "out", plots=False)
    kept = covey.load(tmp_path / "out")
    assert kept.report["outcome"] == "interrupted" and not kept.passed and process_state() == before


def test_sigterm_still_ends_the_callers_process(tmp_path, scratch, monkeypatch):
    (tmp_path / "it.py").write_text(INTERRUPTING)
    settings = {"agents.behaviour": f"{tmp_path}/it.py:Interrupting", "agents.options": {"signal": 15}}
    monkeypatch.setenv("TMPDIR", str(scratch))
    done = subprocess.run([sys.executable, "-c", f"import covey; covey.simulate({TINY}, {settings})"], cwd=ROOT)
    assert done.returncode == -signal.SIGTERM and not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: covey.simulate("dmeo"), "did you mean 'demo'"),
        (lambda: covey.simulate(7), "is no name, path or dict"),
        (lambda: covey.simulate(TINY | {"duratoin": 1}), "the scenario: duratoin: unknown key"),
        (lambda: covey.simulate("demo", {"network.los": 0}), r"^settings\['network.los'\]: .* did you mean 'loss'"),
        (lambda: covey.simulate("demo", {"duration": math.nan}), "finite"),
        (lambda: covey.simulate("demo", {"agents.behaviour": covey.Behaviour}), "FILE.py:CLASS"),
        (lambda: covey.simulate("demo", ["seed=1"]), "is no dict"),
        (lambda: covey.simulate("demo", {"seed=": 1}), "is no dotted key"),
        (lambda: covey.simulate("demo", out=RELEASED), "with out=, or add overwrite=True"),
        (lambda: covey.replay("nowhere"), "does not exist"),
        (lambda: covey.replay(None), "is no path"),
        (lambda: covey.load("nowhere"), "does not exist"),
        (lambda: covey.load(ROOT / "docs"), "holds no result"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(covey.InputError, match=message):
        call()


def test_a_released_result_loads_and_a_damaged_one_says_so(tmp_path):
    result = covey.load(folder := shutil.copytree(RELEASED, tmp_path / "result"))
    assert result.poses.keys() == result.truth.keys() == {"r1", "r2"} and result.diagnoses == []
    found = [{"kind": "nlos", "subjects": ["a1"], "text": "late"}]
    (folder / "report.json").write_text(json.dumps(result.report | {"diagnoses": found}))
    assert covey.load(folder).diagnoses == found
    for file, text, message in [
        ("poses/r1.csv", "t,x\n1,oops\n", "r1.csv: is damaged"),
        ("report.json", '{"format": 2}', "newer covey"),
        ("report.json", "[", "report.json: is damaged"),
    ]:
        (folder / file).write_text(text)
        with pytest.raises(covey.InputError, match=message):
            covey.load(folder)
