import itertools
from dataclasses import replace

import pytest

from covey.experiments.hunt.folder import HuntFolder
from covey.experiments.hunt.schedules import Limits, Schedules
from covey.experiments.hunt.search import Hunt
from covey.experiments.hunt.shrinking import one_milder
from covey.experiments.trials import trial
from covey.experiments.trials.trial import Outcome
from covey.files.errors import InputError
from covey.scenarios.faults.schema import KINDS
from covey.scenarios.loading.scenario import load_scenario

LIMITS = Limits(
    kinds=(), nodes=(), faults=3, start=0, until=None, longest=None, loss=0.9, latency=1, outliers=0.3, offset=5
)


def drawn(scenario, count, seed=1, **limits):
    return list(itertools.islice(Schedules(scenario, replace(LIMITS, **limits)).draw(seed, scenario.duration), count))


def missed(metric, value=9.0):
    return Outcome(30.0, missed=[{"metric": metric, "expected": "< 1", "value": value}])


def hunted(monkeypatch, judge, *overrides, seed=1, **limits):
    """`judge` stands in for the simulator, so that the least failing schedule is known."""
    monkeypatch.setattr(
        trial, "outcomes", lambda scenarios, _: (judge(one.faults) or Outcome(30.0) for one in scenarios)
    )
    scenario = load_scenario("demo", overrides)
    hunt = Hunt(scenario, 1, lambda *_: None)
    hunt.search(Schedules(scenario, replace(LIMITS, **limits)), seed, 2000)
    assert hunt.shrink()
    return hunt.finding


def test_every_kind_is_drawn_and_reads_back_from_its_file(tmp_path):
    scenario = load_scenario("dead_ends", ["radio.protocol=timestamps", "landmarks.count=3", "anchors.007=[1, 1, 1]"])
    faults = tuple(itertools.chain(*drawn(scenario, 40, kinds=tuple(KINDS))))
    assert {fault.kind for fault in faults} == KINDS.keys()
    faults += tuple(mild for fault in faults[::3] for (mild,) in one_milder((fault,), scenario.duration))
    with_faults = scenario.model_copy(update={"faults": faults})
    HuntFolder(tmp_path, scenario, False).write_scenario("all.yaml", with_faults, Outcome(crash="two\nlines"))
    assert load_scenario(str(tmp_path / "all.yaml")).model_dump() == with_faults.model_dump()


def test_schedules_follow_the_seed_and_keep_to_the_limits():
    scenario = load_scenario("demo")
    assert drawn(scenario, 20) == drawn(scenario, 20) != drawn(scenario, 20, seed=2)
    limits = {"nodes": ("r2", "a1"), "faults": 2, "start": 4.5, "until": 20, "longest": 6, "loss": 0.35, "latency": 0.1}
    schedules = drawn(scenario, 300, **limits)
    faults = list(itertools.chain(*schedules))
    assert max(map(len, schedules)) == 2
    assert {name for fault in faults for _, name in fault.names()} == {"r2", "a1"}
    assert min(f.at for f in faults) == 4.5 and max(f.end for f in faults) == 20 and max(f.lasts for f in faults) == 6
    networks = [fault.network for fault in faults if fault.network]
    assert max(one.loss for one in networks) == 0.35 and max(one.latency for one in networks) == 0.1


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"kinds": ("kil",)}, "did you mean 'kill'"),
        ({"kinds": ("lie",)}, "needs landmarks or targets"),
        ({"kinds": ("unplug",), "nodes": ("a1",)}, "needs an agent"),
        ({"nodes": ("r77",)}, "'r77' is no node"),
        ({"start": 10, "until": 10}, "leaves no time"),
    ],
)
def test_limits_that_do_not_fit_are_refused(limits, message):
    with pytest.raises(InputError, match=message):
        Schedules(load_scenario("demo"), replace(LIMITS, **limits))


@pytest.mark.parametrize("seed", range(3))
def test_two_faults_that_fail_only_together_are_all_that_is_left(monkeypatch, seed):
    def judge(faults):
        active = [fault for fault in faults if fault.at <= 12 < fault.end]
        is_cut = any("r1" in group for fault in active for group in fault.partition or ())
        return is_cut and any(fault.strikes("pause", "a2") for fault in active) and missed("position_rmse")

    faults = sorted(hunted(monkeypatch, judge, seed=seed, faults=8).case.faults, key=lambda fault: fault.kind)
    assert list(map(str, faults)) == ["partition r1", "pause a2"]
    assert [min(fault.end, 30) - fault.at for fault in faults] == [1, 1]


def test_a_fault_that_an_expectation_rests_on_stays(monkeypatch):
    def judge(faults):
        kills = {name for fault in faults for name in fault.kill or ()}
        return ("a3" in kills or "r4" not in kills) and missed("restarts")

    case = hunted(monkeypatch, judge).case
    assert (list(map(str, case.own)), list(map(str, case.added))) == (["kill r4"], ["kill a3"])


def test_shrinking_does_not_slip_to_another_failure(monkeypatch):
    def judge(faults):
        dead = sum(min(fault.end, 30) - fault.at for fault in faults if fault.strikes("kill", "a1"))
        return dead and (Outcome(crash=f"r1 crashed: KeyError: {dead}") if dead > 6 else missed("tracking"))

    finding = hunted(monkeypatch, judge)
    assert finding.outcome.crash and [fault.lasts for fault in finding.case.faults] == [7]
