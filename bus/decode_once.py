"""Lets nodes in one process share the decoding of a message, for on virtual time they all get the same bytes."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

Decoded = TypeVar("Decoded")

_known: ContextVar[dict[tuple[object, bytes], Any] | None] = ContextVar("known", default=None)


def shareable(decode: Callable[[bytes], Decoded]) -> Callable[[bytes], Decoded]:
    """Memoise `decode` inside `decoding_once`. It must be pure, and no caller may change its result."""

    @functools.wraps(decode)
    def remembering(data: bytes) -> Decoded:
        known = _known.get()
        if known is None:
            return decode(data)
        decoded: Decoded | None = known.get((decode, data))
        if decoded is None:
            decoded = known[decode, data] = decode(data)
        return decoded

    return remembering


@contextlib.contextmanager
def decoding_once() -> Iterator[None]:
    """Keep all that is decoded until the block ends, so put it around one step of the swarm."""
    token = _known.set({})
    try:
        yield
    finally:
        _known.reset(token)
