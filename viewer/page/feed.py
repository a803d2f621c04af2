"""The supervisor's side of the live page.

The page has a process of its own, for the supervisor forks nodes and so may have no threads. The two share a socket
that carries msgpack. Nothing here waits on it: while the page has not taken one frame, no other is made.
"""

import contextlib
import json
import math
import multiprocessing
import os
import signal
import socket
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import msgpack

from covey.agents.diagnoses.findings import worded
from covey.experiments.evaluation.history import MAX_REPORT
from covey.experiments.evaluation.telemetry import Interest
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.emulation.node_handle import NodeHandle
from covey.experiments.runners.emulation.observers import AddFault, EndFault, Request, Watch
from covey.files.errors import InputError
from covey.files.extras import require_extra
from covey.files.wording import printable
from covey.scenarios.faults.schema import Fault
from covey.simulator.world import Truth
from covey.viewer.wording import verdict, warnings

FRAME_PERIOD = 0.2  # s of wall time, as are the next two
POLL_PERIOD = 0.05
STOP_TIMEOUT = 3.0
NICENESS = 10  # so that on a busy machine the page gives way to the nodes
MAX_REMARK = 300  # characters
TRAFFIC = ("bytes_published", "messages_offered", "messages_lost")


class Feed:
    """The observer that sends frames to the live page, and takes its requests."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self._socket: socket.socket | None = connection
        self._reader, self._unsent = msgpack.Unpacker(), bytearray()
        self._next_poll = self._next_frame = -math.inf
        self._worlds_sent: dict[str, object] = {}

    def requests(self) -> Sequence[Request]:
        if self._socket is None or time.monotonic() < self._next_poll:
            return []
        self._next_poll = time.monotonic() + POLL_PERIOD
        try:
            data = self._socket.recv(2**16)
        except BlockingIOError:
            return []
        except OSError:
            data = b""
        if not data:
            print("the page has stopped; the run goes on", file=sys.stderr)
            self._socket = None
            return [Watch({})]
        self._reader.feed(data)
        return [_request(*message) for message in self._reader]

    def show(self, t: float, handles: dict[str, NodeHandle], truth: Truth | None, added: Sequence[Fault]) -> None:
        if self._socket is None:
            return
        if not self._unsent and time.monotonic() >= self._next_frame:
            self._next_frame = time.monotonic() + FRAME_PERIOD
            frame = {
                "t": t,
                "nodes": {name: self._node(name, handle) for name, handle in handles.items()},
                "truth": truth and (truth.t, truth.poses.tolist(), list(truth.targets.values())),
                "added": [fault.model_dump(mode="json") for fault in added],
                "diagnoses": worded(found for one in handles.values() if one.last for found in one.last.findings),
            }
            self._unsent += msgpack.packb(frame)
        if self._unsent:
            with contextlib.suppress(OSError):  # it is full; or closed, which `requests` will see
                del self._unsent[: self._socket.send(self._unsent)]

    def finish(self, report: dict[str, Any], folder: Path) -> None:
        """Tell the page how the run ended. This alone waits for it, and not for long."""
        stopped = {name: node["stopped"] for name, node in report["nodes"].items() if "stopped" in node}
        ending = {
            "verdict": verdict(report),
            "folder": printable(str(folder)),
            "warnings": [text for label, text in warnings(report) if label == "warning"],
            "stopped": {name: (one["status"], printable(one["cause"])[:MAX_REMARK]) for name, one in stopped.items()},
        }
        if self._socket:
            with contextlib.suppress(OSError):
                self._socket.settimeout(STOP_TIMEOUT)
                self._socket.sendall(self._unsent + msgpack.packb({"ending": ending}))

    def _node(self, name: str, handle: NodeHandle) -> dict[str, Any]:
        node: dict[str, Any] = {"status": "silent" if handle.status == "not running" else handle.status}
        if step := handle.last:
            node["remark"] = printable(str(step.behaviour.get("error", "")))[:MAX_REMARK]
            node |= {"pose": step.pose, "traffic": [step.due, *(step.counters[key] for key in TRAFFIC)]}
            if handle.interest and len(report := json.dumps(step.behaviour)) <= MAX_REPORT:
                node["behaviour"] = report
        if handle.telemetry:
            node |= {"heard": handle.telemetry.heard, "particles": handle.telemetry.particles}
        if handle.world is not self._worlds_sent.get(name):
            node["world"] = self._worlds_sent[name] = handle.world
        return node


@contextlib.contextmanager
def live_page(plan: Plan, port: int | None) -> Iterator[Feed]:
    """It is being served once this has been entered."""
    ours, theirs = socket.socketpair()
    forking = multiprocessing.get_context("fork")
    outcome, tell_outcome = forking.Pipe(duplex=False)

    def serve() -> None:
        ours.close()
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # it ends when the supervisor does
        try:
            require_extra("view", "viser", "--view")
            from covey.viewer.page.live import serve_live

            def ready() -> None:
                tell_outcome.send(None)
                os.nice(NICENESS)

            serve_live(plan, theirs, port, ready)
        except InputError as error:
            tell_outcome.send(error)

    process = forking.Process(target=serve, name="covey page")
    process.start()
    theirs.close()
    tell_outcome.close()
    try:
        try:
            error = outcome.recv()
        except EOFError:
            raise OSError("the page did not start") from None
        if error:
            raise error
        yield Feed(ours)
    finally:
        ours.close()
        process.join(STOP_TIMEOUT)
        process.kill()
        process.join()


def _request(kind: str, content: Any) -> Request:
    if kind == "watch":
        return Watch({name: Interest(*interest) for name, interest in content.items()})
    return AddFault(Fault.model_validate(content)) if kind == "add" else EndFault(content)
