"""What `sweep` and `hunt` show on standard error while they run."""

import os
import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn
from rich.text import Text

from covey.files.wording import printable

LINE_PERIOD = 5.0  # s between two plain lines


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Counting:
    """Shows a bar on a terminal, and a line now and then anywhere else. It starts no thread, for its users fork."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._bar = Progress(
            BarColumn(),
            TextColumn("{task.description}", markup=False),
            TimeRemainingColumn(),
            console=self._console,
            transient=True,
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
            speed_estimate_period=3600,
            disable=not self._console.is_terminal,
        )
        self._task = self._bar.add_task("", total=None)
        self._shown, self._next_line = "", 0.0

    def __enter__(self) -> "Counting":
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def show(self, text: str, done: int, total: int) -> None:
        if self._console.is_terminal:
            self._bar.update(self._task, description=text, completed=done, total=total, refresh=True)
        elif text != self._shown and time.monotonic() >= self._next_line:
            self._shown, self._next_line = text, time.monotonic() + LINE_PERIOD
            self.say(text)

    def say(self, text: str) -> None:
        self._console.print(Text(printable(text)), soft_wrap=True)
