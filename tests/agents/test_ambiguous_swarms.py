"""Ambiguity that comes through neighbours, and what an agent does about it."""

import msgpack
import pytest

from covey.agents import navigation_message
from covey.agents.navigation_message import Navigation
from covey.deploy.anchor_geometry import layout_faults
from covey.fusion.filter.ambiguity.fixity import Fixity
from tests import support

HALL = {"a1": [0, 0, 2], "a2": [18, 0, 2], "a3": [18, 14, 2], "a4": [0, 14, 2]}


def sim(folder, agents, **changes):
    base = {"motion": "planar", "noise": {"range": 0.1}, "duration": 12, "anchors": HALL, "filter": {"particles": 500}}
    agents = {"start_known_to": None, "area": [[-50, -50, 0], [50, 50, 0]]} | agents
    return support.sim(folder, **support.merged(base, changes), agents=agents)


@pytest.mark.parametrize("method", ["dpf", "ekf"])
def test_a_chain_is_fixed_only_as_far_as_it_is_rigid(tmp_path, method):
    places = {"r1": [8, 0, 0], "r2": [11, 6, 0], "r3": [19, 0, 0], "r4": [23, 8, 0], "r5": [34, 2, 0]}
    agents = {"count": 5, "behaviour": "stand", "each": {name: {"start": at} for name, at in places.items()}}
    anchors = {"a1": [0, 2, 2], "a2": [2, 9, 2], "a3": [4, -4, 2]}
    result = sim(tmp_path, agents, anchors=anchors, radio={"reach": 14}, filter={"method": method})
    found = {name: set(result.statuses(name, since=8)) for name in places}
    assert list(found.values()) == [{"tracking"}] * 2 + [{"ambiguous"}] * 2 + [{"starting"}]
    assert result.errors("r2", since=8).max() < 0.4
    assert all(result.comparison(name, since=8, planar=True).inside().all() for name in ("r3", "r4"))


def test_a_fixed_neighbour_settles_a_flip(tmp_path):
    each = {"r1": {"start": [5, -6, 0]}, "r2": {"start": [9, 8, 0]}}
    faults = [{"at": 0, "shadow": "r1", "hears": ["a1", "a2", "r2"]}, {"at": 0, "for": 5, "kill": "r2"}]
    result = sim(tmp_path, {"count": 2, "behaviour": "stand", "each": each}, faults=faults)
    assert result.statuses("r1")[20] == "ambiguous" and result.statuses("r1")[-1] == "tracking"
    assert result.errors("r1")[-1] < 0.3


@pytest.mark.parametrize("known_to", [None, {"position": 40}])
def test_robots_that_hear_only_each_other_never_track_nor_drive(tmp_path, known_to):
    each = {"r1": {"start": [4, 4, 0], "waypoints": [[9, 4, 0]]}, "r2": {"start": [4, 8, 0], "waypoints": [[9, 8, 0]]}}
    agents = {"count": 2, "each": each, "start_known_to": known_to}
    result = sim(tmp_path, agents, faults=[{"at": 0, "kill": list(HALL)}])
    assert "tracking" not in result.statuses("r1") + result.statuses("r2")
    assert abs(result.truth("r1")[-1, 1] - 4) < 1


def test_an_ambiguous_robot_places_no_views_and_says_why(tmp_path):
    agents = {"count": 1, "behaviour": "stand", "each": {"r1": {"start": [5, 6, 0]}}}
    agents |= {"area": [[0, 0, 0], [10, 10, 0]], "start_known_to": {"position": None, "attitude": 0.01}}
    faults = [{"at": 0, "kill": ["a3", "a4"]}]
    result = sim(tmp_path, agents, faults=faults, landmarks={"count": 3, "sight": 30}, duration=15)
    assert result.counters("r1")["views_unplaced"] > 5 and not result.world("r1")["landmarks"]
    assert result.statuses("r1")[-1] == "ambiguous"


@pytest.mark.parametrize(
    ("more", "fixity"),
    [
        ([], Fixity.FIXED),
        ([2], Fixity.FREE),
        ([999], Fixity.FREE),
        ([1, "later"], Fixity.BOUNDED),
        (["x"], 0),
        ([-1], 0),
    ],
)
def test_a_message_may_leave_its_fixity_out(more, fixity):
    known = list(Navigation("world", bytes(116), b"", 0.1, -1, 0.0))[:6]
    assert navigation_message.unpack(msgpack.packb(known + more)).fixity == fixity


def test_the_advice_on_level_anchors_names_side():
    level = [tuple(place) for place in HALL.values()]
    for anchors in (level, level[:3]):
        assert "side: below" in layout_faults(anchors, False)[0] and not layout_faults(anchors, False, "below")
    assert "no effect" in layout_faults(level, True, "below")[0]
