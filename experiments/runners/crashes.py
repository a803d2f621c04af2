"""How a run breaks, in words that name the culprit."""

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path


class RunBroke(Exception):
    """A node or the world failed. The message names it, with the cause."""


def cause_of(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    frames = traceback.extract_tb(error.__traceback__)
    place = f" (in {Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RunBroke(f"{name} crashed: {cause_of(error)}") from error
