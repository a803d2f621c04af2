from covey.experiments.runners.emulation.observers import MAX_ADDED, AddedFaults, AddFault, EndFault, in_force
from covey.files.yaml_file import dump_yaml
from covey.scenarios.faults.schema import Fault, Network
from covey.scenarios.faults.timetable import Timetable
from covey.scenarios.loading.scenario import load_scenario
from covey.scenarios.schema import MAX_FAULTS

CUT = Fault.model_validate({"network": {"loss": 1}, "from": ["r1", "r2"], "to": ["r1", "r2"]})
LOSS = Fault.model_validate({"network": {"loss": 0.5}})


def test_added_faults_read_back_from_a_scenario_as_they_acted(tmp_path):
    added = AddedFaults(written=0)
    added.take(AddFault(CUT), 1.03)
    added.take(AddFault(LOSS), 2.0)
    added.take(EndFault(0), 4.21)
    added.take(EndFault(0), 9.0)  # a second click changes nothing
    faults = in_force((), added.faults)
    (tmp_path / "s.yaml").write_text(dump_yaml({"faults": [fault.model_dump(mode="json") for fault in faults]}))

    for some in (faults, load_scenario(str(tmp_path / "s.yaml")).faults):
        timetable = Timetable(Network(), some)
        assert [timetable.conditions(t, "r2", "r1").loss for t in (1.0, 1.1, 3.0, 4.2, 4.3)] == [0, 1, 1, 1, 0.5]
        assert [timetable.conditions(t, "r3", "r1").loss for t in (1.5, 3.0)] == [0, 0.5]


def test_a_fault_that_is_ended_before_it_starts_is_still_valid():
    added = AddedFaults(written=0)
    added.take(AddFault(LOSS), 1.01)
    added.take(EndFault(0), 1.02)
    assert Fault.model_validate(added.faults[0].model_dump()).lasts == 0.1


def test_no_more_are_added_than_a_scenario_can_hold():
    for written, room in ((0, MAX_ADDED), (MAX_FAULTS - 2, 2)):
        added = AddedFaults(written)
        for number in range(MAX_ADDED + 5):
            added.take(AddFault(Fault(kill=f"r{number}")), 1.0)
        assert len(added.faults) == room


def test_a_double_click_adds_one_fault():
    added = AddedFaults(written=0)
    for request in (AddFault(CUT), AddFault(CUT), EndFault(0), AddFault(CUT)):
        added.take(request, 1.0)
    assert [fault.lasts for fault in added.faults] == [0.1, None]


def test_raising_the_loss_mends_no_link():
    worse = Fault.model_validate({"network": {"loss": 0.9}, "from": "r3"})
    timetable = Timetable(Network(), in_force((CUT, worse), [LOSS.model_copy(update={"only_worse": True})]))
    assert [timetable.conditions(1, sender, "r1").loss for sender in ("r2", "r3", "r4")] == [1, 0.9, 0.5]
