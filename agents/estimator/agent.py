"""An agent whose pose comes from a user's estimator. All else about it is the same."""

from typing import Any

from covey.agents.agent import Agent
from covey.agents.behaviours.interface import Behaviour
from covey.agents.estimator.host import EstimatorHost
from covey.agents.estimator.interface import Estimator
from covey.agents.events import Action
from covey.agents.settings import NodeSettings
from covey.agents.topics import Kind
from covey.fusion.kernels.arrays import Records
from covey.sensors.samples import Ranges


class EstimatorAgent(Agent):
    def __init__(
        self, settings: NodeSettings, life: int, now: float, behaviour: type[Behaviour] | None, kind: type[Estimator]
    ) -> None:
        self._estimator = EstimatorHost(kind, settings, life, now, lambda t: self.neighbours.placed(t))
        super().__init__(settings, life, now, behaviour, self._estimator)

    def behaviour_report(self) -> dict[str, Any]:
        return super().behaviour_report() | self._estimator.failure

    def _take_ranges(self, sample: Ranges) -> None:
        super()._take_ranges(sample)  # which bounds and checks them, and passes them on to their other ends
        self._estimator.add_ranges(sample)

    def _take_estimator_message(self, t: float, source: str, payload: bytes) -> None:
        self._estimator.add_message(t, source, payload)

    def _step(self, t: float, ranges: Records) -> list[Action]:
        actions = super()._step(t, ranges)
        payloads, self._estimator.outbox = self._estimator.outbox, []
        return [*actions, *(self._publish(Kind.ESTIMATOR, t, payload) for payload in payloads)]
