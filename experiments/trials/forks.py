"""The parallel map of sweeps, hunts and benchmarks.

Each call runs in a fork of its own. So it starts with the kernels loaded, nothing is left over from the call before,
and a hard crash is an answer like any other.
"""

import contextlib
import itertools
import multiprocessing
import os
import signal
import traceback
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Generic, TypeVar

from covey.runtime.prctl import signal_when_orphaned

Item = TypeVar("Item")
Value = TypeVar("Value")

_STOPS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}

_parent: int | None = None  # set in a fork alone


@dataclass(frozen=True)
class Died:
    """Stands for the value of a call whose process ended without giving one."""

    cause: str


def parallel_map(
    function: Callable[[Item], Value], items: Iterable[Item], jobs: int, in_order: bool = False
) -> Generator[tuple[Item, Value | Died]]:
    """Yield each item with its value, as the calls end or else `in_order`, with up to `jobs` under way at once.

    What a call raises is raised here. Closing the generator ends the calls that are under way.
    """
    waiting = iter(items)
    running: dict[object, _Fork[Item, Value]] = {}
    try:
        while True:
            for item in itertools.islice(waiting, jobs - len(running)):
                fork = _Fork(function, item)
                running[fork.answer] = fork
            if not running:
                return
            fork = next(iter(running.values())) if in_order else running[wait([f.answer for f in running.values()])[0]]
            value = fork.value()
            running.pop(fork.answer).end()
            yield fork.item, value
    finally:
        for fork in running.values():
            fork.end()


def leave_if_orphaned() -> None:
    """End a fork whose parent has gone. Long calls use it now and then, for only Linux does this by itself."""
    if _parent not in (None, os.getppid()):
        raise SystemExit


class _Fork(Generic[Item, Value]):
    """One call in a process of its own, with the pipe for its value."""

    def __init__(self, function: Callable[[Item], Value], item: Item) -> None:
        self.item, context = item, multiprocessing.get_context("fork")
        self.answer, sending = context.Pipe(duplex=False)
        self._process = context.Process(target=_work, args=(function, item, sending, os.getpid()))
        before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)  # until the child has its own handlers
        try:
            self._process.start()
        finally:
            sending.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def value(self) -> Value | Died:
        try:
            answer: Value | BaseException = self.answer.recv()
        except EOFError:
            self._process.join()
            code = self._process.exitcode or 0
            return Died(str(signal.strsignal(-code)) if code < 0 else f"exit status {code}")
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def end(self) -> None:
        self._process.kill()
        self._process.join()
        self.answer.close()


def _work(function: Callable[[Item], Value], item: Item, answer: Connection, parent: int) -> None:
    global _parent
    _parent = parent
    signal_when_orphaned(signal.SIGKILL)
    leave_if_orphaned()
    # Ctrl-C reaches the whole group, and is for the parent alone. A program that the call starts still gets it.
    for number in _STOPS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
    os.dup2(2, 1)  # what a behaviour prints is no part of the result
    value: Value | BaseException
    try:
        value = function(item)
    except (Exception, SystemExit) as error:
        error.add_note(traceback.format_exc())  # the frames do not cross the pipe
        value = error
    with contextlib.suppress(BrokenPipeError):
        answer.send(value)
