import numpy as np
import pytest

from covey.agents.behaviours.waypoints import Waypoints, find_leg
from covey.testing import robot
from tests.agents.behaviours.bench import Bench
from tests.support import sim

HALL = [[3, 3], [17, 3], [17, 12], [3, 12]]
BOW = [[0, -9], [0, 0], [10, 10], [10, 0], [0, 10], [0, 0]]  # it crosses itself at 5, 5, and closes
THERE_AND_BACK = [[0, -9], [0, 0], [20, 0], [0, 0]]


@pytest.mark.parametrize(
    ("route", "here", "remembered", "leg"),
    [
        (BOW, [5, 5], 1, 1),
        (BOW, [5, 5], 3, 3),
        (BOW, [0, 0], 1, 1),
        (BOW, [0, 0], 5, 5),
        (BOW, [5, 5], 2, 3),  # the last record was lost
        (BOW, [10, 5], 5, 2),  # the record is of an earlier run
        (BOW, [30, 5], 2, 2),  # it was carried off
        (THERE_AND_BACK, [9, 0], 2, 2),
        (BOW, [10, 5], None, 2),
        (BOW, [5, 5], None, None),
        (BOW, [0, 0], None, None),
        (THERE_AND_BACK, [9, 0], None, None),
        (HALL, [17, 11.8], None, 1),
        (HALL, [3, 12], None, 2),
        (HALL, [5, 3], None, 0),
        (HALL, [15, 3], None, 0),
        (HALL, [9, 10], None, None),  # beside a leg, and not on it
    ],
)
def test_the_leg_to_go_on_with(route, here, remembered, leg):
    assert find_leg(np.array(route, float), np.array(here, float), 0.05, remembered) == leg


def test_with_no_record_it_waits_then_stands_at_a_crossing_and_says_why_until_it_is_told():
    told = {"options": {"waypoints": [[*place, 0] for place in BOW[1:]], "planar": True}, "restarted": True}
    behaviour = Waypoints()
    assert behaviour.step(robot(position=[10, 5], t=1, **told)) is None
    assert behaviour.step(robot(position=[10, 5], t=9, covariance=4 * np.eye(3), **told)) is None
    assert behaviour.step(robot(position=[5, 5], t=9, **told)) is None
    assert "cannot tell which leg" in behaviour.report()["waiting"]
    assert behaviour.step(robot(position=[5, 5], heading=2.36, t=20, remembered=[3, [0, -9, 0]], **told)).v[0] > 0.9
    assert behaviour.report() == {"reached": 3}


@pytest.mark.parametrize(("restarted", "reached"), [(True, 2), (False, 0)])
def test_only_a_restart_takes_up_what_an_anchor_holds(restarted, reached):
    bench, options = Bench(), {"waypoints": [[0, 0, 0], [0.1, 0, 0]], "planar": True}
    bench.start("r1", Waypoints, options)
    bench.run(3)
    bench.stop("r1")
    bench.start("r1", Waypoints, options, at=(0.7, 0, 0), restarted=restarted)
    bench.run(8)
    assert bench.report("r1") == {"reached": reached}


@pytest.mark.parametrize(
    ("route", "faults"),
    [
        (HALL, [{"at": 45, "for": 1, "kill": "r1"}]),
        ([*HALL, [10, 1], [3, 3]], [{"at": 12, "for": 1, "kill": "r1"}, {"at": 56, "for": 1, "kill": "r1"}]),
        (HALL, [{"at": 0, "partition": [["r1"]]}, {"at": 21, "for": 1, "kill": "r1"}]),
    ],
    ids=["at the last waypoint", "a closed route that crosses itself", "no record"],
)
def test_after_a_restart_it_goes_on_where_it_was(tmp_path, route, faults):
    start, *waypoints = ([*place, 0] for place in route)
    result = sim(
        tmp_path,
        motion="planar",
        duration=90,
        noise={"range": 0.1},
        filter={"particles": 1000},
        anchors={"a1": [0, 0, 2], "a2": [20, 0, 2], "a3": [20, 15, 2], "a4": [0, 15, 2]},
        agents={"count": 1, "confined": False, "each": {"r1": {"start": start, "heading": 0, "waypoints": waypoints}}},
        faults=faults,
    )
    track, length = result.truth("r1")[::5, 1:3], np.linalg.norm(np.diff(route, axis=0), axis=1).sum()
    assert all(np.linalg.norm(track - place, axis=1).min() < 0.8 for place in route)
    assert track[-1] == pytest.approx(route[-1], abs=0.5)
    assert np.linalg.norm(np.diff(track, axis=0), axis=1).sum() < length + 6
