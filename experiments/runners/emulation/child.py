"""A process forked from the supervisor, which ends when its pipe closes, however the supervisor went.

The supervisor has loaded the kernels, and has no threads and no ZeroMQ context, so it serves as the fork server:
children share its memory and start in milliseconds.
"""

import asyncio
import contextlib
import os
import signal
from collections.abc import Callable, Coroutine, Iterable
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

import structlog
import uvloop

from covey.experiments.runners.crashes import cause_of
from covey.experiments.runners.emulation.control import Crashed, Finished
from covey.runtime.logs import log_to_file
from covey.runtime.prctl import name_process, signal_when_orphaned

log = structlog.get_logger()


class Parent:
    """The child's end of the pipe."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe
        self.gone = asyncio.Event()

    def send(self, message: object) -> None:
        with contextlib.suppress(OSError):
            self._pipe.send(message)

    def listen(self, take: Callable[[Any], None]) -> None:
        def readable() -> None:
            try:
                message = self._pipe.recv()
            except (EOFError, OSError):
                message = Finished()
            if isinstance(message, Finished):
                asyncio.get_running_loop().remove_reader(self._pipe.fileno())
                self.gone.set()
            else:
                take(message)

        asyncio.get_running_loop().add_reader(self._pipe.fileno(), readable)
        os.set_blocking(self._pipe.fileno(), True)  # uvloop has just turned this off


Main = Callable[[Parent, asyncio.TaskGroup], Coroutine[Any, Any, None]]


class Child:
    """A forked process that runs `main`, and the supervisor's end of its pipe."""

    def __init__(self, name: str, main: Main, log_file: Path, siblings: Iterable["Child"]) -> None:
        self.name, self.log_file = name, log_file
        self._held: dict[type, object] | None = None
        self.pipe, their_end = Pipe()
        self.pid = os.fork()
        if not self.pid:
            for child in (self, *siblings):
                child.pipe.close()
            _live(name, main, log_file, their_end)
        their_end.close()

    def fileno(self) -> int:
        return self.pipe.fileno()

    def send(self, message: object) -> None:
        if self._held is not None:
            self._held[type(message)] = message  # each kind states all that the child is to know of it
            return
        with contextlib.suppress(OSError):  # its death shows when the pipe is read
            self.pipe.send(message)

    def pause(self) -> None:
        os.kill(self.pid, signal.SIGSTOP)
        self.hold()

    def hold(self) -> None:
        """Keep messages back until it is resumed, for a pipe that filled would block the supervisor."""
        self._held = self._held or {}

    def resume(self) -> None:
        os.kill(self.pid, signal.SIGCONT)
        held, self._held = self._held or {}, None
        for message in held.values():
            self.send(message)

    def kill(self) -> None:
        os.kill(self.pid, signal.SIGKILL)

    def reap(self) -> str:
        """Wait for its end, and say how that came."""
        self.pipe.close()
        code = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return f"killed by {signal.Signals(-code).name}" if code < 0 else f"exit status {code}"


def _live(name: str, main: Main, log_file: Path, pipe: Connection) -> NoReturn:
    status = 1
    try:
        # Ctrl-C and a hang-up are the supervisor's to handle.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.setpgid(0, 0)
        signal_when_orphaned(signal.SIGCONT)  # a paused child must wake to see its pipe close
        name_process(f"covey {name}")
        log_to_file(name, log_file)
        uvloop.run(_run_tasks(main, Parent(pipe)))
        with contextlib.suppress(OSError):
            pipe.send(Finished())
        status = 0
    except BaseException as error:
        with contextlib.suppress(OSError):
            pipe.send(Crashed(cause_of(error)))
        log.exception("crashed")
    finally:
        os._exit(status)


class _Ended(Exception):
    pass


async def _run_tasks(main: Main, parent: Parent) -> None:
    """Run `main` and its tasks until it returns or the supervisor goes. An error anywhere, callbacks too, ends all."""
    loop = asyncio.get_running_loop()
    callback_failed: asyncio.Future[None] = loop.create_future()

    def fail(_: object, context: dict[str, Any]) -> None:
        if not callback_failed.done():
            callback_failed.set_exception(context.get("exception") or RuntimeError(context["message"]))

    async def end_after(awaitable: Any) -> None:
        await awaitable
        raise _Ended

    loop.set_exception_handler(fail)
    try:
        async with asyncio.TaskGroup() as tasks:
            for awaitable in (main(parent, tasks), parent.gone.wait(), callback_failed):
                tasks.create_task(end_after(awaitable))
    except* _Ended:
        pass
