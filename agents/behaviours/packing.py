"""What a behaviour may send or remember, and how that is packed."""

from typing import Any

import msgpack
import numpy as np

from covey.agents.topics import Topic
from covey.bus.records_message import MAX_BODY_BYTES, MAX_KEY_BYTES

LIFE_KEY = bytes([Topic.LIFE])
MAX_REMEMBERED = 4096  # bytes


def pack_message(topic: str, value: Any) -> tuple[bytes, bytes]:
    """Return a message's key and body, or raise with the reason why it cannot be sent."""
    key, body = bytes([Topic.BEHAVIOUR]) + topic.encode(), pack_value(value)
    if len(key) > MAX_KEY_BYTES or len(body) > MAX_BODY_BYTES:
        raise ValueError(f"a topic may have {MAX_KEY_BYTES - 1} bytes, and its value {MAX_BODY_BYTES}")
    return key, body


def pack_remembered(value: Any) -> bytes:
    if len(body := pack_value(value)) > MAX_REMEMBERED:
        raise ValueError(f"what is remembered may have {MAX_REMEMBERED} bytes")
    return body


def pack_value(value: Any) -> bytes:
    body = bytes(msgpack.packb(value, default=_plain))
    msgpack.unpackb(body)  # what no receiver could read, such as a map with numbers for keys, raises here
    return body


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} cannot be sent")
