import csv

import numpy as np
import pytest
from scipy import stats

from covey.experiments.sweep.folder import SweepFolder
from covey.experiments.sweep.grid import Grid, parse_seeds, parse_vary
from covey.experiments.sweep.job_bundle import pack, unpack
from covey.experiments.sweep.plots import plot_key
from covey.experiments.sweep.statistics import figure_of
from covey.experiments.trials.spreadsheet import csv_line
from covey.experiments.trials.trial import Outcome
from covey.files.errors import InputError
from covey.scenarios.loading.scenario import load_scenario, shipped
from tests.support import scenario_file


def test_seeds_are_ranges_and_lists():
    assert parse_seeds("7, 1..3,2") == [1, 2, 3, 7]


def test_a_comma_in_brackets_or_quotes_parts_no_values():
    assert parse_vary('faults=[],[{at: 1, kill: r1}], "a,b",30 %,a.py:B') == (
        "faults",
        ["[]", "[{at: 1, kill: r1}]", '"a,b"', "30 %", "a.py:B"],
    )


@pytest.mark.parametrize(
    ("overrides", "varied", "seeds", "message"),
    [
        ([], [], "5..1", "--seeds: 5..1 is empty"),
        ([], [], "1-5", "--seeds: '1-5' is no seed or range"),
        ([], [], "1..99999999999", "--seeds: names over"),
        ([], ["network.loss"], "1", "is not KEY=A,B"),
        ([], ["network.loss=[0,1"], "1", "cannot be told apart"),
        ([], ["network.loss=0,7"], "1", "--vary network.loss=7: network.loss: should be less"),
        ([], ["network.los=0,1"], "1", "did you mean 'loss'"),
        ([], ["duration=1,2", "duration=3"], "1", "varied twice"),
        (["seed=3"], [], "1", "use --seeds"),
        ([], ["duration=1,2,3"], "1..50000", "150000 runs"),
    ],
)
def test_a_mistake_is_found_before_anything_runs(overrides, varied, seeds, message):
    with pytest.raises(InputError, match=message):
        Grid("demo", overrides, varied, seeds)


@pytest.mark.parametrize("name", shipped())
def test_a_job_bundle_gives_the_same_scenario_back(name, tmp_path):
    scenario = load_scenario(name, ["seed=9"])
    unpacked = unpack(pack(scenario), 9, tmp_path)
    assert pack(unpacked) == pack(scenario)
    assert unpacked.model_dump(exclude={"mission": {"map"}}) == scenario.model_dump(exclude={"mission": {"map"}})
    assert not unpacked.mission or unpacked.mission.map.startswith(str(tmp_path))


def test_the_interval_is_students():
    values = np.random.default_rng(1).normal(3, 2, 7)
    assert figure_of(values)[2:4] == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    assert figure_of([4.0]).low_95 is None


def test_text_stays_text_and_numbers_stay_numbers():
    cells = ["=1+1", " @x", "-2+3", "-0.5", -1.5, 'a,"b"\rc', None]
    assert next(csv.reader([csv_line(cells)])) == ["'=1+1", "' @x", "'-2+3", "-0.5", "-1.5", 'a,"b"\rc', ""]


def test_a_folder_takes_more_runs_but_never_loses_one(tmp_path):
    (tmp_path / "mine.py").write_text("class Mine:\n    def step(self, robot): ...\n")
    scenario, out = str(scenario_file(tmp_path, agents={"behaviour": "mine.py:Mine"})), tmp_path / "out"

    def opened(seeds, *overrides, overwrite=False):
        return SweepFolder(out, Grid(scenario, overrides, [], seeds), overwrite)

    first, outcome = opened("1"), Outcome(20.0, {"position_rmse": 0.25})
    first.add(Grid(scenario, [], [], "1").runs[0], outcome)
    with pytest.raises(InputError, match="another sweep is running"):
        opened("1")
    del first
    assert list(opened("1..2").outcomes.values()) == [outcome]

    def refusal(*arguments):
        try:
            opened(*arguments)
        except InputError as error:
            return str(error)

    assert "other settings" in refusal("2") and "other settings" in refusal("1", "duration=5")
    (tmp_path / "mine.py").write_text("class Mine:\n    def step(self, robot): return None\n")
    assert "other settings, seeds or files" in refusal("1")
    opened("1", overwrite=True).write_tables()
    (out / "runs.jsonl").write_text("[]\n")
    assert "runs.jsonl:1: is damaged" in refusal("1")
    assert not opened("1", overwrite=True).outcomes
    (out / "runs.jsonl").rename(out / "notes.txt")
    assert "holds no sweep" in refusal("1")


def test_a_plot_takes_any_text_and_missing_runs(tmp_path):
    grid = Grid("demo", [], [r"name=$\broken$,_b", "network.loss=0,10 %"], "1..2")
    outcomes = {run.key: Outcome(1.0, {"tracking": run.seed / 3}) for run in grid.runs[:5]}
    plot_key(tmp_path / "plot.png", grid, "name", ["tracking"], outcomes)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
