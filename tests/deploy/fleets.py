"""Small fleets on loopback, and their nodes as real processes."""

import contextlib
import json
import subprocess

import msgpack
import pytest
import zmq

from covey.experiments.runners.rehearsal.loopback_copy import free_ports
from covey.files.yaml_file import dump_yaml
from tests.support import COVEY, wait_until

PLACES = {"a1": [0, 0, 2], "a2": [12, 0, 2], "a3": [12, 9, 2]}
PLACED = {"start": [0, 0, 0], "heading": 0, "start_known_to": {"position": 0.01, "attitude": 0.01}}


def write_fleet(folder, anchors=PLACES, agents=None, **keys):
    ports = free_ports()
    nodes = {name: {"position": place} for name, place in anchors.items()}
    for name, own in (agents or {"r1": {}}).items():
        nodes[name] = {"local": {side: f"tcp://127.0.0.1:{next(ports)}" for side in ("in", "out")}} | own
    for number, (name, node) in enumerate(nodes.items(), start=1):
        nodes[name] = {"address": f"127.0.0.1:{next(ports)}"} | node | {"radio": {"id": number} | node.get("radio", {})}
    path = folder / "fleet.yaml"
    path.write_text(dump_yaml({"motion": "planar", "filter": {"particles": 500}, "nodes": nodes} | keys))
    return path


class Running:
    def __init__(self, fleet, name, **options):
        self._log = fleet.with_name(f"{name}.log")
        with self._log.open("w") as log:
            self.process = subprocess.Popen([*COVEY, "node", fleet, "--id", name], **{"stderr": log} | options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def logged(self, event):
        """Waits for it."""

        def lines():
            ended, text = self.process.poll() is not None, self._log.read_text()
            whole = [json.loads(line) for line in text.splitlines(keepends=True) if line.endswith("}\n")]
            found = [line for line in whole if line["event"].startswith(event)]
            assert found or not ended, text
            return found

        return wait_until(lines, 300)[-1]


@contextlib.contextmanager
def robot_software(local):
    """Gives `exchange(message)`, which sends that, and returns the node's next message."""
    with zmq.Context() as context, context.socket(zmq.PUB) as sending, context.socket(zmq.SUB) as hearing:
        sending.linger, hearing.rcvtimeo = 0, 300_000
        sending.connect(local.input)
        hearing.subscribe(b"")
        hearing.connect(local.out)

        def exchange(message=None):
            if message is not None:
                sending.send(message if isinstance(message, bytes) else msgpack.packb(message))
            return msgpack.unpackb(hearing.recv())

        yield exchange


def until(exchange, wanted, message=None):
    for _ in range(500):
        if wanted(heard := exchange(message)):
            return heard
    pytest.fail(f"it never came; the last was {heard}")


def moving(message):
    return message["type"] == "drive" and message["v"][0] > 0


def stopped(reason):
    return lambda message: message.get("reason") == reason and message["v"] == message["w"] == [0, 0, 0]
