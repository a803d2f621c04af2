import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covey.fusion.world import cells
from covey.fusion.world.targets import Claim, Miss, TargetClaims
from covey.fusion.world.tracks import Track


def claim(t, x, speed=0.0):
    return Claim(Track(t, np.array([x, 0.0, 0]), np.array([speed, 0.0, 0]), 0.01 * np.eye(3), 0.0, 0.01), (0, 0, 0))


def miss(t, x):
    return Miss(t, np.array([x, 0.0, 0]), 10.0)


def read(reports, flagged=()):
    """The one reading that every order of arrival gives."""
    readings = []
    for order in itertools.permutations(reports.items()):
        targets = TargetClaims(0.05)
        for source, report in order:
            targets.add(source, "t", report)
        readings.append(targets.read(flagged)["t"])
    assert len({repr(reading) for reading in readings}) == 1
    return readings[0]


def test_tracks_are_predicted_to_the_last_sighting_before_they_are_fused():
    target = read({"a": claim(10, 0, 2), "b": claim(11, 2, 2), "long ago": claim(2, -30)})
    assert (target.last_seen, target.sources, target.standing) == (11, ("a", "b"), "seen")
    assert target.mean == pytest.approx([2, 0, 0])


@pytest.mark.parametrize(
    ("misses", "standing"),
    [
        ({"b": miss(10, 3)}, "disputed"),
        ({"b": miss(10, 3), "c": miss(10.5, -3)}, "denied"),
        ({"too far": miss(10, 12), "too late": miss(20, 0)}, "seen"),
    ],
)
def test_those_who_look_and_see_nothing_have_votes(misses, standing):
    assert read({"a": claim(10, 0)} | misses).standing == standing


def test_a_denied_or_flagged_claim_does_not_hide_the_true_one():
    reports = {"liar": claim(20, 50), "a": claim(10, 0)}
    assert read(reports | {"b": miss(20, 50), "c": miss(20, 50)}).last_seen == read(reports, ["liar"]).last_seen == 10


@given(st.floats(-40, 40), st.floats(-40, 40), st.floats(0, 20), st.sampled_from([0.7, 1.0, 3.0]))
def test_a_disc_holds_the_cells_whose_centres_are_in_it(x, y, radius, cell):
    runs = cells.rows(cells.disc(x, y, radius, cell))
    found = {(column, row) for row, first, last in runs for column in range(first, last + 1)}
    near = itertools.product(*(range(int(at / cell) - 31, int(at / cell) + 31) for at in (x, y)))
    for column, row in near:
        beyond = math.hypot((column + 0.5) * cell - x, (row + 0.5) * cell - y) - radius
        assert abs(beyond) < 1e-6 or ((column, row) in found) == (beyond < 0)
