import pytest

from covey.cli import runs
from tests.support import scenario_file
from tests.viewer.browsing import HOSTILE

BEHAVIOUR = f"""
from covey import Behaviour

class Talker(Behaviour):
    def step(self, robot):
        return None

    def report(self):
        misfits = {{"breaks": "abc", "leader": [1], "tracker_points": 7}}
        return {{"doing": "<b>x</b>", "said": {HOSTILE!r} + "\\ud800"}} | misfits
"""


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """The folder of a simulation in which every text that a user can give is markup."""
    folder = tmp_path_factory.mktemp("finished")
    (folder / "talker.py").write_text(BEHAVIOUR)
    scenario = scenario_file(
        folder,
        name=HOSTILE,
        duration=14,
        filter={"particles": 500},
        agents={"speed": 2, "each": {"r1": {"behaviour": "talker.py:Talker"}}},
        landmarks={"count": 5},
        faults=[{"at": 2, "for": 5, "partition": [["r1", "a1"]]}, {"at": 9, "for": 2, "kill": "r3"}],
        expect={"position_rmse": "< 5", "restarts": "== 0"},
    )
    assert runs.simulate(str(scenario), [], runs.Output(folder / "out", overwrite=False, record=True)) == 1
    return folder / "out"
