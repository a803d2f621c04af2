"""The operator and the fleet key, on real nodes in network namespaces.

The last figures need the first release. Set COVEY_RELEASED to a checkout of it, or it is taken from git.
"""

import contextlib
import json
import math
import os
import re
import shutil
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import msgpack
import zmq

from benchmarks.harness import COVEY, OUT, ROOT, check
from benchmarks.namespaces import Hosts, stop
from covey.files.yaml_file import dump_yaml
from covey.runtime.life import Life, RecordedLife
from tests.support import wait_until

RELEASE = "aee7705"
LAPTOP, CHAIN, NEWCOMER = "laptop", ("r1", "r2", "r3", "r4", "r5"), "r6"
LOSS, TRIES = 0.3, 20
ANCHORS = {"a1": [0, 0, 2], "a2": [12, 0, 2], "a3": [12, 9, 2], "a4": [0, 9, 2]}
CRUISE = """
import structlog
from covey import Behaviour, Drive

class Cruise(Behaviour):
    def step(self, robot):
        if robot.t < 1:
            robot.send("hello", robot.name)
        for message in robot.messages:
            structlog.get_logger().info(f"message from {message.source}")
        return Drive((0.5, 0, 0), (0, 0, 0))
"""


class Wheels(threading.Thread):
    """Stands in for each robot's own software, and notes since when it has been moving, or held by the operator."""

    def __init__(self, folder, names):
        super().__init__()
        self._folder, self._names, self._is_over = folder, names, False
        self.moving, self.held = {}, {}

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._is_over = True
        self.join()

    def run(self):
        context, poller, ends = zmq.Context(), zmq.Poller(), {}
        for name in self._names:
            hearing, sending = context.socket(zmq.SUB), context.socket(zmq.PUB)
            hearing.subscribe(b"")
            hearing.connect(f"ipc://{self._folder}/{name}-out")
            sending.connect(f"ipc://{self._folder}/{name}-in")
            poller.register(hearing, zmq.POLLIN)
            ends[hearing] = name, sending
        while not self._is_over:
            for hearing, _ in poller.poll(100):
                (name, sending), message = ends[hearing], msgpack.unpackb(hearing.recv())
                if message["type"] == "drive":
                    sending.send(msgpack.packb({"type": "cmd_vel", "v": message["v"], "w": message["w"]}))
                    for since, holds in (
                        (self.moving, any(message["v"])),
                        (self.held, message.get("reason") == "operator"),
                    ):
                        since.setdefault(name, time.monotonic()) if holds else since.pop(name, None)
        context.destroy(0)


def logged(folder, name, event):
    lines = (folder / f"{name}.log").read_text().splitlines(keepends=True)
    return [entry for line in lines if line.endswith("}\n") and (entry := json.loads(line))["event"].startswith(event)]


def deploy(folder, fleet, *options, covey=COVEY):
    (folder / "fleet.yaml").write_text(dump_yaml({"motion": "planar"} | fleet))
    subprocess.run([*covey, "deploy", folder / "fleet.yaml", *options], check=True, capture_output=True)


def seconds_until(condition, most):
    began = time.monotonic()
    while not condition():
        if time.monotonic() - began > most:
            return math.inf
        time.sleep(0.05)
    return time.monotonic() - began


