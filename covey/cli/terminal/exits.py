"""Exit statuses, and the one place where an error becomes a line."""

import contextlib
import os
import sys
from collections.abc import Iterator

import typer

from covey.files.errors import InputError
from covey.files.wording import printable

DONE, EXPECTATION_FAILED, BAD_INPUT, BROKE, INTERRUPTED = 0, 1, 2, 3, 130


def complain(text: str) -> None:
    print(f"covey: {printable(text)}", file=sys.stderr)


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        complain(str(error))
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        raise typer.Exit(INTERRUPTED) from None
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except MemoryError:
        complain("out of memory; use fewer agents or particles, or a smaller input")
        raise typer.Exit(BROKE) from None
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        raise typer.Exit(BROKE) from None
