import pytest

from covey.files.errors import InputError
from covey.scenarios.loading.scenario import load_scenario
from tests.support import scenario_file, sim


@pytest.mark.parametrize(
    "fault",
    [
        {"for": 2, "kill": "r1"},
        {"for": 2, "partition": [["r1"]]},
        {"for": 2, "unplug": "r1"},
        {"for": 2, "range_outliers": "all"},
        {"carry": "r1", "by": [0.5, 0, 0]},
        {"clock_reset": "a1"},
    ],
    ids=str,
)
def test_a_repeating_fault_acts_as_the_same_faults_written_out(tmp_path, fault):
    small = {"duration": 10, "filter": {"particles": 200}}
    repeating = sim(tmp_path / "repeating", faults=[fault | {"at": 1, "every": 3}], **small)
    written = sim(tmp_path / "written", faults=[fault | {"at": at} for at in (1, 4, 7)], **small)
    once = sim(tmp_path / "once", faults=[fault | {"at": 1}], **small)
    assert repeating.files("poses") == written.files("poses") != once.files("poses")


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ({"kill": "r1", "every": 3}, "give a `for` that is shorter"),
        ({"kill": "r1", "for": 3, "every": 3}, "has not ended"),
        ({"clock_reset": "r1", "every": 0.01}, "20,000 times in all"),
    ],
)
def test_what_cannot_repeat_is_refused(tmp_path, fault, said):
    with pytest.raises(InputError, match=said):
        load_scenario(str(scenario_file(tmp_path, duration=200, faults=[fault])))
