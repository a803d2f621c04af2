"""Keeps what one node knows of its own health."""

import math
from collections import Counter
from typing import Any

from covey.agents.diagnoses.findings import Diagnosis, Finding, worded
from covey.agents.neighbours import Neighbours
from covey.agents.settings import NodeSettings
from covey.fusion.diagnosis.symptoms import Cause
from covey.fusion.filter.methods import Method
from covey.fusion.filter.state import Estimate, Motion
from covey.fusion.kernels.arrays import Records
from covey.sensors.samples import Command

HOLD = 10.0  # s for which a finding outlasts its evidence


class HealthMonitor:
    """Is shown each step, before the filter and after it, and keeps the findings that hold."""

    def __init__(self, settings: NodeSettings, neighbours: Neighbours, counters: Counter[str]) -> None:
        self._name = settings.name
        self._now = -math.inf
        self._held: dict[tuple[Cause, tuple[str, ...]], tuple[float, Finding]] = {}
        self.findings: tuple[Finding, ...] = ()
        self.command: Command | None = None
        """The newest velocity command."""

    def diagnoses(self) -> list[Diagnosis]:
        return worded(self.findings)

    def screen(self, t: float, motion: Motion, ranges: Records) -> Records:
        """Return the ranges that the filter may use."""
        self._now = t
        return ranges

    def observe(self, estimate: Estimate, method: Method) -> None:
        """Take the step's result, and revise the findings."""
        if self._held:
            self._held = {key: held for key, held in self._held.items() if held[0] > self._now}
            self.findings = tuple(finding for _, finding in self._held.values())

    def note(self, cause: Cause, **values: Any) -> None:
        """Take a finding about this node from another of its parts, which repeats it for as long as it holds."""
        self._held[cause, (self._name,)] = self._now + HOLD, Finding(cause, (self._name,), values)
