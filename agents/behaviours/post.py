"""Behaviours' own messages, as replicated records."""

from collections import deque
from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np

from covey.agents.behaviours.interface import Message
from covey.agents.topics import Topic
from covey.bus.envelope import Refused
from covey.bus.journal import Record
from covey.bus.records_message import MAX_BODY_BYTES, MAX_KEY_BYTES

MAX_WAITING = 65_536  # messages between two steps; the oldest are dropped


class Post:
    def __init__(self, name: str, write: Callable[[bytes, bytes], None]) -> None:
        self._name, self._write = name, write
        self._waiting: deque[tuple[Record, str, Any]] = deque(maxlen=MAX_WAITING)

    def send(self, topic: str, value: Any) -> None:
        key, body = bytes([Topic.BEHAVIOUR]) + topic.encode(), msgpack.packb(value, default=_plain)
        if len(key) > MAX_KEY_BYTES or len(body) > MAX_BODY_BYTES:
            raise ValueError(f"a topic may have {MAX_KEY_BYTES - 1} bytes, and its value {MAX_BODY_BYTES}")
        msgpack.unpackb(body)  # what no receiver could read, such as a map with numbers for keys, raises here
        self._write(key, body)

    def admit(self, record: Record) -> None:
        try:
            topic, value = record.key[1:].decode(), msgpack.unpackb(record.body)
        except (ValueError, TypeError, msgpack.UnpackException):
            raise Refused("records_malformed") from None
        if record.origin[0] != self._name:
            self._waiting.append((record, topic, value))

    def collect(self, now: float) -> list[Message]:
        messages = [
            Message(*one.origin, topic, value, max(now - one.written, 0.0)) for one, topic, value in self._waiting
        ]
        self._waiting.clear()
        return messages


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} cannot be sent")
