"""How soon a real node's robot is told to stop when its steps cease, and how soon the node then ends on SIGTERM."""

import signal
import tempfile
import time
from pathlib import Path

from benchmarks.harness import check
from tests.deploy.fleets import stopped, until
from tests.runtime.test_watchdog import ECHO, HANGS, driving, full_pipe, hang

TRIES = 3
CASES = {f"a behaviour hangs {how}": code for how, code in HANGS.items()} | {
    "a behaviour sleeps": "time.sleep(1e6)",
    "a behaviour prints to a frozen log": "import sys; print('x', file=sys.stderr, flush=True)",
    "the node gets SIGSTOP": signal.SIGSTOP,
}


def once(cause):
    """The seconds from the last command that moves the robot to the stop, and from SIGTERM to the end."""
    with tempfile.TemporaryDirectory() as name, full_pipe() as log, driving(Path(name), stderr=log) as (node, exchange):
        node.process.send_signal(cause) if isinstance(cause, int) else hang(Path(name), cause)
        moved = time.monotonic()
        while not stopped("stalled")(message := until(exchange, lambda one: one["type"] == "drive", ECHO)):
            moved = message["t"]
        asked = time.monotonic()
        node.process.terminate()
        node.process.send_signal(signal.SIGCONT)
        node.process.wait(60)
        return asked - moved, time.monotonic() - asked


def main(_):
    for name, cause in CASES.items():
        stop, end = map(max, zip(*(once(cause) for _ in range(TRIES)), strict=True))
        check(
            f"{name}, the worst of {TRIES}",
            f"a stop in {stop:.2f} s, ended in {end:.1f} s",
            "1 s, and it ends",
            stop < 1,
        )
