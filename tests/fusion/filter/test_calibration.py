import numpy as np
import pytest

from covey.fusion.filter.calibration import MAX_GROUPS, Calibration
from covey.fusion.filter.linear import kalman_gain
from covey.fusion.filter.state import ParameterGroup
from tests.fusion.filter.rig import SIGMA, rows_along_x

OFFSET = {"sensor": [ParameterGroup((0.3,), ("offset",))]}


def calibrated(offset, position_variance, count=100):
    """After one update by `count` readings of x that are all off by `offset`. Also the pose's shift."""
    calibration, prior = Calibration(OFFSET), np.diag([position_variance] + [0.0] * 8)
    rows = rows_along_x(count, residual=offset, variance=SIGMA**2, inflated_variance=SIGMA**2)
    effect = calibration.effect_on(rows, np.ones((count, 1)))
    calibration.update(rows, effect, *kalman_gain(rows, prior, 3.0, prior), learn=True)
    return calibration, calibration.revise(1.0)


@pytest.mark.parametrize("offset", [0.01, 0.035, 0.2])
def test_the_estimate_is_the_spike_and_slab_posterior_mean(offset):
    noise, slab = SIGMA**2 / 100 * np.exp(1 / 600), 0.3**2  # a second's fading
    odds = 0.1 / 0.9 * np.sqrt(noise / (noise + slab)) * np.exp(offset**2 / 2 * (1 / noise - 1 / (noise + slab)))
    expected = odds / (1 + odds) * slab / (slab + noise) * offset
    assert calibrated(offset, 0.0)[0].summary()["offset"] == pytest.approx(expected)


def test_an_offset_that_the_pose_could_explain_stays_zero_and_widens_the_pose():
    calibration, _ = calibrated(0.2, position_variance=1e4)
    assert abs(calibration.values[0]) < 1e-5
    assert calibration.widen(np.zeros((9, 9)), 0.0)[0][0, 0] == pytest.approx(0.1 * 0.3**2, rel=1e-3)


def test_a_new_estimate_undoes_what_the_offset_did_to_the_pose():
    calibration, shift = calibrated(0.2, position_variance=SIGMA**2 / 100)  # the pose took up half of it
    assert calibration.values[0] == pytest.approx(0.2, rel=0.01) and shift[0] == pytest.approx(0.1, rel=0.01)
    calibration.forget()
    assert not calibration.values.any() and not calibration.sensitivity.any()


def test_each_model_gets_its_own_parameters_in_its_own_order():
    first = [ParameterGroup((1.0, 1.0)), ParameterGroup((1.0,), ("a",))]
    calibration, jacobian = Calibration({"first": first, "second": [ParameterGroup((1.0,), ("b",))]}), np.zeros((1, 4))
    calibration.add_columns(jacobian, "first", np.array([[1.0, 2, 3]]))
    calibration.add_columns(jacobian, "second", np.array([[4.0]]))
    assert jacobian.tolist() == [[3, 4, 1, 2]] and {"a", "b", "speed_scale"} <= set(calibration.summary())
    with pytest.raises(ValueError, match="wrong shape"):
        calibration.add_columns(jacobian, "second", np.zeros((1, 2)))


def test_the_groups_are_bounded():
    with pytest.raises(ValueError, match="at most"):
        Calibration({"model": [ParameterGroup((1.0,))] * (MAX_GROUPS + 1)})
