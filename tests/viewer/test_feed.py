"""The supervisor's side of the live page."""

import socket

import msgpack

from covey.experiments.evaluation.telemetry import TelemetrySample
from covey.experiments.runners.emulation.node_handle import NodeHandle
from covey.experiments.runners.emulation.observers import Watch
from covey.viewer.page import feed


def test_frames_are_dropped_while_the_page_does_not_read(monkeypatch):
    monkeypatch.setattr(feed, "FRAME_PERIOD", 0.0)
    ours, theirs = socket.socketpair()
    with ours, theirs:
        fed, handles = feed.Feed(ours), {"r1": NodeHandle(telemetry=TelemetrySample([], bytes(3_000_000), None))}
        for t in range(1000):  # it would hang here if it waited
            fed.show(t, handles, None, [])

        reader, times = msgpack.Unpacker(), []
        while len(times) < 2:
            reader.feed(theirs.recv(2**20))
            times += [frame["t"] for frame in reader]
            fed.show(1000, handles, None, [])
        assert times == [0, 1000]


def test_nodes_are_left_alone_once_the_page_has_gone():
    ours, theirs = socket.socketpair()
    with ours:
        fed = feed.Feed(ours)
        theirs.close()
        fed.show(0.0, {"r1": NodeHandle()}, None, [])
        assert fed.requests() == [Watch({})]
