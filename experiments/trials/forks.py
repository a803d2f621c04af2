"""Trials in processes of their own, so that none is touched by the one before, and a hard crash is a finding too."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import tempfile
from collections import deque
from collections.abc import Generator, Iterable
from multiprocessing.connection import Connection
from pathlib import Path

from covey.experiments.trials.trial import Outcome, run_trial
from covey.files.errors import InputError
from covey.scenarios.schema import Scenario

_STOPS = {signal.SIGINT, signal.SIGTERM}


def outcomes(scenarios: Iterable[Scenario], jobs: int) -> Generator[Outcome]:
    """In the order given, with up to `jobs` under way at once. Closing the generator ends those."""
    waiting, running = iter(scenarios), deque[_Fork]()
    with tempfile.TemporaryDirectory(prefix="covey-") as scratch:
        try:
            while True:
                running.extend(_Fork(one, Path(scratch)) for one in itertools.islice(waiting, jobs - len(running)))
                if not running:
                    return
                outcome = running[0].outcome()
                running.popleft().end()
                yield outcome
        finally:
            for fork in running:
                fork.end()


class _Fork:
    def __init__(self, scenario: Scenario, scratch: Path) -> None:
        context = multiprocessing.get_context("fork")
        self._answer, sending = context.Pipe(duplex=False)
        self._process = context.Process(target=_work, args=(scenario, scratch, sending, os.getpid()))
        # Ctrl-C reaches the whole group, and is for the parent alone. The child keeps this mask.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
        try:
            self._process.start()
        finally:
            sending.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def outcome(self) -> Outcome:
        try:
            answer: Outcome | Exception = self._answer.recv()
        except EOFError:
            self._process.join()
            code = self._process.exitcode or 0
            return Outcome(crash=f"the process died: {signal.strsignal(-code) if code < 0 else f'exit status {code}'}")
        if isinstance(answer, Exception):
            raise answer
        return answer

    def end(self) -> None:
        self._process.kill()
        self._process.join()
        self._answer.close()


def _work(scenario: Scenario, scratch: Path, answer: Connection, parent: int) -> None:
    def leave_if_orphaned(_: float) -> None:
        if os.getppid() != parent:
            raise SystemExit

    os.dup2(2, 1)  # what a behaviour prints is no part of the result
    with contextlib.suppress(BrokenPipeError):
        try:
            answer.send(run_trial(scenario, scratch, leave_if_orphaned))
        except (InputError, OSError) as error:
            answer.send(error)
