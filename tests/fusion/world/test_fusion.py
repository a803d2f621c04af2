import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covey import Fusion, Update
from covey.fusion.filter.state import ENSEMBLE_SIZE

EYE = np.eye(3)


def fused(updates, **options):
    fusion = Fusion(**options)
    for update in updates:
        fusion.add(update)
    return fusion


def reading(fusion):
    beliefs = {entity: fusion.belief(entity) for entity in fusion.entities()}
    return fusion.flagged(), {
        entity: (one.mean.tobytes(), one.cov.tobytes(), one.sources, one.quarantined, one.disputed)
        for entity, one in beliefs.items()
    }


def said(source, entity, x, sigma=0.1, **fields):
    return Update.of(source, entity, [x, 0, 0], sigma**2 * EYE, **fields)


def test_the_worked_figures():
    spreads = [(0.5, 0.8, 0.3), (1.2, 0.4, 0.9), (0.7, 1.5, 0.6), (2.0, 1.8, 2.2)]
    four = fused(Update.of(f"r{n}", "x", [0, 0, 0], np.diag(spread)) for n, spread in enumerate(spreads))
    assert four.belief("x").cov.trace() == pytest.approx(0.563, abs=5e-4)
    assert fused(said(f"r{n}", "x", 1, 0.5) for n in range(25)).belief("x").cov == pytest.approx(0.25 / 25 * EYE)


@pytest.mark.parametrize("seed", range(20))
def test_the_sum_is_one_central_weighted_least_squares(seed):
    draws = np.random.default_rng(seed)
    roots = np.tril(draws.uniform(-0.3, 0.3, (12, 3, 3))) + EYE
    means = draws.uniform(-9, 9, 3) + np.matvec(roots, draws.uniform(-1, 1, (12, 3)))
    belief = fused(Update.of(f"r{n}", "x", means[n], root @ root.T) for n, root in enumerate(roots)).belief("x")
    design = np.linalg.inv(roots)
    central = np.linalg.lstsq(design.reshape(-1, 3), np.matvec(design, means).ravel())[0]
    assert len(belief.sources) == 12 and abs(belief.mean - central).max() < 1e-12
    assert abs(belief.cov - np.linalg.inv(design.reshape(-1, 3).T @ design.reshape(-1, 3))).max() < 1e-12


small = st.integers(0, 2)
ORDER = {"sequence": st.integers(0, 4), "segment": small, "life": st.integers(0, 4), "generation": small}
updates = st.builds(
    said,
    st.sampled_from("abcde"),
    st.sampled_from("wxyz"),
    st.floats(-0.1, 0.1) | st.floats(4.9, 5.1) | st.floats(-9, 9),
    st.floats(0.01, 3),
    observations=small,
    tentative=st.booleans(),
    **ORDER,
)


@given(st.lists(updates, max_size=50), st.integers())
def test_order_duplication_and_grouping_change_no_bit(some, seed):
    draws = random.Random(seed)
    shuffled = [*some, *draws.choices(some, k=len(some))]
    draws.shuffle(shuffled)
    groups = [Fusion() for _ in range(3)]
    for update in shuffled:
        group = draws.choice(groups)
        group.add(update)
        group.belief(update.entity)  # reading in between leaves no trace
    merged = fused(update for group in groups for update in group.updates())
    assert reading(fused(some)) == reading(fused(shuffled)) == reading(merged)


def test_a_newer_update_replaces_its_older_self():
    belief = fused([said("a", "x", 1.0, sequence=2, observations=9), said("a", "x", 1.1, sequence=1)]).belief("x")
    assert belief.mean[0] == pytest.approx(1) and belief.sources == {"a": 9}


@given(
    st.lists(st.builds(said, st.just("a"), st.just("x"), st.just(0), small.map(lambda n: n + 1), **ORDER), min_size=20)
)
def test_what_gives_way_to_newer_lives_does_not_depend_on_the_order(some):
    assert reading(fused(some)) == reading(fused(reversed(some))) == reading(fused(some * 2))


def test_restarts_do_not_add_up_and_what_only_an_old_life_saw_is_kept():
    lives = [said("a", "x", 0, life=1000 - count, generation=count) for count in range(100)]
    fusion = fused([said("a", "long ago", 3, life=1000), *lives])
    assert [update.generation for update in fusion.updates() if update.entity == "x"] == [99, 98, 97, 96, 95, 94]
    assert fusion.belief("long ago").mean[0] == pytest.approx(3)


def test_sources_are_counted_and_not_their_precision():
    belief = fused([said("liar", "x", 5, 1e-6), said("a", "x", 0), said("b", "x", 0.1)]).belief("x")
    assert belief.mean[0] == pytest.approx(0.05) and belief.quarantined == ("liar",) and not belief.disputed


