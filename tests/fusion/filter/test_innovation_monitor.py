import numpy as np
import pytest

from covey.fusion.filter.innovation_monitor import OWN_SENSORS, InnovationMonitor
from tests.fusion.filter.rig import ranges_to, rows_along_x


def worst_miss(residuals, anchors=4, since_fix=0.0, monitor=None, **fields):
    """`residuals` has a row for each step and a column for each link, in standard deviations of 1 m."""
    monitor, ranges = monitor or InnovationMonitor(), ranges_to(np.zeros((len(residuals[0]), 3)))
    ranges["fixed"][anchors:] = False
    steps = (rows_along_x(len(step), residual=step, innovation_variance=1, **fields) for step in residuals)
    return max(monitor.update(rows, ranges, index / 5, since_fix) for index, rows in enumerate(steps))


def test_white_noise_and_outliers_raise_no_alarm():
    random = np.random.default_rng(1)
    assert (
        worst_miss(random.normal(size=(500, 4)) + (random.random((500, 4)) < 0.5) * random.uniform(0, 500, (500, 4)))
        == 0
    )


@pytest.mark.parametrize(
    ("step", "anchors", "miss"),
    [([6, -8, 0, 0], 4, 8), ([6, 0, 0, 0], 4, 0), ([6, 7, 0, 0, 0, 0, 0], 3, 7), ([0, 0, 0, 6, 7, 0, 0], 3, 0)],
    ids=["half of all", "one link", "most anchors", "a few neighbours"],
)
def test_the_links_vote(step, anchors, miss):
    assert worst_miss([step] * 20, anchors) == miss


def test_a_lone_peer_is_believed_only_after_long_with_no_fix():
    assert (worst_miss([[6]] * 20, since_fix=5.0), worst_miss([[6]] * 20, since_fix=11.0)) == (0, 6)


def test_a_miss_is_given_in_metres():
    assert worst_miss([[4, 4]] * 20, metres=10, channel=1) == 40


def test_the_nodes_own_sensors_have_a_bias_but_no_vote():
    monitor = InnovationMonitor()
    assert worst_miss([[6]] * 30, since_fix=60.0, monitor=monitor, has_peer=False, channel=2) == 0
    assert monitor.links["bias"][OWN_SENSORS, :3] == pytest.approx([0, 0, 3], abs=0.01)
    monitor.reset()
    assert not monitor.links["bias"].any()
