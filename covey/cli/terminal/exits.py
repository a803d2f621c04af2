"""Exit statuses, and the one place where an error becomes a line."""

import contextlib
import signal
import sys
from collections.abc import Iterator

import typer

from covey.files.errors import InputError
from covey.files.wording import printable

DONE, EXPECTATION_FAILED, BAD_INPUT, BROKE, INTERRUPTED = 0, 1, 2, 3, 130


def complain(text: str) -> None:
    print(f"covey: {printable(text)}", file=sys.stderr)


def interrupt_on_signals() -> None:
    """Make SIGTERM and SIGHUP act as Ctrl-C does. Under nohup, SIGHUP stays ignored."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        complain(str(error))
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        raise typer.Exit(INTERRUPTED) from None
    except MemoryError:
        complain("out of memory; use fewer agents or particles, or a smaller input")
        raise typer.Exit(BROKE) from None
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        raise typer.Exit(BROKE) from None
