"""The restart policy of a robot's systemd unit, deploy/templates/node.service, for the nodes of a rehearsal."""

import math
from collections import Counter
from collections.abc import Collection

from covey.experiments.evaluation.results import Results
from covey.experiments.runners.emulation.children import Exit
from covey.experiments.runners.emulation.node_handle import NodeHandle
from covey.experiments.runners.emulation.observers import Watcher

RESTART_DELAY = 1.0  # s, the unit's RestartSec
WATCHDOG = 10.0  # s, the unit's WatchdogSec
SILENCE = 2.0  # s by which a step is overdue when its node is shown as not running
MAX_NOTES = 3  # of each node's unplanned exits


class RestartPolicy:
    """Notes each exit that no fault asked for, and says when a node is to start again or has hung."""

    def __init__(self, results: Results, handles: dict[str, NodeHandle], watcher: Watcher) -> None:
        self._results, self._handles, self._watcher = results, handles, watcher
        self._due: dict[str, float] = {}
        self._born: dict[str, float] = {}
        self._exits: Counter[str] = Counter()

    def started(self, name: str, t: float) -> None:
        self._born[name] = t
        self._due.pop(name, None)

    def exited(self, name: str, how: Exit, t: float) -> None:
        if how.cause is None or how.cut_short:
            self.note(name, t, f"ended ({how.cause})" if how.cause else "was stopped")
        else:
            self.note(name, t, "crashed")
            # An exception is a fault in the code, so the rehearsal must not pass.
            self._results.failed.setdefault(name, f"{name} crashed: {how.cause}")

    def note(self, name: str, t: float, what: str) -> None:
        """Report that a node has gone, and schedule its restart."""
        self._due[name] = t + RESTART_DELAY
        self._watcher.event(t, f"{name} {what}; it restarts in {RESTART_DELAY:g} s")
        self._exits[name] += 1
        if self._exits[name] <= MAX_NOTES:
            self._results.notes.append(f"{name} {what} at {t:.1f} s")
        elif self._exits[name] == MAX_NOTES + 1:
            self._results.notes.append(f"{name} ended again at {t:.1f} s, and its later exits are not noted")

    def due(self, t: float) -> list[str]:
        return [name for name, at in self._due.items() if at <= t and not self._handles[name].killed]

    def hung(self, t: float, running: Collection[str]) -> list[str]:
        """Mark the nodes whose steps have ceased, and return those of `running` that the watchdog would kill."""
        period, hung = 1 / self._results.plan.settings.filter.rate, []
        for name, handle in self._handles.items():
            stepped = handle.last.ended if handle.last else -math.inf
            quiet = t - max(stepped, handle.resumed, self._born.get(name, -math.inf))
            handle.silent = quiet > period + SILENCE or (name not in running and handle.last is None)
            if quiet > WATCHDOG and name in running:
                hung.append(name)
        return hung
