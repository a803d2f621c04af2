"""Real nodes that stop stepping, in each way that they can. How soon the stop comes is in benchmarks/safety.py."""

import asyncio
import contextlib
import fcntl
import os
import signal
import time

import msgpack
import psutil
import pytest
import zmq

from covey.deploy.fleet import load_fleet
from covey.runtime import merge_worker
from covey.runtime.watchdog import Watchdog
from tests.deploy.fleets import PLACED, Running, moving, robot_software, stopped, until, write_fleet
from tests.support import alive, wait_until

ECHO = {"type": "cmd_vel", "v": [0.5, 0, 0], "w": [0, 0, 0]}
HANGING = """
import pathlib, re, time
from covey import Behaviour, Drive

class Hangs(Behaviour):
    def step(self, robot):
        trigger = pathlib.Path(__file__).with_name("hang")
        if trigger.exists():
            exec(trigger.read_text())
        return Drive((0.5, 0, 0), (0, 0, 0))
"""
HANGS = {
    "in Python": "while True: pass",
    "holding the interpreter's lock": "sum(range(10**15))",
}


@contextlib.contextmanager
def driving(folder, safety=None, **options):
    """A node with no anchors whose behaviour drives ahead, until a file `hang` holds code for it to run."""
    (folder / "hangs.py").write_text(HANGING)
    fleet = write_fleet(folder, {}, {"r1": PLACED | {"behaviour": "hangs.py:Hangs"}}, safety=safety)
    with robot_software(load_fleet(fleet).member("r1").local) as exchange, Running(fleet, "r1", **options) as node:
        until(exchange, moving, ECHO)
        yield node, exchange


@contextlib.contextmanager
def full_pipe():
    """A write to it blocks, as one to a terminal does after Ctrl-S."""
    reading, writing = os.pipe()
    with os.fdopen(reading), os.fdopen(writing):
        os.write(writing, bytes(fcntl.fcntl(writing, fcntl.F_GETPIPE_SZ)))
        yield writing


def hang(folder, code):
    (folder / "next").write_text(code)
    (folder / "next").rename(folder / "hang")


@pytest.mark.parametrize(("how", "status"), [*zip(HANGS, (0, -signal.SIGKILL), strict=True)])
def test_a_behaviour_that_hangs_is_followed_by_stops_and_the_node_ends_on_sigterm(tmp_path, how, status):
    with driving(tmp_path) as (node, exchange):
        (watchdog,) = psutil.Process(node.process.pid).children()
        hang(tmp_path, HANGS[how])
        for _ in range(3):
            until(exchange, stopped("stalled"), ECHO)
        node.process.terminate()
        until(exchange, stopped("shutdown"))
        assert node.process.wait(60) == status
        wait_until(lambda: not alive(watchdog))


def test_a_command_that_comes_late_is_never_sent(tmp_path):
    with driving(tmp_path, {"max_sigma": 100}) as (_, exchange):
        hang(tmp_path, "while trigger.exists(): time.sleep(0.01)")
        stalled = until(exchange, stopped("stalled"), ECHO)
        (tmp_path / "hang").unlink()
        assert until(exchange, moving, ECHO)["t"] > stalled["t"]


def test_after_sigcont_it_stands_while_it_does_not_know_where_it_is(tmp_path):
    with driving(tmp_path) as (node, exchange):
        node.process.send_signal(signal.SIGSTOP)
        stalled = until(exchange, stopped("stalled"))
        until(exchange, lambda message: message["t"] > stalled["t"] + 4)
        node.process.send_signal(signal.SIGCONT)
        assert not moving(until(exchange, lambda message: moving(message) or stopped("uncertain")(message)))
        wait_until(lambda: node.logged("the safety check holds")["reason"] == "uncertain")


def test_a_killed_node_is_followed_by_a_stop_and_its_next_life_assumes_no_start(tmp_path):
    with driving(tmp_path) as (node, exchange):
        (watchdog,) = psutil.Process(node.process.pid).children()
        node.process.kill()
        until(exchange, stopped("shutdown"))
        wait_until(lambda: not alive(watchdog))
        for believed in (False, True):  # after the kill, and then after a stop that was asked for
            with Running(tmp_path / "fleet.yaml", "r1") as again:
                assert (until(exchange, lambda message: message["type"] == "pose")["frame"] == "world") == believed
                again.process.terminate()
                until(exchange, stopped("shutdown"))
                assert again.process.wait(60) == 0


def test_a_log_that_nobody_reads_stops_no_step(tmp_path):
    with full_pipe() as log, driving(tmp_path, stderr=log) as (node, exchange):
        until(exchange, stopped("no_echo"))
        node.process.terminate()
        until(exchange, stopped("shutdown"))
        assert node.process.wait(60) == 0


def test_the_newest_stop_reaches_a_reader_whose_queue_was_full(tmp_path):
    with (
        zmq.Context() as context,
        context.socket(zmq.SUB) as slow,
        contextlib.closing(Watchdog(f"ipc://{tmp_path}/out")) as outlet,
    ):
        slow.rcvhwm, slow.rcvtimeo = 1, 30_000
        slow.subscribe(b"")
        slow.connect(outlet.endpoint)
        wait_until(lambda: outlet.drive([1, 0, 0], [0, 0, 0], time.monotonic(), None) or slow.poll(10))
        outlet._line.setblocking(True)  # so that this flood fills the reader's queue, and not the watchdog's
        for _ in range(5000):
            outlet.drive([1, 0, 0], [0, 0, 0], time.monotonic(), None)
        outlet.expect_step(due := time.monotonic())
        times = []
        while moving(message := msgpack.unpackb(slow.recv())):
            times.append(message["t"])
    assert 0 < len(times) < 5000 and max(times) < due < message["t"]


async def test_a_merging_process_that_hangs_is_replaced(monkeypatch):
    def merging():
        return [
            child for child in psutil.Process().children() if alive(child) and "merge_worker" in str(child.cmdline())
        ]

    with contextlib.closing(merge_worker.Worker()) as worker:
        await worker.run(job := msgpack.packb([True, []]))
        (first,) = merging()
        first.suspend()
        monkeypatch.setattr(worker, "_patience", 0.1)
        await worker.run(job)
        monkeypatch.setattr(worker, "_patience", 120)
        await worker.run(job)
        (second,) = merging()
        assert second != first
    while second.is_running():  # until the loop has reaped it
        await asyncio.sleep(0.02)
    await asyncio.sleep(0)
