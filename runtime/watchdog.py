"""A small process that holds a node's outlet, and commands a stop by itself when the node's steps cease.

It is a process and not a thread, so that it goes on when the node is stopped or killed, or hangs in compiled code that
holds the interpreter's lock. The two talk over a socket pair. Each packet is a call of one of the outlet's methods, or
the single byte that Python writes when the node gets a signal.
"""

import contextlib
import math
import os
import select
import signal
import socket
import subprocess
import sys
import time
from typing import Any

import msgpack
import zmq

from covey.files.errors import InputError
from covey.runtime.outlet import LAST_WORD, STILL, Outlet
from covey.sensors.samples import Vector

MAX_LATENESS = 0.6  # s after a step was due, at which the robot is stopped; and the age at which a command is void
REPEAT = 0.2  # s between stops
CLOSING_STOPS = 10
TIME_TO_END = 3.0  # s after a signal, at which a node that has not obeyed it is killed
ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
MAX_PACKET = 64 * 1024


class Watchdog:
    """The node's end. It has the methods of an Outlet."""

    def __init__(self, endpoint: str, ros: dict[str, Any] | None = None) -> None:
        """Start the process, and wait until it has bound the socket. Raises ZMQError or InputError."""
        self._line, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:  # in a session of its own, so that Ctrl-Z stops the node and not its watchdog
            command = [sys.executable, "-Pm", __name__]
            self._process = subprocess.Popen(command, stdin=theirs.fileno(), start_new_session=True)
        self._hears_signals = False
        self._call(endpoint, ros)
        outcome, *details = msgpack.unpackb(self._line.recv(MAX_PACKET) or msgpack.packb(["unbound", 0, "no watchdog"]))
        if outcome != "bound":
            self.close()
            raise zmq.ZMQError(*details) if outcome == "unbound" else InputError(*details)
        self.endpoint: str = details[0]
        self._line.setblocking(False)

    def hear_signals(self) -> None:
        """From now on, a signal to end the node stops the robot at once, and ends the node even if it hangs."""
        self._hears_signals = True
        signal.set_wakeup_fd(self._line.fileno(), warn_on_full_buffer=False)

    def publish(self, data: bytes) -> None:
        self._call("publish", data)

    def drive(self, v: Vector, w: Vector, t: float, reason: str | None) -> None:
        self._call("drive", list(v), list(w), t, reason)

    def expect_step(self, due: float) -> None:
        """Say when the next step is due, on the machine's monotonic clock."""
        self._call("expect_step", due)

    def close(self) -> None:
        if self._hears_signals:
            signal.set_wakeup_fd(-1)
        self._line.close()
        try:
            self._process.wait(TIME_TO_END)
        except subprocess.TimeoutExpired:
            self._process.kill()

    def _call(self, *packet: object) -> None:
        """If the watchdog has died this raises, and so the node ends, and its service starts both again."""
        with contextlib.suppress(BlockingIOError):
            self._line.send(msgpack.packb(packet))


def _watch(line: socket.socket, outlet: Outlet, node: int) -> None:
    """Pass on what the node gives, until it has gone."""
    next_stop = kill_at = math.inf
    stopped_at = -math.inf  # no command that was made before a stop may follow it
    while True:
        wait = min(next_stop, kill_at, time.monotonic() + 60) - time.monotonic()
        has_packet, now = select.select([line], [], [], max(wait, 0))[0], time.monotonic()
        if not has_packet:
            if now >= next_stop:
                outlet.drive(STILL, STILL, now, "stalled" if math.isinf(kill_at) else "shutdown")
                stopped_at, next_stop = now, now + REPEAT
            if now >= kill_at and os.getppid() == node:
                os.kill(node, signal.SIGKILL)
                return
        elif not (packet := line.recv(MAX_PACKET)):
            return
        elif len(packet) == 1:
            if packet[0] in ENDING_SIGNALS:
                next_stop, kill_at = now, min(kill_at, now + TIME_TO_END)
        else:
            match msgpack.unpackb(packet):
                case ["publish", data]:
                    outlet.publish(data)
                case ["drive", v, w, t, reason] if math.isinf(kill_at):
                    is_fresh = t > max(stopped_at, now - MAX_LATENESS)
                    outlet.drive(*((v, w, t, reason) if is_fresh else (STILL, STILL, now, "stalled")))
                case ["expect_step", due] if math.isinf(kill_at):
                    next_stop = due + MAX_LATENESS


def _insist_on_stopping(outlet: Outlet) -> None:
    """ZeroMQ drops what is newest when a reader's queue is full, so a stop that is sent once may never arrive."""
    for _ in range(CLOSING_STOPS):
        outlet.drive(STILL, STILL, time.monotonic(), "shutdown")
        time.sleep(LAST_WORD / CLOSING_STOPS)


def _serve() -> None:
    for number in ENDING_SIGNALS:  # it ends when the node has, and not before
        signal.signal(number, signal.SIG_IGN)
    node, line = os.getppid(), socket.socket(fileno=0)
    with zmq.Context() as context, contextlib.suppress(ConnectionError):
        try:
            outlet = Outlet(context, *msgpack.unpackb(line.recv(MAX_PACKET)))
        except zmq.ZMQError as error:
            line.send(msgpack.packb(["unbound", error.errno, str(error)]))
        except InputError as error:
            line.send(msgpack.packb(["refused", *error.args]))
        else:
            with contextlib.closing(outlet):
                line.send(msgpack.packb(["bound", outlet.endpoint]))
                with contextlib.suppress(ConnectionError):
                    _watch(line, outlet, node)
                _insist_on_stopping(outlet)


if __name__ == "__main__":
    _serve()
