"""The network's conditions and the faults, as a scenario file states them."""

import math
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from covey.files.names import Name
from covey.files.places import Place, Point
from covey.files.settings import SettingError, Settings
from covey.files.units import BitRate, Metres, Number, Radians, Ratio, Seconds
from covey.files.wording import abridged
from covey.files.yaml_file import KeyPath
from covey.sensors.device import Role

Share = Annotated[Ratio, Field(ge=0, le=1)]
Names = Annotated[
    tuple[Name, ...], BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
]
Line = Annotated[tuple[Place, ...], Field(min_length=2, max_length=10_000)]
Polygon = Annotated[tuple[Place, ...], Field(min_length=3, max_length=10_000)]

# Each kind of fault, with the keys that go with it.
KINDS = {
    "network": ("from", "to", "only_worse"),
    "partition": (),
    "kill": (),
    "pause": (),
    "unplug": ("device",),
    "range_outliers": ("share", "up_to"),
    "freeze": ("reads",),
    "clock_reset": (),
    "shadow": ("hears",),
    "carry": ("by", "turn"),
    "lie": ("offset", "phantom"),
    "obstacle": (),
}
INSTANT = ("clock_reset", "carry")
AGENTS_ONLY = ("shadow", "lie", "unplug")
POINTS = ("by", "offset", "phantom", "obstacle")


class Network(Settings):
    loss: Share = 0.0
    """The share of messages lost, on each directed link."""
    burst: Number = Field(1.0, ge=1, le=1e6)
    """The mean number lost in a row. Up to 1 / (1 − loss), losses are independent."""
    latency: Seconds = Field(0.0, ge=0, le=60)
    """The mean delay, s."""
    jitter: Seconds = Field(0.0, ge=0, le=60)
    """The delay's standard deviation, s. It reorders messages."""
    duplicate: Share = 0.0
    """The share of messages that arrive twice."""
    corrupt: Share = 0.0
    """The share of messages that arrive with a damaged byte."""
    bandwidth: Annotated[BitRate, Field(gt=0)] | None = None
    """Bits per second per link, behind a queue of one second."""
    channel: Annotated[BitRate, Field(gt=0)] | None = None
    """Bits per second of the one [channel](radio.md#the-link-model) that neighbours share, headers and all."""
    reach: Annotated[Metres, Field(ge=0)] | None = None
    """How far messages carry, m."""


