"""A robot's recording: one life in numbered parts, under a limit on the folder's size.

A thread does the writing, so that neither a slow disk nor a full one holds up a step. Each part's header counts the
steps before it, which shows a reader where some are missing.
"""

import contextlib
import queue
import re
import threading
import time
from pathlib import Path
from typing import Any

import structlog

from covey.recording.mcap_file import RecordingWriter

PARTS = 16  # that fit under the limit
MAX_WAITING = 500  # steps
RETRY = 5.0  # s after a failure
CLOSING = 3.0  # s that a stop waits for the disk

log = structlog.get_logger()


def parts_of(folder: Path, name: str) -> dict[tuple[int, int], Path]:
    """Return a node's files by the numbers of their life and part, oldest first."""
    found = (re.fullmatch(rf"{re.escape(name)}\.(\d+)\.(\d+)\.mcap", path.name) for path in folder.glob("*.mcap"))
    return dict(sorted(((int(match[1]), int(match[2])), folder / match[0]) for match in found if match))


class RotatingWriter:
    """Records one life from a thread of its own. No error in writing ever reaches the node."""

    def __init__(self, folder: Path, name: str, life_number: int, header: dict[str, Any], limit: int) -> None:
        """`limit` is in bytes, for all the parts of all this node's lives."""
        self._folder, self._name, self._life_number, self._header = folder, name, life_number, header
        self._limit, self._part, self._steps = limit, 0, 0
        self._waiting: queue.Queue[tuple[int, float, Any] | None] = queue.Queue(MAX_WAITING)
        self._thread = threading.Thread(target=self._work, name="recording", daemon=True)
        self._thread.start()

    def write(self, now: float, step: Any) -> None:
        with contextlib.suppress(queue.Full):
            self._waiting.put_nowait((self._steps, now, step))
        self._steps += 1

    def flush(self) -> None:
        """Do nothing, for each step is flushed as it is written."""

    def close(self) -> None:
        with contextlib.suppress(queue.Full):
            self._waiting.put(None, timeout=CLOSING)
            self._thread.join(CLOSING)

    def _work(self) -> None:
        writer: RecordingWriter | None = None
        expected, retry_at = 0, 0.0
        for index, now, step in iter(self._waiting.get, None):
            if time.monotonic() < retry_at:
                continue
            try:
                if index != expected and not retry_at:
                    log.warning("the disk fell behind, so some steps are not recorded", steps=index - expected)
                if writer is None or index != expected or writer.size >= self._limit // PARTS:
                    _end(writer)
                    writer = None
                    writer = self._begin(index)
                writer.write(now, step)
                writer.flush()
                if retry_at:
                    log.info("recording again", steps_missed=index - expected)
                expected, retry_at = index + 1, 0.0
            except Exception as error:
                if not retry_at:
                    cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
                    log.warning("not recording; the node goes on", folder=str(self._folder), cause=cause)
                _end(writer)
                writer, retry_at = None, time.monotonic() + RETRY
        _end(writer)

    def _begin(self, steps_before: int) -> RecordingWriter:
        self._folder.mkdir(parents=True, exist_ok=True)
        room = self._limit - 2 * self._limit // PARTS  # a part ends with the step that takes it past its size
        for path in reversed(parts_of(self._folder, self._name).values()):
            if (room := room - path.stat().st_size) < 0:
                path.unlink()
        path = self._folder / f"{self._name}.{self._life_number}.{self._part + 1}.mcap"
        try:
            writer = RecordingWriter(path, self._header | {"steps_before": steps_before})
        except Exception as error:
            if not isinstance(error, FileExistsError):
                path.unlink(missing_ok=True)
            raise
        finally:
            self._part += path.exists()
        return writer


def _end(writer: RecordingWriter | None) -> None:
    if writer:
        with contextlib.suppress(Exception):  # what was flushed can be read without the file's end
            writer.close()
