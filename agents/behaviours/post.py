"""Behaviours' own messages, as replicated records."""

from collections import deque
from collections.abc import Callable, Collection
from typing import Any

import msgpack

from covey.agents.behaviours.interface import Message
from covey.agents.behaviours.lives import LifeRecord, Lives, unpack_life
from covey.agents.behaviours.packing import LIFE_KEY, pack_message
from covey.agents.topics import Topic
from covey.bus.envelope import Refused
from covey.bus.journal import Record
from covey.bus.records_message import Origin

MAX_WAITING = 65_536  # records between two steps; the oldest are dropped


class Post:
    """Sends a behaviour's messages, and hands it those of its own mission.

    The others are held back, for their writer may yet prove to belong. That is the newest under each key, which
    anti-entropy holds and bounds as well.
    """

    def __init__(self, name: str, write: Callable[[bytes, bytes], None]) -> None:
        self._name, self._write = name, write
        self._waiting: deque[tuple[Record, str, Any]] = deque(maxlen=MAX_WAITING)
        self._held: dict[Origin, dict[str, tuple[Record, str, Any]]] = {}

    def send(self, topic: str, value: Any) -> None:
        self._write(*pack_message(topic, value))

    def send_life(self, body: bytes) -> None:
        self._write(LIFE_KEY, body)

    def admit(self, record: Record) -> None:
        try:
            topic = record.key[1:].decode()
            value = unpack_life(record) if record.key[0] == Topic.LIFE else msgpack.unpackb(record.body)
        except (ValueError, TypeError, msgpack.UnpackException):
            raise Refused("records_malformed") from None
        self._waiting.append((record, topic, value))

    def collect(self, now: float, lives: Lives, neighbours: Collection[str]) -> list[Message]:
        """Return the messages that have come since the last call, after any that need no longer be held back."""
        arrived, has_news = [], bool(self._waiting)
        for record, topic, value in self._waiting:
            lives.hear(now, record, value if isinstance(value, LifeRecord) else None)
            if record.key[0] != Topic.LIFE and record.origin[0] != self._name:
                arrived.append((record, topic, value))
        self._waiting.clear()
        lives.review(now)

        freed = [origin for origin in self._held if lives.belongs(origin, now, neighbours)]
        ready = [one for origin in freed for one in self._held.pop(origin).values()]
        for record, topic, value in arrived:
            if lives.belongs(record.origin, now, neighbours):
                ready.append((record, topic, value))
            else:
                self._held.setdefault(record.origin, {})[topic] = record, topic, value
        for origin in lives.forget_oldest() if has_news else ():
            self._held.pop(origin, None)
        return [Message(*one.origin, topic, value, max(now - one.written, 0.0)) for one, topic, value in ready]
