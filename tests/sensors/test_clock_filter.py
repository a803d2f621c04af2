from collections import Counter

import numpy as np
import pytest

from covey.scenarios.schema import Scenario
from covey.sensors.clock_filter import LIGHT, NOMINAL_DELAY, TICK, WRAP, ClockFilter, elapsed
from covey.sensors.samples import Exchange, Ranges
from covey.simulator.radios import Crystals


def errors(times, sigma=0.1, faults=()):
    """The error of each range that comes out, by time, for a true distance of 30 m."""
    scenario = Scenario.model_validate({"anchors": {"a": [0, 0, 0]}, "noise": {"range": sigma}, "faults": faults})
    crystals, counters, noise = Crystals(scenario), Counter(), np.random.default_rng(1)
    clock_filter, found = ClockFilter(sigma, counters), {}
    for t in times:
        (exchange,) = crystals.exchanges("r1", Ranges(t, ["a"], [30 + sigma * noise.standard_normal()]))
        if ranges := clock_filter.range(exchange):
            found[t] = ranges.ranges[0] - 30
    return found, counters


def test_by_hand_with_fast_and_slow_crystals_and_a_wrap():
    def exchange(t):
        flight = 10 / LIGHT + NOMINAL_DELAY
        ours = lambda at: round(at * (1 + 20e-6) / TICK - 0.2005 / TICK) % WRAP  # noqa: E731
        theirs = lambda at: round(at * (1 - 20e-6) / TICK) % WRAP  # noqa: E731
        return Exchange(t, "a", ours(t), theirs(t + flight), theirs(t + flight + 1e-3), ours(t + 2 * flight + 1e-3))

    clock_filter, wrapped = ClockFilter(0.1, Counter()), exchange(0.2)
    assert wrapped.reply_received < wrapped.poll_sent
    naive = (
        elapsed(wrapped.reply_received, wrapped.poll_sent) - elapsed(wrapped.reply_sent, wrapped.poll_received)
    ) / 2
    assert (naive - NOMINAL_DELAY) * LIGHT == pytest.approx(16, abs=0.02)
    assert clock_filter.range(exchange(0.0)) is None
    assert clock_filter.range(wrapped).ranges[0] == pytest.approx(10, abs=0.01)
    assert clock_filter.clocks["a"].state[1] == pytest.approx(-40e-6, rel=1e-3)


def test_ranges_keep_their_noise_and_gain_none_over_many_wraps():
    found, counters = errors(np.arange(0, 200, 0.2).tolist())
    assert len(found) == 999 and not counters
    assert abs(np.mean(list(found.values()))) < 0.01
    assert np.std(list(found.values())) == pytest.approx(0.1, rel=0.07)


@pytest.mark.parametrize("who", ["a", "r1"])
@pytest.mark.parametrize("at", [10.1, 10.0002], ids=["between exchanges", "inside one"])
def test_a_reset_costs_one_range_at_most(who, at):
    found, counters = errors([step / 5 for step in range(100)], faults=[{"at": at, "clock_reset": who}])
    assert len(found) >= 98 and max(map(abs, found.values())) < 0.4
    assert counters["clock_jumps"] == 1


@pytest.mark.parametrize("times", [[0, 0.2, 0.4, 40.4, 40.6], [10.0 * step for step in range(20)]], ids=["gap", "slow"])
def test_gaps_longer_than_half_a_wrap(times):
    found, _ = errors(times)
    assert times[-1] in found and max(map(abs, found.values())) < 0.4