def test_many_vague_sources_refute_a_sure_one_that_each_would_accept():
    assert fused([said("liar", "x", 2, 1e-3), *(said(f"r{n}", "x", 0, 1) for n in range(20))]).belief("x").mean[0] == 0


def test_a_vague_source_does_not_join_two_parties():
    belief = fused([said("a", "x", 0), said("b", "x", 0), said("c", "x", 5), said("vague", "x", 2, 50)]).belief("x")
    assert belief.quarantined == ("c",)


def test_a_robot_has_one_vote_however_many_segments_and_lives():
    liar = [said("liar", "x", 5, segment=segment, life=life) for segment in range(3) for life in range(3)]
    assert fused([*liar, said("a", "x", 0)]).belief("x").disputed
    assert fused([*liar, said("a", "x", 0), said("b", "x", 0)]).belief("x").mean[0] == 0


def test_a_broken_sensor_is_flagged_spoils_nothing_and_earns_its_trust_back():
    racks = [f"rack{n}" for n in range(5)]
    fusion = fused(said(source, rack, 0, sequence=1) for source in "abc" for rack in racks)
    fusion.add(said("c", "seen before", 7, sequence=0))
    for n, rack in enumerate([*racks[:2], "seen before", "seen during", *racks[2:]]):
        assert not fusion.flagged() or n > 4
        fusion.add(said("c", rack, 12, segment=1, sequence=2 + n))
    assert fusion.flagged() == ["c"]
    assert fusion.belief("rack0").sources.keys() == {"a", "b", "c"}, "what it said before still counts"
    for n, rack in enumerate(racks[:3]):
        fusion.add(said("c", rack, 0, sequence=20 + n))
    assert not fusion.flagged()
    assert fusion.belief("seen before").mean[0] == pytest.approx(7) and fusion.belief("seen during").disputed


def test_one_moved_thing_flags_nobody():
    before = [said(source, f"rack{n}", 0, sequence=n) for source in "abc" for n in range(5)]
    assert not fused([*before, said("c", "rack0", 9, segment=1, sequence=9)]).flagged()


def test_errors_that_sources_share_do_not_average_out():
    draws = np.random.default_rng(1)
    common = 0.1**0.5 * draws.standard_normal((3, ENSEMBLE_SIZE))
    errors = common + 0.9**0.5 * draws.standard_normal((200, 3, ENSEMBLE_SIZE))
    belief = fused(said(f"r{n}", "x", 0, 1, errors=own) for n, own in enumerate(errors)).belief("x")
    assert belief.cov.trace() == pytest.approx((common**2).sum() / ENSEMBLE_SIZE + 3 * 0.9 / 200, rel=0.15)


def test_bearings_alone_place_a_thing_once_they_cross():
    def bearing(source, direction):
        information = 100 * (EYE - np.outer(direction, direction))
        return Update(source, "x", information, information @ [3, 4, 5])

    fusion = fused([bearing("a", [0.6, 0.8, 0])])
    assert fusion.belief("x") is None and fusion.belief("unknown") is None
    fusion.add(bearing("b", [0, 0.6, 0.8]))
    assert fusion.belief("x").mean == pytest.approx([3, 4, 5])


@pytest.mark.parametrize(
    ("update", "reason"),
    [
        (Update("a", "x", EYE * np.nan, [0, 0, 0], 9), "not_finite"),
        (Update("a", "x", EYE, [np.inf, 0, 0], 9), "not_finite"),
        (Update("a", "x", 1e300 * EYE, [0, 0, 0], 9), "not_finite"),
        (Update.of("a", "x", [0, 0, 0], 0 * EYE, sequence=9), "not_finite"),
        (Update("a", "x", np.diag([1, 1, -0.01]), [0, 0, 0], 9), "not_psd"),
        (Update("a", "x", np.triu(np.ones((3, 3))), [0, 0, 0], 9), "not_psd"),
        (Update.of("a", "x", [0, 0, 0], [[1, 2, 0], [2, 1, 0], [0, 0, 1]], sequence=9), "not_psd"),
        (Update("a", "x", np.eye(2), [0, 0], 9), "malformed"),
        (Update("a", "x", EYE, "abc", 9), "malformed"),
        (Update("a", "x", EYE, [0, 0, 0], None), "malformed"),
        (Update("a", 7, EYE, [0, 0, 0]), "malformed"),
        (said("a", "one too many", 0), "over_limit"),
        (said("a", "x", 0, segment=3), "over_limit"),
    ],
)
def test_a_bad_update_is_counted_and_harms_nothing(update, reason):
    fusion = fused([said("a", "x", 1), said("a", "y", 2), said("b", "x", 1)], most_entities=2)
    before = reading(fusion)
    assert not fusion.add(update)
    assert fusion.refused == {reason: 1} and reading(fusion) == before
