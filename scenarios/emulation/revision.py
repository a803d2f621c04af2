"""The world, for a run whose faults change while it goes on."""

from covey.scenarios.timetable import Timetable
from covey.scenarios.world.world import World


class RevisableWorld(World):
    @property
    def timetable(self) -> Timetable:
        """The one that the radios, the cameras and the arena hold."""
        return self._timetable
