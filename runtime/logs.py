"""A process's log."""

import atexit
import contextlib
import os
import queue
import sys
import threading
from pathlib import Path

import structlog

MAX_WAITING = 1000  # lines
LAST_LINES = 0.5  # s that those still waiting get when the process ends


class _Lossy:
    """A log on a full disk or a closed pipe loses its lines, and stops nothing."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def msg(self, line: str) -> None:
        with contextlib.suppress(OSError):
            os.write(self._descriptor, f"{line}\n".encode(errors="replace"))

    debug = info = warning = error = exception = msg


class _Unblocking(_Lossy):
    """Writes from a thread, so that a frozen terminal or a full pipe costs lines, and never a step."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor)
        self._lines: queue.Queue[str | None] = queue.Queue(MAX_WAITING)
        self._writer = threading.Thread(target=self._write, name="log", daemon=True)
        self._writer.start()
        atexit.register(self._finish)

    def msg(self, line: str | None) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(line)

    debug = info = warning = error = exception = msg

    def _write(self) -> None:
        for line in iter(self._lines.get, None):
            super().msg(line)

    def _finish(self) -> None:
        self.msg(None)
        self._writer.join(LAST_LINES)


def log_to_stderr(name: str) -> None:
    """Lines for people at a terminal, and JSON Lines elsewhere."""
    renderer = structlog.dev.ConsoleRenderer() if sys.stderr.isatty() else structlog.processors.JSONRenderer()
    _configure(_Unblocking(sys.stderr.fileno()), renderer, node=name)


def log_to_file(name: str, path: Path) -> None:
    """As JSON Lines, after those of the node's earlier lives."""
    descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
    _configure(_Lossy(descriptor), structlog.processors.JSONRenderer(), node=name, pid=os.getpid())


def _configure(sink: _Lossy, renderer: structlog.typing.Processor, **in_every_line: object) -> None:
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.contextvars.merge_contextvars,
            structlog.processors.format_exc_info,
            renderer,
        ],
        logger_factory=lambda *_: sink,
    )
    structlog.contextvars.bind_contextvars(**in_every_line)
