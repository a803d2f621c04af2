"""The launcher's living children, by name: it hears them all, and notices when one ends."""

import contextlib
import selectors
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from covey.experiments.runners.crashes import RunBroke
from covey.experiments.runners.emulation.child import Child, Main
from covey.experiments.runners.emulation.control import Crashed, Finished

STOP_TIMEOUT = 3.0  # s


class Children(Mapping[str, Child]):
    def __init__(self, heard: Callable[[str, object], None], ended: Callable[[str, bool], None]) -> None:
        """`ended` is told too whether the child was cut short, with no time to close its files."""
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
        """Raises RunBroke if one has crashed."""
        for key, _ in self._pipes.select(timeout):
            self._read(key.data)

    def kill(self, name: str) -> None:
        """What it had said by then is still heard."""
        self._living[name].kill()
        while name in self._living:
            self._read(self._living[name], was_killed=True)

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
                with contextlib.suppress(RunBroke):
                    self._read(child)

    def _read(self, child: Child, was_killed: bool = False) -> None:
        try:
            message = child.pipe.recv()
        except (EOFError, OSError):
            how = self._bury(child, cut_short=True)
            if was_killed:
                return
            raise RunBroke(f"{child.name} crashed: {how}") from None
        if not isinstance(message, Finished | Crashed):
            self._heard(child.name, message)
            return
        self._bury(child, cut_short=False)
        if isinstance(message, Crashed):
            raise RunBroke(f"{child.name} crashed: {message.cause}; see {child.log_file}")

    def _bury(self, child: Child, cut_short: bool) -> str:
        self._pipes.unregister(child)
        how = self._living.pop(child.name).reap()
        self._ended(child.name, cut_short)
        return how
