from hypothesis import given
from hypothesis import strategies as st

from covey.bus.dedup import MAX_LIVES, WINDOW, Dedup


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 1), st.integers(0, 30) | st.integers(0, 3 * WINDOW))))
def test_it_agrees_with_a_set_inside_the_window(messages):
    dedup, seen = Dedup(), set()
    for source, life, sequence in messages:
        highest = max((s for *who, s in seen if who == [source, life]), default=0)
        assert dedup.is_new(source, life, sequence) == (
            (source, life, sequence) not in seen and sequence > highest - WINDOW
        )
        seen.add((source, life, sequence))


def test_a_huge_jump_costs_no_memory():
    dedup = Dedup()
    assert dedup.is_new("a", 0, 1) and dedup.is_new("a", 0, 2**63) and not dedup.is_new("a", 0, 2**63)


def test_the_quietest_life_is_forgotten_first():
    dedup = Dedup()
    dedup.is_new("quiet", 0, 1)
    dedup.is_new("busy", 0, 1)
    for life in range(MAX_LIVES):
        dedup.is_new(str(life), 0, 1)
        assert not dedup.is_new("busy", 0, 1)
    assert dedup.is_new("quiet", 0, 1)
