"""Standard output and error that outlive their reader, so that `| head` or a closed terminal never ends the work."""

import errno
import io
import os
import sys
from typing import Any, TextIO

READER_HAS_GONE = (errno.EPIPE, errno.ECONNRESET, errno.EIO, errno.EBADF)

_failures: dict[int, OSError] = {}


class _Forgiving(io.FileIO):
    """A file that drops what it cannot write, and notes why."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            _failures.setdefault(self.fileno(), error)
            return len(data)


def protect_streams() -> None:
    # A stream that was closed from the start would give its number to the first result file.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(spare, True)
    os.close(spare)
    sys.stdout, sys.stderr = _forgiving(sys.stdout, 1), _forgiving(sys.stderr, 2)


def output_failure() -> OSError | None:
    """Flush standard output, and return the error by which some of it was lost, if any was."""
    sys.stdout.flush()
    return _failures.get(1)


def _forgiving(stream: TextIO | None, number: int) -> TextIO:
    return io.TextIOWrapper(
        io.BufferedWriter(_Forgiving(number, "w", closefd=False)),
        encoding=stream.encoding if stream else "utf-8",
        errors="backslashreplace",  # an ASCII locale has no ±
        line_buffering=bool(stream and (stream.line_buffering or getattr(stream, "write_through", False))),
    )
