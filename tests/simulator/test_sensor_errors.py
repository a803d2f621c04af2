import math

import numpy as np
import pytest

from covey.scenarios.loading.scenario import completed
from covey.scenarios.schema import Scenario
from covey.sensors.samples import Gyro, Ranges
from covey.simulator.world import World

QUIET = {"noise": {"range": 0, "gyro": 0, "velocity": 0}, "motion": "planar"}
STANDING = {"count": 1, "behaviour": "stand", "each": {"r1": {"start": [2, 2, 0]}}}
ANCHORS = {"a1": [12, 2, 0], "a2": [2, 7, 0]}


def samples(kind, seconds, folder=None, **keys):
    scenario = Scenario.model_validate(QUIET | {"anchors": ANCHORS, "agents": STANDING} | keys)
    world = World(completed(scenario, folder) if folder else scenario)
    return [sample for sample in world.advance(seconds)["r1"] if isinstance(sample, kind)], world


def ranges(seconds, **keys):
    return np.array([sample.ranges for sample in samples(Ranges, seconds, **keys)[0]])


def test_anchors_stand_off_their_stated_places_by_the_surveys_error():
    anchors = {f"a{number}": [number, 9, 0] for number in range(200)}
    (sample,), world = samples(Ranges, 0.2, anchors=anchors, errors={"survey": 0.2})
    true = np.array([world.places()[name] for name in anchors])
    assert (true - list(anchors.values())).std() == pytest.approx(0.2, rel=0.1)
    assert sample.ranges == pytest.approx(np.linalg.norm(true - [2, 2, 0], axis=1))


def test_an_anchor_can_be_bumped():
    measured = ranges(2, faults=[{"at": 1, "carry": "a1", "by": [0.4, 0, 0]}])
    assert measured[[0, -1]] == pytest.approx(np.array([[10, 5], [10.4, 5]]))


def test_a_links_bias_lasts_and_is_its_own():
    anchors = {f"a{number}": [12, 2, 0] for number in range(250)}
    bias = ranges(20, anchors=anchors, errors={"link_bias": 0.2, "link_bias_time": 4}) - 10
    assert bias.std() == pytest.approx(0.2, rel=0.15) and abs(bias.mean(axis=1)).max() < 0.05
    after = {lag: (bias[: -5 * lag] * bias[5 * lag :]).mean() / bias.var() for lag in (1, 4, 16)}
    assert after == pytest.approx({1: 0.97, 4: math.exp(-0.5), 16: 0}, abs=0.25)


def test_walls_lengthen_ranges_and_many_block_them(tmp_path):
    racks = [[[x, 1], [x + 0.5, 1], [x + 0.5, 3], [x, 3]] for x in (4, 6, 8, 10)]
    (tmp_path / "map.yaml").write_text(f"boundary: [[0, 0], [14, 0], [14, 8], [0, 8]]\nobstacles: {racks}\n")
    anchors = {"none": [2, 8, 0], "one": [5, 2, 0], "three": [9, 2, 0], "four": [12, 2, 0]}
    keys = {"anchors": anchors, "mission": {"map": "map.yaml", "start": [2, 5]}, "radio": {"walls": 0.5}}
    (sample,), _ = samples(Ranges, 0.2, tmp_path, **keys)
    added = dict(zip(sample.peers, np.subtract(sample.ranges, [6, 3, 7]), strict=True))
    assert added["none"] == 0 and 0.25 <= added["one"] <= 0.75 and 0.75 <= added["three"] <= 2.25


@pytest.mark.parametrize("reads", [None, 0])
def test_a_frozen_radio_repeats_itself(reads):
    fault = {"at": 1.1, "for": 1, "freeze": "a1"} | ({} if reads is None else {"reads": reads})
    frozen, other = ranges(3, noise={"range": 0.1}, faults=[fault]).T
    assert set(frozen[5:10]) == {frozen[4] if reads is None else 0} and frozen[10] != frozen[9]
    assert len(set(other)) == len(other)


def test_a_gyro_drifts_as_a_random_walk():
    rates = np.array([sample.w for sample in samples(Gyro, 20, errors={"gyro_drift": 0.01})[0]])
    assert np.diff(rates, axis=0).std() * math.sqrt(50) == pytest.approx(0.01, rel=0.1)


def test_late_samples_carry_the_time_at_which_they_are_reported():
    walking = {"agents": {"count": 1}}
    timely, late = (samples(Ranges, 2, errors={"range_latency": lag}, **walking)[0] for lag in (0, 0.3))
    assert [sample.ranges for sample in late] == [sample.ranges for sample in timely[:-2]]
    assert [sample.t for sample in late] == pytest.approx([sample.t + 0.3 for sample in timely[:-2]])
