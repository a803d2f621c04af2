"""Writes what the nodes and the world report into the result folder, and keeps the node handles up to date."""

import math
from collections import Counter, deque

from covey.experiments.evaluation.history import History
from covey.experiments.evaluation.results import Results
from covey.experiments.runners.emulation.control import Advanced, RelayedPose, Stepped
from covey.experiments.runners.emulation.node_handle import NodeHandle
from covey.scenarios.schema import Scenario
from covey.simulator.world import Truth

RECENT_TRUTHS = 8  # that are kept, for a pose may come before or after the truth for its time
SAME_MOMENT = 0.021  # s between a pose and the truth that its live error is taken against
MAX_LAG = 1.0  # s by which the world may fall behind the clock without a note


class Collector:
    """Gathers the steps of all the nodes and the world's truth."""

    def __init__(self, scenario: Scenario, results: Results, handles: dict[str, NodeHandle]) -> None:
        self._scenario, self._results, self._handles = scenario, results, handles
        self._history = History(results.folder)
        self._truths: deque[Truth] = deque(maxlen=RECENT_TRUTHS)
        self.worst_lag = 0.0

    @property
    def truth(self) -> Truth | None:
        return self._truths[-1] if self._truths else None

    def take_step(self, name: str, step: Stepped) -> None:
        handle, period = self._handles[name], 1 / self._scenario.filter.rate
        # Steps that were due during a pause are the fault's doing.
        missed = sum(step.due - back * period > handle.resumed for back in range(1, step.skipped + 1))
        late = step.due > handle.resumed and step.ended - step.due > period
        self._results.count_steps(name, taken=1 + missed, late=late + missed)
        handle.last = step
        if step.telemetry:
            handle.telemetry, handle.world = step.telemetry, step.telemetry.world or handle.world
        self._history.add(step.history)
        self._results.add_behaviour(name, step.due, step.behaviour)
        self._results.add_findings(name, step.due, step.findings)
        if step.pose:
            self._results.add_pose(name, step.pose)

    def take_relayed(self, relayed: RelayedPose) -> None:
        t = relayed.pose.t
        self.take_step(relayed.name, Stepped(t, t, 0, relayed.pose, None, Counter(), {}, {}, b"", None))

    def take_truth(self, advanced: Advanced) -> None:
        names, axes = self._scenario.agents.names, 2 if self._scenario.motion == "planar" else 3
        self._truths.append(advanced.truth)
        self.worst_lag = max(self.worst_lag, advanced.lag)
        self._results.add_truth(names, advanced.truth)
        for index, name in enumerate(names):
            if (last := self._handles[name].last) and last.pose:
                for truth in self._truths:
                    if abs(truth.t - last.due) < SAME_MOMENT:
                        self._handles[name].error = math.dist(last.pose.values[:axes], truth.poses[index, :axes])

    def end_life(self, name: str) -> None:
        last = self._handles[name].last
        self._results.end_life(name, last.counters if last else Counter(), last.calibration if last else {})

    def close(self, advice: str) -> None:
        """`advice` is for a machine that could not keep up."""
        self._history.flush()
        if self.worst_lag > MAX_LAG:
            self._results.notes.append(f"the world fell {self.worst_lag:.1f} s behind the clock; {advice}")
