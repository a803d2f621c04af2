"""Recordings gathered from robots: their parts joined into lives, and the lives put on one time line.

The robots shared no clock, and their dates may be hours apart. But each recording holds the messages that its node
heard, with the sender's time and its own, so the clocks are matched just as the nodes matched them.
"""

import contextlib
import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from covey.agents.events import Event, Merged, Received
from covey.bus.envelope import Refused, unseal
from covey.bus.records_message import Origin
from covey.files.errors import FromNewerCovey, InputError
from covey.runtime.life import Birth, RecordedLife

MAX_DEPTH = 3  # of folders, as in FOLDER/r1/recordings/r1.4.1.mcap


@dataclass(eq=False)
class Stretch:
    """Parts of one life that follow each other with no step missing."""

    birth: Birth
    origin: Origin
    parts: list[RecordedLife] = field(default_factory=list)
    next_step: int = 0
    ended: float = -math.inf

    @property
    def complete(self) -> bool:
        return self.parts[-1].complete

    @property
    def file_name(self) -> str:
        return self.parts[-1].file_name

    def steps(self) -> Iterator[tuple[float, list[Event]]]:
        resumed = self.birth.life != self.origin[1]
        for part in self.parts:
            for now, events in part.steps():
                # A merge's result speaks of submaps that a node which starts afresh does not have.
                yield now, [Merged(e.t, b"") if type(e) is Merged else e for e in events] if resumed else events


def gathered_files(folder: Path) -> list[Path]:
    found = (path for depth in range(MAX_DEPTH) for path in folder.glob("*/" * depth + "*.mcap"))
    return sorted(path for path in found if re.fullmatch(r"[\w-]+\.\d+\.\d+\.mcap", path.name))


def gather(folder: Path) -> tuple[list[Stretch], list[str]]:
    """Return the lives, and notes on what is missing."""
    notes: list[str] = []
    lags: dict[Origin, dict[Origin, float]] = defaultdict(dict)
    stretches = _join(_parts(folder, notes), lags, notes)
    if not stretches:
        raise InputError(folder, "holds no recorded step", notes[0] if notes else "copy the robots' recordings again")
    heard = {name for senders in lags.values() for name, _ in senders}
    if unrecorded := sorted(heard - {one.origin[0] for one in stretches}):
        notes.append(f"there is no recording of {', '.join(unrecorded)}, which the others heard")
    to_date = _match_clocks(stretches, lags, notes)
    epoch = math.floor(min(one.birth.started + to_date[one.origin] for one in stretches))
    numbers: Counter[str] = Counter()
    for one in stretches:
        numbers[one.origin[0]] += 1
        placed = {"epoch": epoch, "clock_offset": epoch - to_date[one.origin], "steps_before": None}
        one.birth = one.birth.model_copy(update=placed | {"number": numbers[one.origin[0]]})
    return stretches, notes


def open_recordings(paths: Iterable[Path], notes: list[str]) -> Iterator[RecordedLife]:
    """Open each file, and note those whose headers cannot be read."""
    for path in paths:
        try:
            yield RecordedLife(path)
        except FromNewerCovey:
            raise
        except InputError as error:
            notes.append(f"{path.name} was left out, for it {error.args[1]}")


def _parts(folder: Path, notes: list[str]) -> list[RecordedLife]:
    """Return the parts in order. Of a part that was fetched twice, the longer copy is taken."""
    parts = {
        (part.birth.number, part.birth.node.name, part.birth.life, part.birth.steps_before or 0): part
        for part in open_recordings(sorted(gathered_files(folder), key=lambda path: path.stat().st_size), notes)
    }
    return [parts[key] for key in sorted(parts)]


def _join(parts: list[RecordedLife], lags: dict[Origin, dict[Origin, float]], notes: list[str]) -> list[Stretch]:
    """Join parts into stretches, and fill `lags` with each receiver's smallest arrival − stamp for each sender."""
    stretches: list[Stretch] = []
    for part in parts:
        origin, index = (part.birth.node.name, part.birth.life), part.birth.steps_before or 0
        for now, events in part.steps():
            if not stretches or (stretches[-1].origin, stretches[-1].next_step) != (origin, index):
                stretches.append(Stretch(_afresh(part.birth, index, now) if index else part.birth, origin))
                if index:
                    notes.append(f"the steps before {part.file_name} are missing, so {origin[0]} starts afresh there")
            stretch, index = stretches[-1], index + 1
            stretch.next_step, stretch.ended = index, now
            if part not in stretch.parts[-1:]:
                stretch.parts.append(part)
            for arrival, _, data in (event for event in events if type(event) is Received):
                with contextlib.suppress(Refused):
                    _, source, life, _, stamp, _ = unseal(data)
                    lags[origin][source, life] = min(arrival - stamp, lags[origin].get((source, life), math.inf))
    return stretches


def _afresh(birth: Birth, index: int, now: float) -> Birth:
    """Return a new life for a node that resumes after a gap, for its peers hold records that it has forgotten."""
    node, life = birth.node.model_copy(update={"start": None}), (birth.life + index) % 2**32
    return birth.model_copy(update={"node": node, "life": life, "started": now - 1 / node.filter.rate})


def _match_clocks(
    stretches: list[Stretch], lags: dict[Origin, dict[Origin, float]], notes: list[str]
) -> dict[Origin, float]:
    """Return what to add to each life's clock to get a date. Lives that heard each other take their median date."""
    own_date = {one.origin: one.birth.epoch - one.birth.clock_offset for one in stretches}
    to_date: dict[Origin, float] = {}
    last_date: dict[str, float] = {}
    for first in own_date:
        if first in to_date:
            continue
        to_first, reached = {first: 0.0}, [first]
        for near in reached:
            for far in own_date:
                if far not in to_first and (ways := _offsets(lags, near, far)):
                    to_first[far] = to_first[near] + statistics.mean(ways)
                    reached.append(far)
        group = [one for one in stretches if one.origin in to_first]
        shift = statistics.median_low(own_date[origin] - offset for origin, offset in to_first.items())
        # A machine with no clock battery may start on an earlier date than it stopped.
        for one in group:
            shift = max(shift, last_date.get(one.origin[0], -math.inf) - one.birth.started - to_first[one.origin])
        if to_date:
            notes.append(f"{group[0].file_name} heard none of the lives before it, and is placed by its own date")
        to_date |= {origin: shift + offset for origin, offset in to_first.items()}
        last_date |= {one.origin[0]: one.ended + to_date[one.origin] for one in group}
    return to_date


def _offsets(lags: dict[Origin, dict[Origin, float]], near: Origin, far: Origin) -> list[float]:
    """Estimate near clock − far clock from each direction that was heard. In their mean the latency cancels."""
    return [sign * lags[a][b] for sign, a, b in ((1, near, far), (-1, far, near)) if b in lags[a]]
