"""One life of a node, with all its inputs recorded. Every shell drives a node through this."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, cast

from pydantic import Field, TypeAdapter, ValidationError

from covey.agents.agent import Agent
from covey.agents.anchor import Anchor
from covey.agents.estimator.agent import EstimatorAgent
from covey.agents.events import Action, Event, Finish, Merged, Ordered, Received, Tick
from covey.agents.mapping.agent import MappingAgent
from covey.agents.node import Node
from covey.agents.settings import NodeSettings
from covey.agents.world.snapshot import Snapshot
from covey.bus.identity import SIGNATURE_BYTES
from covey.files.errors import InputError
from covey.files.settings import Settings
from covey.recording.mcap_file import RecordingReader, RecordingWriter
from covey.recording.rotation import RotatingWriter
from covey.runtime.plug_ins import load_behaviour, load_estimator
from covey.sensors.samples import Command, Exchange, Gyro, Ranges, Scan, View

# An event is recorded as its place in this list, and its fields. The list only ever grows at its end.
_KINDS: list[type[Event]] = [Tick, Received, Gyro, Command, Ranges, Exchange, View, Merged, Finish, Scan, Ordered]
_CODES = {kind: code for code, kind in enumerate(_KINDS)}
# The first recordings have no checksums, and one changed byte can change a field's type.
_FIELDS: dict[type, TypeAdapter[Any]] = {
    kind: TypeAdapter(cast(Any, tuple)[*kind.__annotations__.values()]) for kind in _KINDS
}


class Birth(Settings):
    """All that a recording needs besides the events."""

    node: NodeSettings
    life: int = Field(ge=0, lt=2**32)
    number: int
    """1 for the node's first life in this run."""
    started: float
    """On the node's clock."""
    clock_offset: float
    """The node's clock less scenario time. Only the shell knows it."""
    epoch: float
    """What result files call scenario time zero."""
    steps_before: int | None = None
    """In a part of a robot's recording, the steps of this life that came before it."""
    signs: bool = False
    """Whether its records carry signatures. A replay has no key, and puts blanks of the same size."""

    @property
    def file_name(self) -> str:
        return f"{self.node.name}.{self.number}.mcap"


def make_node(settings: NodeSettings, life: int, now: float) -> Node:
    if settings.is_anchor:
        return Anchor(settings, life, now)
    behaviour = load_behaviour(settings.behaviour) if settings.behaviour else None
    if settings.filter.is_users_own:
        return EstimatorAgent(settings, life, now, behaviour, load_estimator(settings.filter.method))
    return (MappingAgent if settings.mapping else Agent)(settings, life, now, behaviour)


class Life:
    """A node from its start to its end, with the recording of its events."""

    def __init__(
        self, birth: Birth, recordings: Path | RotatingWriter | None, sign: Callable[[bytes], bytes] | None = None
    ) -> None:
        """`recordings` is a writer, or the folder for a file of its own."""
        self.birth = birth
        self.node = make_node(birth.node, birth.life, birth.started)
        if birth.signs:
            self.node.sign_records(sign or (lambda _: bytes(SIGNATURE_BYTES)))
        self._writer = (
            RecordingWriter(recordings / birth.file_name, birth.model_dump(mode="json"))
            if isinstance(recordings, Path)
            else recordings
        )

    def take(self, now: float, events: Sequence[Event]) -> list[Action]:
        if self._writer:  # first, so that a crash can be replayed
            self._writer.write(now, [(_CODES[type(event)], *event) for event in events])
        handle = self.node.handle
        return [action for event in events for action in handle(now, event)]

    def snapshot(self) -> Snapshot | None:
        """Return the node's world model, in the time of the result files."""
        return self.node.snapshot(self.birth.clock_offset - self.birth.epoch)

    def flush(self) -> None:
        if self._writer:
            self._writer.flush()

    def close(self) -> None:
        if self._writer:
            self._writer.close()


class RecordedLife:
    """Reads back what a Life recorded."""

    def __init__(self, path: Path) -> None:
        self.reader = RecordingReader(path)
        try:
            self.birth = Birth.model_validate(self.reader.header)
        except ValidationError:
            raise InputError(path, "has a damaged header", "move the file away") from None

    @property
    def complete(self) -> bool:
        return self.reader.complete

    @property
    def file_name(self) -> str:
        return self.reader.path.name

    def steps(self) -> Iterator[tuple[float, list[Event]]]:
        for now, step in self.reader.steps():
            try:
                events = [_KINDS[code](*fields) for code, *fields in step]
                for event in events:
                    _FIELDS[type(event)].validate_python(tuple(event), strict=True)
            except (TypeError, IndexError, ValueError):
                return
            if events:
                yield now, events
