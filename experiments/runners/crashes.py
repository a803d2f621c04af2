"""How a run breaks, in words that name the culprit."""

import contextlib
import sysconfig
import traceback
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

_LIBRARIES = (Path(__file__).parents[2], sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))

_turn: ContextVar[object] = ContextVar("turn", default=None)


class RunBroke(Exception):
    """A node or the world failed. The message names it, with the cause."""


class Hung(KeyboardInterrupt):
    """Breaks into a step that does not end after the run was interrupted. `blaming` gives it its message."""


def turn_under_way() -> object:
    """Return a token that is the same for as long as one `blaming` block lasts, or None outside any."""
    return _turn.get()


def cause_of(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    frames = traceback.extract_tb(error.__traceback__)
    place = f" (in {Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Name the node, or the part of the run, in whatever goes wrong inside the block."""
    token = _turn.set(object())
    try:
        yield
    except Hung as error:
        frames = traceback.extract_tb(error.__traceback__)[:-1]  # the last is the signal's handler
        libraries = ("<", *(f"{folder}/" for folder in _LIBRARIES))
        frame = next((one for one in reversed(frames) if not one.filename.startswith(libraries)), frames[-1])
        error.args = (f"{name} hung: its step did not end (in {Path(frame.filename).name}, line {frame.lineno})",)
        raise
    except Exception as error:
        raise RunBroke(f"{name} crashed: {cause_of(error)}") from error
    finally:
        _turn.reset(token)
