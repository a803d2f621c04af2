"""A node's log, on standard error: lines for people at a terminal, and JSON Lines elsewhere."""

import contextlib
import os
import sys

import structlog


class _Lossy:
    """A log on a full disk or a closed pipe loses its lines, and stops nothing."""

    def msg(self, line: str) -> None:
        with contextlib.suppress(OSError):
            os.write(sys.stderr.fileno(), f"{line}\n".encode(errors="replace"))

    debug = info = warning = error = msg


def log_to_stderr(name: str) -> None:
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.contextvars.merge_contextvars,
            structlog.dev.ConsoleRenderer() if sys.stderr.isatty() else structlog.processors.JSONRenderer(),
        ],
        logger_factory=lambda *_: _Lossy(),
    )
    structlog.contextvars.bind_contextvars(node=name)
