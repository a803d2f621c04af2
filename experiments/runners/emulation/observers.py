"""The observers of a real-time run: the terminal, and the live page, which can also add faults."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from covey.experiments.evaluation.telemetry import Interest
from covey.experiments.runners.emulation.node_handle import NodeHandle
from covey.scenarios.faults.schema import Fault
from covey.scenarios.schema import MAX_FAULTS
from covey.simulator.world import Truth

MAX_ADDED = 200
TICKS = 10  # per second; added faults start and end on these, so that their times read well


class Watch(NamedTuple):
    """From now on these nodes send telemetry samples, and no others."""

    interests: Mapping[str, Interest]


class AddFault(NamedTuple):
    fault: Fault
    """It starts at once, whatever its `at`, and lasts until it is ended."""


class EndFault(NamedTuple):
    number: int
    """Its place among those that were added."""


Request = Watch | AddFault | EndFault


class Watcher(Protocol):
    """Shows the run's events and the nodes' state in a terminal."""

    def event(self, t: float, text: str) -> None: ...

    def update(self, t: float, handles: dict[str, NodeHandle]) -> None: ...


class RunObserver(Protocol):
    """Shows the run live, and may ask for telemetry and for faults. Neither method may block."""

    def requests(self) -> Sequence[Request]: ...

    def show(self, t: float, handles: dict[str, NodeHandle], truth: Truth | None, added: Sequence[Fault]) -> None: ...


class AddedFaults:
    """Each gets its time in advance, so that every process acts on it at the same moment, as on a written one."""

    def __init__(self, written: int) -> None:
        self.faults: list[Fault] = []
        self._room = room_for_faults(written)

    def take(self, request: AddFault | EndFault, earliest: float) -> None:
        t = math.ceil(earliest * TICKS) / TICKS
        if isinstance(request, AddFault):
            stands = any(one.lasts is None and str(one) == str(request.fault) for one in self.faults)  # a double click
            if len(self.faults) < self._room and not stands:
                self.faults.append(request.fault.model_copy(update={"at": t, "lasts": None}))
        elif (fault := self.faults[request.number]).lasts is None:
            lasts = max(round(t - fault.at, 6), 1 / TICKS)
            self.faults[request.number] = fault.model_copy(update={"lasts": lasts})


def room_for_faults(written: int) -> int:
    return min(MAX_ADDED, MAX_FAULTS - written)


def in_force(written: Sequence[Fault], added: Sequence[Fault]) -> tuple[Fault, ...]:
    """A later fault overrides an earlier. Those on single links go last, or raising the loss would undo a cut."""
    return (*written, *sorted(added, key=lambda fault: fault.senders is not None))
