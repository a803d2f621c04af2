"""The supervisor's living children, by name: it hears them all, and notices when one ends."""

import selectors
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from covey.experiments.runners.emulation.child import Child, Main
from covey.experiments.runners.emulation.control import Crashed, Finished

STOP_TIMEOUT = 3.0  # s


class Exit(NamedTuple):
    """How a child ended."""

    asked: bool
    """Whether the supervisor killed or stopped it."""
    cause: str | None
    """The exception, signal or exit status, or None if it ended in good order."""
    cut_short: bool
    """Whether it had no time to close its files."""


class Children(Mapping[str, Child]):
    """Forks children, passes their messages to `heard`, and tells `ended` of each one's exit."""

    def __init__(self, heard: Callable[[str, object], None], ended: Callable[[str, Exit], None]) -> None:
        self._heard, self._ended = heard, ended
        self._living: dict[str, Child] = {}
        self._pipes = selectors.PollSelector()  # holds no descriptor of its own, which children would inherit

    def __getitem__(self, name: str) -> Child:
        return self._living[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._living)

    def __len__(self) -> int:
        return len(self._living)

    def fork(self, name: str, main: Main, log_file: Path) -> Child:
        child = self._living[name] = Child(name, main, log_file, self._living.values())
        self._pipes.register(child, selectors.EVENT_READ, child)
        return child

    def tell_all(self, message: object) -> None:
        for child in self._living.values():
            child.send(message)

    def listen(self, timeout: float) -> None:
        for key, _ in self._pipes.select(timeout):
            self._read(key.data)

    def kill(self, name: str) -> None:
        """What it had said by then is still heard."""
        self._living[name].kill()
        while name in self._living:
            self._read(self._living[name], asked=True)

    def stop(self, names: list[str]) -> None:
        """Ask these to end, and kill those that do not."""
        leaving = [self._living[name] for name in names if name in self._living]
        for child in leaving:
            child.resume()
            child.send(Finished())
        deadline = time.monotonic() + STOP_TIMEOUT
        for child in leaving:
            while child.name in self._living:
                if not child.pipe.poll(max(deadline - time.monotonic(), 0)):
                    child.kill()
                self._read(child, asked=True)

    def _read(self, child: Child, asked: bool = False) -> None:
        try:
            message = child.pipe.recv()
        except (EOFError, OSError):
            self._ended(child.name, Exit(asked, self._reap(child), cut_short=True))
            return
        if isinstance(message, Finished | Crashed):
            self._reap(child)
            cause = f"{message.cause}; see {child.log_file}" if isinstance(message, Crashed) else None
            self._ended(child.name, Exit(asked, cause, cut_short=False))
        else:
            self._heard(child.name, message)

    def _reap(self, child: Child) -> str:
        self._pipes.unregister(child)
        return self._living.pop(child.name).reap()