class Fault(Settings):
    at: Seconds = Field(0.0, ge=0)
    """When it starts, s."""
    lasts: Annotated[Seconds, Field(gt=0)] | None = Field(None, alias="for")
    """How long it lasts, s; left out, to the end."""

    every: Annotated[Seconds, Field(ge=0.01)] | None = None
    """It starts again at this interval until the run ends, s."""
    network: Network | None = None
    """These keys replace the scenario's, on the links chosen by `from` and `to`."""
    senders: Names | None = Field(None, alias="from")
    """With `network`: only links from these nodes."""
    receivers: Names | None = Field(None, alias="to")
    """With `network`: only links to these nodes."""
    only_worse: bool | None = None
    """With `network`: where the loss is higher already, it stays."""
    partition: tuple[tuple[Name, ...], ...] | None = None
    """Groups between which no message passes. Nodes not listed form one more group. Ranging goes on."""
    kill: Names | None = None
    """SIGKILL. The robot stands still and its radio is silent. It restarts knowing nothing of its pose."""
    pause: Names | None = None
    """SIGSTOP. The robot stands still."""
    unplug: Names | None = None
    """A device of these agents gives no samples. In `covey run` its port goes, and comes back."""
    device: Role | None = None
    """With `unplug`: `imu`, `radio` or `lidar`. Left out, all of them."""
    range_outliers: Names | None = None
    """Some of the ranges that these nodes measure are outliers. `all` means every node."""
    share: Share = 0.2
    """With `range_outliers`: how many."""
    up_to: Metres = Field(300.0, gt=0, le=8000)
    """With `range_outliers`: an outlier lies anywhere from 0 to this, m."""
    freeze: Names | None = None
    """These nodes' radios fail, and every range to or from them repeats its last value."""
    reads: Metres | None = None
    """With `freeze`: the value that such a range reads instead, such as 0, m."""
    clock_reset: Names | None = None
    """The radio's counter starts again from zero."""
    shadow: Names | None = None
    """These agents can range only with the peers in `hears`. Messages still pass."""
    hears: Names = ()
    """With `shadow`: the peers that are left."""
    carry: Names | None = None
    """These agents or anchors are moved in an instant, and no sensor tells of it."""
    by: Point = (0.0, 0.0, 0.0)
    """With `carry`: how far, in the navigation frame, m."""
    turn: Radians = 0.0
    """With `carry`: the change of heading, rad."""
    lie: Names | None = None
    """These agents' sightings are wrong, and they do not know it."""
    offset: Point = (0.0, 0.0, 0.0)
    """With `lie`: how far off all that they see appears, in the navigation frame, m."""
    phantom: Point | None = None
    """With `lie`: a place at which they see a target that is not there."""
    obstacle: Polygon | None = None
    """The corners of something that appears on a mission's map."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = [kind for kind in KINDS if getattr(self, kind) is not None]
        if len(kinds) != 1:
            cause = f"has both '{kinds[0]}' and '{kinds[1]}'" if kinds else "names no fault"
            raise SettingError((), cause, f"give each entry one of {', '.join(KINDS)}")
        for name in self.model_fields_set:
            key = Fault.model_fields[name].alias or name
            if key not in self._keys():
                raise SettingError((key,), f"does not go with '{self.kind}'", f"it takes {', '.join(self._keys())}")
        if self.lie is not None and not ("offset" in self.model_fields_set or self.phantom):
            raise SettingError(("lie",), "does not say what is wrong", "add offset: [5, 0, 0], or phantom")
        if self.every and self.kind not in INSTANT and (self.lasts or math.inf) >= self.every:
            raise SettingError(("every",), "repeats a fault that has not ended", "give a `for` that is shorter")
        listed = [name for group in self.partition or () for name in group]
        if twice := next((name for name in listed if listed.count(name) > 1), None):
            raise SettingError(("partition",), f"'{twice}' stands twice", "put each node in one group")
        return self

    @model_serializer(mode="wrap")
    def _own_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        data = {key: value for key, value in dump(self).items() if key in self._keys() and value is not None}
        if self.network is not None:
            data["network"] = self.network.model_dump(exclude_unset=True)
        return data

    def _keys(self) -> tuple[str, ...]:
        return ("at", *(() if self.kind in INSTANT else ("for",)), "every", self.kind, *KINDS[self.kind])

    @property
    def kind(self) -> str:
        return next(kind for kind in KINDS if getattr(self, kind) is not None)

    @property
    def end(self) -> float:
        return self.at + (self.lasts or math.inf)

    def times(self, duration: float) -> int:
        """Return how often it starts in a run of this length. One that starts after the end counts once."""
        return max(math.ceil(round((duration - self.at) / self.every, 9)), 1) if self.every else 1

    def strikes(self, kind: str, name: str) -> bool:
        names = getattr(self, kind) or ()
        return name in names or (kind == "range_outliers" and "all" in names)

    def names(self) -> Iterator[tuple[KeyPath, str]]:
        """Every node that the fault names, with the key that names it."""
        for key, value in self.model_dump().items():
            if isinstance(value, tuple) and key not in POINTS:
                named = [name for group in value for name in group] if key == "partition" else value
                yield from (((key,), name) for name in named if (key, name) != ("range_outliers", "all"))

    def __str__(self) -> str:
        if self.partition is not None:
            return "partition " + " | ".join(" ".join(group) for group in self.partition)
        if self.obstacle is not None:
            return f"obstacle at ({self.obstacle[0][0]:g}, {self.obstacle[0][1]:g})"
        if self.network is not None:
            return self._links_in_words(self.network)
        return " ".join([self.kind, *getattr(self, self.kind), *([self.device] if self.device else [])])

    def _links_in_words(self, network: Network) -> str:
        if network.loss == 1 and self.senders and self.senders == self.receivers and len(self.senders) == 2:
            return f"cut {'–'.join(self.senders)}"
        changes = network.model_dump(exclude_unset=True)
        text = "network " + ", ".join(f"{key} {value}" for key, value in changes.items())
        text = f"loss {100 * network.loss:g} %" if changes.keys() == {"loss"} else text
        senders, receivers = (abridged(list(names or ["all"])) for names in (self.senders, self.receivers))
        return f"{text} from {senders} to {receivers}" if self.senders or self.receivers else text


def occurrences(faults: Iterable[Fault], duration: float) -> list[Fault]:
    """Return the faults with each that repeats replaced by the times that it acts."""
    return [
        fault.model_copy(update={"at": round(fault.at + time * fault.every, 9), "every": None})
        if fault.every
        else fault
        for fault in faults
        for time in range(fault.times(duration))
    ]
