"""What each node's sensors gave it, from a result's recordings, on the clock of the result's files."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

from covey.agents.range_buffer import MIN_SIGMA
from covey.agents.settings import NodeSettings
from covey.experiments.runners.replay.gathered import open_recordings
from covey.runtime.life import RecordedLife
from covey.sensors.clock_filter import ClockFilter
from covey.sensors.samples import Exchange, Sample, at_time


class RecordedInputs:
    """The recordings of a result, node by node. `notes` grows as damaged ones are met."""

    def __init__(self, folder: Path) -> None:
        self.notes: list[str] = []
        self._lives: dict[str, list[RecordedLife]] = defaultdict(list)
        lives = open_recordings(sorted((folder / "recording").glob("*.mcap")), self.notes)
        for life in sorted(lives, key=lambda life: life.birth.number):
            self._lives[life.birth.node.name].append(life)
        self.nodes: dict[str, NodeSettings] = {name: own[0].birth.node for name, own in self._lives.items()}
        """What each was told at its first start."""

    def samples(self, name: str) -> Iterator[Sample]:
        """Yield a node's samples in order of arrival and in scenario time, with raw exchanges turned into ranges."""
        for life in self._lives[name]:
            clocks = ClockFilter(max(life.birth.node.noise.range, MIN_SIGMA), Counter())
            for _, events in life.steps():
                for event in events:
                    sample = clocks.range(event) if isinstance(event, Exchange) else event
                    if isinstance(sample, Sample):
                        yield at_time(sample, sample.t - life.birth.clock_offset)
            if not life.complete:
                self.notes.append(f"{life.file_name} is cut short or damaged, and was read as far as it goes")
