import pytest

from covey.fusion.filter.life_cycle import STATUS, TRANSITIONS, Event, LifeCycle, Phase


def statuses(has_start, *happenings):
    """A number lets that many seconds pass."""
    life_cycle, found = LifeCycle(has_start), []
    for one in happenings:
        life_cycle.handle(one) if isinstance(one, Event) else life_cycle.advance(one)
        found.append(life_cycle.status.value)
    return " ".join(found)


def test_with_no_start_it_is_starting_until_it_converges():
    found = statuses(False, 10, Event.PLACED, Event.FIX, 10, Event.CONTRADICTED, Event.FIX, Event.CONVERGED)
    assert found == "starting " * 6 + "tracking"


def test_a_stated_start_is_good_for_dead_reckoning_but_not_yet_for_tracking():
    assert statuses(True, 2, 2, Event.FIX, Event.CONVERGED) == "starting dead_reckoning starting tracking"


def test_silence_is_counted_from_the_last_fix():
    found = statuses(True, Event.CONVERGED, 2, Event.FIX, 2, 2, Event.FIX)
    assert found == "tracking " * 4 + "dead_reckoning tracking"


@pytest.mark.parametrize("silence", [0, 10])
def test_a_lost_node_stays_lost_until_it_converges(silence):
    found = statuses(True, Event.CONVERGED, silence, Event.CONTRADICTED, 10, Event.FIX, Event.CONVERGED)
    assert found.split()[2:] == ["lost", "lost", "lost", "tracking"]


def test_every_phase_has_a_status_and_a_way_to_tracking():
    reaching = {Phase.TRACKING}
    for _ in Phase:
        reaching |= {before for (before, _), after in TRANSITIONS.items() if after in reaching}
    assert reaching == set(STATUS) == set(Phase)
