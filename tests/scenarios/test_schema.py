import math

import pytest

from covey.experiments.planning.of_scenario import plan_scenario
from covey.files.errors import InputError
from covey.files.yaml_file import dump_yaml
from covey.scenarios.loading.scenario import load_scenario, shipped
from covey.scenarios.metrics import judge


def load(tmp_path, text, *overrides):
    (tmp_path / "s.yaml").write_text(text)
    return load_scenario(str(tmp_path / "s.yaml"), overrides)


def test_units_and_overrides(tmp_path):
    text = "duration: 5 min\nnetwork: {loss: 10 %, latency: 20 ms}\nnoise: {bearing: 90 deg}"
    scenario = load(tmp_path, text, "network.bandwidth=250 kbit/s", "agents.count=7")
    assert (scenario.name, scenario.duration, scenario.agents.count) == ("s", 300, 7)
    assert (scenario.network.loss, scenario.network.latency, scenario.network.bandwidth) == (0.1, 0.02, 250_000)
    assert scenario.noise.bearing == pytest.approx(math.pi / 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("durration: 5", "durration: unknown key; did you mean 'duration'"),
        ("network: {los: 0.1}", "network.los: unknown key; did you mean 'loss'"),
        ("agents: {each: {r1: {noise: {rang: 1}}}}", "agents.each.r1.noise.rang: unknown key; did you mean 'range'"),
        ("agents: {start_known_to: {positon: 1}}", "did you mean 'position'"),
        ("faults: [{at: 1, kil: r1}]", "faults.0.kil: unknown key; did you mean 'kill'"),
        ("faults: [{network: {latncy: 1}}]", "did you mean 'latency'"),
        ("faults: [{lasts: 3, kill: r1}]", "faults.0.lasts: unknown key"),
        ("motion: plannar", "motion: 'plannar' is not a choice; did you mean 'planar'"),
        ("network: {loss: 30}", "network.loss: should be less than or equal to 1"),
        ("duration: 5 m", "duration: should be a number, plain or in s, ms"),
        ("duration: .nan", "duration: should be a finite number"),
        ("duration: true", "duration: should be a number"),
        ("noise: 3", "noise: should be keys and values"),
        ("anchors: {a1: [1, 2]}", "anchors.a1: should be three numbers"),
        ("anchors: {../x: [1, 2, 3]}", "a name should be"),
        ("anchors: {'=1+1': [1, 2, 3]}", "a name should be"),
        ("anchors: {r1: [1, 2, 3]}", "anchors.r1: another node has this name"),
        ("agents: {each: {r9: {}}}", "agents.each.r9: is no agent"),
        ("agents: {behaviour: waypoints}", "r1 has no waypoints"),
        ("agents: {area: [[1, 1, 1], [0, 2, 2]]}", "low corner first"),
        ("faults: [{at: 1}]", "faults.0: names no fault"),
        ("faults: [{kill: r1, pause: r2}]", "has both 'kill' and 'pause'"),
        ("faults: [{kill: r1, share: 0.1}]", "faults.0.share: does not go with 'kill'"),
        ("faults: [{kill: r11}]", "faults.0.kill: 'r11' is no node; did you mean 'r1'"),
        ("faults: [{partition: [[r1], [r1, r2]]}]", "'r1' stands twice"),
        ("expect: {position_rsme: '< 1'}", "is no metric; did you mean 'position_rmse'"),
        ("expect: {position_rmse: 1}", "should be a comparison in quotes"),
        ("format: 2", "from a newer covey"),
    ],
)
def test_a_bad_scenario_is_placed_and_explained(tmp_path, text, message):
    with pytest.raises(InputError, match=r"s\.yaml:3: ") as raised:
        load(tmp_path, f"seed: 1\n\n{text}")
    assert message in str(raised.value)


def test_an_empty_section_means_its_defaults_but_a_null_start_means_not_known(tmp_path):
    scenario = load(tmp_path, "faults:\n# - {kill: r1}\nnetwork:\nagents: {start_known_to: null}")
    assert (scenario.faults, scenario.network.loss, scenario.agents.start_known_to) == ((), 0, None)


def test_the_line_is_that_of_the_key_itself(tmp_path):
    with pytest.raises(InputError, match=r"s\.yaml:5: faults\.1\.fro"):
        load(tmp_path, "faults:\n  - at: 1\n    kill: r1\n  - at: 2\n    fro: 3\n    kill: r2")


def test_a_bad_override_is_blamed_on_the_command_line(tmp_path):
    with pytest.raises(InputError, match=r"^--set filter.partcles=9: .* did you mean 'particles'"):
        load(tmp_path, "filter: {rate: 5}", "filter.partcles=9")


@pytest.mark.parametrize("name", shipped())
def test_the_settings_in_force_load_as_the_same_plan(tmp_path, name):
    overrides = ["agents.each.r1.noise.range=1", "faults=[{network: {loss: 0.5}, from: r1}, {at: 1, clock_reset: r2}]"]
    scenario = load_scenario(name, [*overrides, "noise.gyro=0.01", "network.latency=1"])
    again = load(tmp_path, dump_yaml(scenario.model_dump(mode="json")))
    assert plan_scenario(again).nodes == plan_scenario(scenario).nodes
    link = plan_scenario(again).timetable().conditions(0, "r1", "r2")
    assert (link.loss, link.latency) == (0.5, 1)


def test_expectations():
    expect = {"position_rmse": "< 50 cm", "inside_95": ">= 90 %, <= 99 %", "attitude_rmse": "< 1"}
    assert [one["passed"] for one in judge(expect, {"position_rmse": 0.4, "inside_95": 0.995})] == [True, False, False]