class Chain(contextlib.ExitStack):
    """The laptop hears the first robot alone, and each robot the next."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.nodes, self._order = folder, {}, [LAPTOP, *CHAIN, NEWCOMER]
        self.hosts = self.enter_context(Hosts(self._order))
        self.hosts.reach(lambda one, other: abs(self._order.index(one) - self._order.index(other)) == 1)
        self.hosts.lose(LOSS)
        self.wheels = self.enter_context(Wheels(folder, self._order[1:]))
        (folder / "cruise.py").write_text(CRUISE)

    def deploy(self, names, *options):
        nodes = {
            name: {
                "address": f"{self.hosts.addresses[name]}:7400",
                "behaviour": "cruise.py:Cruise",
                "start": [number, 0, 0],
                "heading": 0,
                "local": {side: f"ipc://{self.folder}/{name}-{side}" for side in ("in", "out")},
            }
            for number, name in enumerate(names)
        }
        deploy(self.folder, {"safety": {"max_sigma": 1000}, "nodes": nodes}, *options)

    def start(self, name):
        """From the bundle that it had at its first start."""
        if not (home := self.folder / name).exists():
            shutil.copytree(self.folder / "bundles" / name, home)
        command = [*COVEY, "node", home / "fleet.yaml", "--id", name]
        self.nodes[name] = self.hosts.start(name, command, self.folder / f"{name}.log")

    def command(self, verb, *options):
        """With a core to itself, for a real laptop does not share its cores with the robots."""
        return self.hosts.run(LAPTOP, ["chrt", "--rr", "1", *COVEY, verb, self.folder / "fleet.yaml", *options])

    def peers_of(self, name):
        return json.loads(self.command("status", "--json", "--timeout", "3").stdout)["nodes"][name]["peers"]


def stops(chain):
    whole, spread, unconfirmed = [], [], 0
    for _ in range(TRIES):
        wait_until(lambda: len(chain.wheels.moving) == len(CHAIN), 900)
        typed = time.monotonic()
        unconfirmed += chain.command("stop").returncode
        times = [chain.wheels.held.get(name, math.inf) for name in CHAIN]
        whole.append(max(times) - typed)
        spread.append(max(times) - min(times))
        unconfirmed += chain.command("resume").returncode
    load = f"load average {os.getloadavg()[0]:.1f}"
    for what, seconds in (("starting covey stop", sorted(whole)), ("the first robot's halt", sorted(spread))):
        figure = f"median {seconds[TRIES // 2]:.2f} s, worst {seconds[-1]:.2f} s of {TRIES}; {load}"
        check(f"from {what} to the last one's, four hops on, at {LOSS:.0%} loss", figure, "1 s", seconds[-1] <= 1)
    check("stops and resumes that some robot did not confirm", f"{unconfirmed} of {2 * TRIES}", "0", not unconfirmed)

    stop(chain.nodes[last := CHAIN[-1]])
    done = chain.command("stop", "--timeout", "3")
    named = re.findall(r"(\w+) did not confirm", done.stderr)
    check(
        "a robot that is off",
        f"exit {done.returncode}, names {named}",
        f"exit 1, names {last}",
        (done.returncode, named) == (1, [last]),
    )
    chain.start(last)
    is_held = wait_until(lambda: last in chain.wheels.held or last in chain.wheels.moving) and last in chain.wheels.held
    check("that robot, when it comes back", "stands" if is_held else "moves", "it gets the stop", is_held)
    chain.command("resume")


def trust(chain):
    folder, first, last = chain.folder, CHAIN[0], CHAIN[-1]
    chain.deploy([*CHAIN, NEWCOMER])
    chain.start(NEWCOMER)
    wait_until(lambda: logged(folder, NEWCOMER, "started"))
    waited = seconds_until(lambda: logged(folder, first, f"message from {NEWCOMER}"), 30)
    check(
        "a new robot's signed record, five hops away, with no change there", f"{waited:.1f} s", "it comes", waited < 30
    )

    chain.deploy(CHAIN, "--revoke", NEWCOMER)
    chain.command("status")
    waited = seconds_until(lambda: chain.peers_of(last) == [CHAIN[-2]], 30)
    check("its revocation, until its neighbour no longer hears it", f"{waited:.1f} s", "it spreads", waited < 30)
    chain.hosts.reach(lambda one, other: {one, other} == {last, NEWCOMER})
    stop(chain.nodes[last])
    chain.start(last)
    refused = wait_until(lambda: logged(folder, last, "counters"))[-1].get("keys_refused", 0)
    heard = len(logged(folder, last, "peer heard"))
    figure = f"{heard} peers heard, {refused} keys refused"
    check("that neighbour, restarted alone with it on its old bundle", figure, "it is refused", refused and not heard)
    said = logged(folder, NEWCOMER, "key refused")
    check("the revoked robot's log", said[-1]["cause"] if said else "nothing", "it says so", said)


def released_covey():
    if not (checkout := os.environ.get("COVEY_RELEASED")) and not (checkout := OUT / RELEASE).exists():
        checkout.mkdir(parents=True)
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", checkout], input=archive, check=True)
    return ["env", "-C", checkout, f"PYTHONPATH={checkout}", *COVEY]


def mixed(folder):
    """The first release makes the keys and runs one robot. This covey migrates them, and runs the other."""
    with Hosts(["old", "new"]) as hosts:
        nodes = {name: {"position": place, "radio": {}} for name, place in ANCHORS.items()}
        for name, address in hosts.addresses.items():
            nodes[name] = {
                "address": f"{address}:7400",
                "imu": {"protocol": "xsens", "port": f"{folder}/{name}-imu"},
                "radio": {"protocol": "linktrack", "port": f"{folder}/{name}-radio"},
                "local": {side: f"ipc://{folder}/{name}-{side}" for side in ("in", "out")},
            }
        for number, node in enumerate(nodes.values()):
            node["radio"]["id"] = number
        for name, covey in (("old", released_covey()), ("new", COVEY)):
            deploy(folder, {"noise": {"range": 0.1}, "nodes": nodes}, covey=covey)
            home = shutil.copytree(folder / "bundles" / name, folder / name)
            hosts.start(name, [*covey, "node", home / "fleet.yaml", "--id", name], folder / f"{name}.log")
        wait_until(lambda: all(logged(folder, name, "started") for name in hosts.addresses), 900)
        playing = [
            *COVEY,
            "rehearse",
            folder / "fleet.yaml",
            "--devices-only",
            "--duration",
            "30",
            "--out",
            folder / "out",
        ]
        table = subprocess.run(playing, capture_output=True, text=True).stdout
        counters = {name: logged(folder, name, "counters")[-1] for name in hosts.addresses}
    errors = {name: float(error) for name, error in re.findall(r"(?m)^  (\w+) .* ([\d.]+) m  ±", table)}
    for name, counted in counters.items():
        taken, error = counted.get("messages_taken", 0), errors.get(name, math.inf)
        figure = (
            f"{error:.2f} m off, having taken {taken} of the other's messages; load average {os.getloadavg()[0]:.1f}"
        )
        check(f"a node of {RELEASE} beside a new one: the {name}", figure, "under 0.3 m", error < 0.3 and taken > 100)
    (recorded,) = map(RecordedLife, (folder / "new" / "recordings").glob("*.mcap"))
    life = Life(recorded.birth, None)
    for now, events in recorded.steps():
        life.take(now, events)
    knows = sorted(life.node.world.robots)
    check("the robots in the new one's world model", knows, "both", knows == ["new", "old"])


def main(_):
    with tempfile.TemporaryDirectory() as scratch, Chain(Path(scratch)) as chain:
        chain.deploy(CHAIN)
        for name in CHAIN:
            chain.start(name)
            wait_until(lambda: logged(chain.folder, CHAIN[0], "started"), 900)  # it compiles the kernels for all
        stops(chain)
        trust(chain)
    with tempfile.TemporaryDirectory() as scratch:
        mixed(Path(scratch))
