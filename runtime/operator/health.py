"""What a node says of its own health. The node works it out, and `covey status` and the page only show it."""

from collections.abc import Iterable, Iterator
from typing import Any

import msgpack
from pydantic import BaseModel, ConfigDict

from covey.bus.envelope import Refused

PART_BYTES = 470  # which leaves room in a frame for the rest of an answer
MAX_PARTS = 16
MAX_TEXT = 360  # bytes
PEERS_PER_ITEM = 12


class _Data(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class DeviceHealth(_Data):
    role: str
    silent: bool
    rate: float | None = None
    """Samples per second; for a lidar, turns."""
    trouble: str | None = None

    @property
    def summary(self) -> str:
        return "silent" if self.silent else f"{self.rate:.0f} Hz" if self.rate else "ok"


class Diagnosis(_Data):
    kind: str
    subjects: list[str]
    text: str


class Health(_Data):
    """One node's state at one step. docs/operating.md describes the fields."""

    status: str
    sigma: float | None = None
    position: tuple[float, float, float] | None = None
    frame: str | None = None
    stop_reason: str | None = None
    failure: str | None = None
    devices: list[DeviceHealth] = []
    peers: list[str] = []
    diagnoses: list[Diagnosis] = []

    def faults(self) -> list[str]:
        """Return a line for its failure, and for each device that is silent or slow."""
        devices = [
            f"its {one.role} {'is silent' if one.silent else 'works'}{f': {one.trouble}' if one.trouble else ''}"
            for one in self.devices
            if one.silent or one.trouble
        ]
        return [*filter(None, [self.failure]), *devices]


def shortened(text: str, most: int = MAX_TEXT) -> str:
    whole = text.encode(errors="replace")
    return whole.decode() if len(whole) <= most else whole[: most - 3].decode(errors="ignore") + "…"


def split(health: Health) -> list[bytes]:
    """Pack it into parts that each fit a frame and can be read alone. The first has the status."""
    parts = [b""]
    for item in map(msgpack.packb, _items(health)):
        if len(parts[-1]) + len(item) > PART_BYTES:
            parts.append(b"")
        parts[-1] += item
    return parts[:MAX_PARTS]


def join(parts: Iterable[bytes]) -> Health:
    """Undo `split`. Raise Refused for parts that make no whole."""
    fields: dict[str, Any] = {}
    unpacker = msgpack.Unpacker()
    unpacker.feed(b"".join(parts))
    try:
        for key, value in unpacker:
            fields[key] = fields[key] + value if key in fields else value
        return Health.model_validate(fields)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise Refused("control_malformed") from None


def _items(health: Health) -> Iterator[tuple[str, Any]]:
    fields = health.model_dump(exclude_none=True)
    devices, peers, diagnoses = (fields.pop(key) for key in ("devices", "peers", "diagnoses"))
    yield from ((key, shortened(value) if key == "failure" else value) for key, value in fields.items())
    for device in devices:
        yield "devices", [device | {"trouble": shortened(device["trouble"])} if "trouble" in device else device]
    for one in diagnoses:
        subjects = [shortened(name, 32) for name in one["subjects"][:8]]
        room = PART_BYTES - len(msgpack.packb(("diagnoses", [one | {"subjects": subjects, "text": ""}]))) - 2
        yield "diagnoses", [one | {"subjects": subjects, "text": shortened(one["text"], room)}]
    for first in range(0, len(peers), PEERS_PER_ITEM):
        yield "peers", peers[first : first + PEERS_PER_ITEM]
