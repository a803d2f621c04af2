"""The shared world model, as a behaviour reads it."""

from covey.agents.world.shared_world import SharedWorld
from covey.fusion.world import cells
from covey.fusion.world.beliefs import Belief
from covey.fusion.world.targets import Target


class WorldView:
    """Lets a behaviour read the world model, and not change it."""

    def __init__(self, model: SharedWorld) -> None:
        self._model = model
        self._blocked: dict[cells.Tile, int] | None = None

    def landmarks(self) -> dict[str, Belief]:
        """Return the landmarks that are not disputed."""
        return {name: belief for name, belief in self._model.beliefs().items() if not belief.disputed}

    def targets(self) -> dict[str, Target]:
        return self._model.targets.read(self._model.flagged)

    def flagged(self) -> list[str]:
        return list(self._model.flagged)

    def is_searched(self, x: float, y: float) -> bool:
        tile, bit = cells.locate(x, y, self._model.settings.cell)
        return bool(self._model.cells.searched.get(tile, 0) & bit)

    def is_blocked(self, x: float, y: float) -> bool:
        if self._blocked is None:
            self._blocked = self._model.cells.blocked(self._model.flagged)
        tile, bit = cells.locate(x, y, self._model.settings.cell)
        return bool(self._blocked.get(tile, 0) & bit)
