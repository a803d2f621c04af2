import math

import numpy as np
import pytest

import covey
from tests.support import ROOT

ANCHORS = {"a1": [0, 0, 0], "a2": [20, 0, 0], "a3": [10, 15, 0]}
KEYS = {"motion": "planar", "noise": {"range": 0.1}, "filter": {"particles": 1000}}


def test_a_robot_that_hears_one_anchor_is_placed_by_its_neighbours_messages():
    """Their clocks are hours apart. r3 drives in a circle, and the others stand."""
    random, offsets = np.random.default_rng(1), {"r1": 0.0, "r2": 7200.0, "r3": 1.7e9}
    robots = {name: covey.Localizer(name, ANCHORS, seed=1, **KEYS) for name in offsets}
    for t in np.arange(0, 30, 0.2):
        places = ANCHORS | {
            "r1": [4, 9, 0],
            "r2": [16, 8, 0],
            "r3": [10 + 2 * math.sin(t / 4), 5 - 2 * math.cos(t / 4), 0],
        }
        poses = {}
        for name, me in robots.items():
            moving = name == "r3"
            me.gyro(t + offsets[name], [0, 0, 0.25 * moving])
            me.command(t + offsets[name], [0.5 * moving, 0, 0])
            for peer in ("a1", "r1", "r2") if moving else ANCHORS:
                me.range(t + offsets[name], peer, math.dist(places[name], places[peer]) + random.normal(0, 0.1))
            poses[name] = me.step(t + offsets[name])
        for name, me in robots.items():
            for pose in poses.values():
                me.receive(t + offsets[name], pose.message)
    last = poses["r3"]
    assert math.dist(last.position, places["r3"]) < 0.3 and last.covariance.trace() < 0.3**2
    assert (last.status, last.frame) == ("tracking", "world")


def test_it_follows_a_log_as_a_replay_does():
    log = ROOT / "examples" / "log"

    def rows(name):
        return np.genfromtxt(log / f"{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")

    me = covey.Localizer("me", {row["id"]: [row["x"], row["y"], row["z"]] for row in rows("anchors")}, seed=1, **KEYS)
    truth = rows("truth")[rows("truth")["id"] == (name := rows("truth")["id"][0])]
    events = [(row["t"], me.gyro, [0, 0, row["wz"]]) for row in rows("gyro") if row["id"] == name]
    events += [(row["t"], me.command, [row["vx"], 0, 0]) for row in rows("cmd_vel") if row["id"] == name]
    events += [(row["t"], me.range, row["peer"], row["range"]) for row in rows("ranges") if row["id"] == name]
    events += [(t, me.step) for t in truth["t"]]
    poses = [take(t, *values) for t, take, *values in sorted(events, key=lambda event: event[0])]
    last = [pose for pose in poses if pose][-1]
    assert math.dist(last.position[:2], truth[-1][["x", "y"]].tolist()) < 0.4


def test_damaged_input_is_counted_and_a_step_can_be_asked_for_twice():
    me = covey.Localizer("r1", ANCHORS, **KEYS)
    me.receive(0, b"\x05\x00noise")
    me.range(0, "a1", math.nan)
    assert me.step(0.2) is me.step(0.2)
    assert (me.counters["messages_malformed"], me.counters["samples_malformed"]) == (1, 1)


@pytest.mark.parametrize(
    ("mistake", "said"),
    [
        (lambda: covey.Localizer("r1", ANCHORS, moton="planar"), "did you mean 'motion'"),
        (lambda: covey.Localizer("r1", {"a1": [0, "x", 0]}), "a1.position"),
        (lambda: covey.Localizer("a1", ANCHORS), "is an anchor too"),
        (lambda: covey.Localizer("r1", ANCHORS).gyro(0, 0.1), "three numbers"),
        (lambda: covey.Localizer("r1", ANCHORS).step(math.nan), "is no time"),
        (lambda: covey.Localizer("r1", ANCHORS).receive(0, "text"), "is bytes"),
        (lambda: [*map(covey.Localizer("r1", ANCHORS).step, (2, 1))], "never goes back"),
    ],
)
def test_a_mistake_is_named(mistake, said):
    with pytest.raises(covey.InputError, match=said):
        mistake()
