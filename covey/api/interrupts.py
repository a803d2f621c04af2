"""Lets Ctrl-C, SIGTERM and SIGHUP end a run between two steps, and so never in the middle of a file."""

import contextlib
import signal
import threading
from types import FrameType

from covey.experiments.runners.crashes import Hung, turn_under_way

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
PATIENCE = 2.0  # s that one node's step may go on after a signal


class Interrupts(contextlib.ExitStack):
    """Defers the signals that would end the process, and puts their handlers back on exit.

    It leaves alone a signal that is ignored, as under nohup, or that the caller handles itself. Outside the main
    thread it does nothing, for signals never arrive there.
    """

    def __init__(self) -> None:
        super().__init__()
        self.received: int | None = None
        self._turn: object = None

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self.callback(signal.signal, number, signal.signal(number, self._note))
        return self

    def checkpoint(self) -> None:
        if self.received:
            raise KeyboardInterrupt

    def _note(self, number: int, _: FrameType | None) -> None:
        if self.received:
            return
        self.received, self._turn = number, turn_under_way()
        # An alarm and not a thread, for an emulation forks.
        handler = signal.signal(signal.SIGALRM, self._end_a_hung_step)
        self.callback(signal.setitimer, signal.ITIMER_REAL, *signal.setitimer(signal.ITIMER_REAL, PATIENCE, PATIENCE))
        self.callback(signal.signal, signal.SIGALRM, handler or signal.SIG_DFL)
        self.callback(signal.setitimer, signal.ITIMER_REAL, 0)

    def _end_a_hung_step(self, *_: object) -> None:
        before, self._turn = self._turn, turn_under_way()
        if before is not None and before is self._turn:
            raise Hung
