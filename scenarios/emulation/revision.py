"""The world and the result folder, for a run whose faults change while it goes on."""

from covey.files.yaml_file import dump_yaml
from covey.scenarios.plan import Plan
from covey.scenarios.results import Results
from covey.scenarios.timetable import Timetable
from covey.scenarios.world.world import World


class RevisableWorld(World):
    def revise(self, timetable: Timetable) -> None:
        """In place, for the radios, the cameras and the arena hold the same one."""
        vars(self._timetable).update(vars(timetable))


class RevisableResults(Results):
    def revise(self, plan: Plan) -> None:
        self.plan, self._timetable = plan, plan.timetable()
        (self.folder / "scenario.yaml").write_text(dump_yaml(plan.settings.model_dump(mode="json")), encoding="utf-8")
