"""What `--overwrite` may replace, in each kind of folder."""

import shutil

import pytest
from PIL import Image

import covey
from covey.experiments.evaluation.merging.folder import check_destination
from covey.experiments.hunt.folder import HuntFolder
from covey.experiments.sweep.folder import SweepFolder
from covey.experiments.sweep.grid import Grid
from covey.experiments.trials.trial import Outcome
from covey.scenarios.loading.scenario import load_scenario
from tests import support
from tests.support import ROOT, SMALL, merged

TINY = merged(SMALL, {"duration": 1, "agents": {"count": 1}, "filter": {"particles": 100}})


@pytest.fixture
def out(tmp_path):
    """A result of the first release."""
    return shutil.copytree(ROOT / "tests" / "compatibility" / "format_1" / "result", tmp_path / "out")


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def write(folder, *names, text="mine"):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def refused(folder, message, call):
    before = contents(folder)
    with pytest.raises(covey.InputError, match=message):
        call()
    assert contents(folder) == before


def overwrite(out, scenario=TINY, **settings):
    return covey.simulate(scenario, settings, out=out, overwrite=True, plots=False)


@pytest.mark.parametrize("was_killed", [False, True])
def test_all_of_an_earlier_result_goes_and_nothing_else(out, tmp_path, was_killed):
    own = ["notes.txt", "logs/monday/ranges.csv", "truth/mocap.csv", "world/barn.json", "poses/r1-best.csv"]
    write(out, *own)
    if was_killed:
        (out / "report.json").unlink()
    overwrite(out)
    assert contents(out) == contents(overwrite(tmp_path / "fresh").folder) | dict.fromkeys(own, b"mine")


def test_a_folder_that_only_looks_like_a_result_is_refused(tmp_path):
    write(tmp_path, "scenario.yaml", "poses/r1.csv", "logs/r1.log", "report.json", "site.json", text="{}")
    refused(tmp_path, "holds no result", lambda: overwrite(tmp_path))


def test_a_users_file_in_the_way_is_refused(out):
    write(out, "truth/r3.csv")
    refused(out, "r3.csv: is no part of the earlier result", lambda: overwrite(out, **{"agents.count": 3}))


def test_a_link_goes_and_what_it_leads_to_stays(out, tmp_path):
    (out / "truth").symlink_to(moved := (out / "truth").rename(tmp_path / "moved"))
    before = contents(moved)
    overwrite(out)
    assert contents(moved) == before and not (out / "truth").is_symlink()


def test_no_input_may_lie_where_the_result_goes(out, tmp_path):
    log = shutil.copytree(ROOT / "examples" / "log", out / "logs" / "monday")
    (tmp_path / "link").symlink_to(log)
    write(out, "world/own.py", text="class Own:\n    def step(self, robot): ...")
    Image.new("L", (40, 40), 255).save(out / "mission.png")
    write(tmp_path, "map.yaml", text="image: out/mission.png\nresolution: 1\norigin: [-20, -20, 0]\n")
    for call in (
        lambda: covey.replay(log, out=out, overwrite=True),
        lambda: covey.replay(tmp_path / "link", out=out, overwrite=True),
        lambda: covey.replay(out, out=out / "poses" / "..", overwrite=True),
        lambda: overwrite(out, support.scenario_file(out, **TINY)),
        lambda: overwrite(out, **{"agents.behaviour": f"{out}/world/own.py:Own"}),
        lambda: overwrite(out, mission={"map": tmp_path / "map.yaml", "start": [0, 0], "goal": [5, 5]}),
    ):
        with pytest.raises(covey.InputError, match=r"is (an|the) input"):
            call()
    assert (log / "ranges.csv").exists() and (out / "recording" / "r2.1.mcap").exists()


def test_a_hunt_spares_its_input_and_the_users_files(tmp_path):
    scenario = load_scenario("demo", ["duration=1", "faults=[]", "expect={restarts: '> 0'}"])
    HuntFolder(out := tmp_path / "out", scenario, False).write_scenario("minimal.yaml", scenario, Outcome())
    before = contents(out)
    done = support.covey("hunt", out / "minimal.yaml", "--out", out, "--overwrite")
    assert done.returncode == 2 and "is an input" in done.stderr and contents(out) == before
    HuntFolder(out, scenario, True)
    assert contents(out).keys() == {"tries.csv"}
    write(out, "found.yaml")
    refused(out, "is no part of the earlier hunt", lambda: HuntFolder(out, scenario, True))
    write(out, "tries.csv")
    refused(out, "holds no hunt", lambda: HuntFolder(out, scenario, True))


def test_a_sweep_spares_its_input_and_the_users_files(tmp_path):
    grid = Grid("demo", [], ["network.loss=0,0.5"], "1")
    SweepFolder(tmp_path, grid, False).write_tables()
    write(tmp_path, "by-network.loss.png", "by-hand.png")
    refused(tmp_path, "is an input", lambda: SweepFolder(tmp_path, grid, True, [], [tmp_path / "by-network.loss.png"]))
    refused(tmp_path, "is no part of the earlier sweep", lambda: SweepFolder(tmp_path, grid, True, ["hand"]))
    SweepFolder(tmp_path, grid, True)
    assert contents(tmp_path).keys() == {"runs.jsonl", "by-hand.png"}
    write(tmp_path, "runs.jsonl", text='{"loss": 0.1}')
    refused(tmp_path, "holds no sweep", lambda: SweepFolder(tmp_path, grid, True))


def test_a_folder_that_only_looks_like_a_merge_is_refused(tmp_path):
    write(tmp_path, "rejected.g2o", "poses/a.tum")
    refused(tmp_path, "holds no result", lambda: check_destination(tmp_path, True, []))
