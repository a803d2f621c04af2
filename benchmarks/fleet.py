"""A fleet installed from its bundles, on hosts of its own: locating, healing, and keeping strangers out."""

import contextlib
import json
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.harness import COVEY, check
from benchmarks.namespaces import Hosts
from covey.agents.events import Received
from covey.deploy.keys import CERTIFICATES, renew_keys
from covey.files.yaml_file import dump_yaml, read_yaml
from covey.runtime.life import RecordedLife
from tests.support import wait_until

ANCHORS = {"a1": [0, 0, 2], "a2": [12, 0, 2], "a3": [12, 9, 2], "a4": [0, 9, 2]}
AGENTS = ("r1", "r2", "r3")
STRANGER, POSER = "x1", "x2"
"""Both are in the fleet. The stranger has a key that is not listed, and the poser signs its messages as r1."""
CUT_OFF = {"r1", "a1", "a2"}
PARTITION = 30  # s


class Yard(contextlib.ExitStack):
    """`install(bundle)` gives the command and the fleet file with which that node is started."""

    def __init__(self, folder, install, anchors=ANCHORS, agents=AGENTS):
        super().__init__()
        self.folder, self._install, self._anchors, self._agents = folder, install, anchors, agents
        self.members = [*anchors, *agents]
        self.hosts = Hosts([*self.members, STRANGER, POSER])
        self._homes, self._nodes = {}, {}

    def start(self):
        self.enter_context(self.hosts)
        self._deploy()
        commands = {name: self._install(self.folder / "bundles" / name) for name in self.hosts.addresses}
        self._homes = {name: fleet.parent for name, (_, fleet) in commands.items()}
        for name in (STRANGER, POSER):  # they go by their lists alone, which they can change
            (self._homes[name] / "keys" / CERTIFICATES).unlink()
        _take_own_key(self._homes[STRANGER])
        _swap_names(self._homes[POSER], POSER, "r1")

        playing = [*COVEY, "rehearse", self.folder / "played.yaml", "--devices-only", "--out", self.folder / "result"]
        self.stage = subprocess.Popen(playing, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        self.callback(self.stage.kill)
        for name, (covey, fleet) in reversed(commands.items()):
            command = [*covey, "node", fleet, "--id", "r1" if name == POSER else name]
            self._nodes[name] = self.hosts.start(name, command, self.folder / f"{name}.log")
            if len(self._nodes) == 1:  # it compiles the kernels for all
                wait_until(lambda name=name: self.events(name, "started"), 900)
        wait_until(lambda: all(self.hears(name) == {*self.members} - {name} for name in self.members), 300)
        wait_until(lambda: all(self.status(name) == "tracking" for name in self._agents), 300)

    def log(self, name):
        lines = (self.folder / f"{name}.log").read_text().splitlines(keepends=True)
        assert self._nodes[name].poll() is None, lines
        return [json.loads(line) for line in lines if line.endswith("}\n")]

    def events(self, name, event):
        return [line for line in self.log(name) if line["event"] == event]

    def status(self, name):
        return next((line["status"] for line in reversed(self.events(name, "status"))), None)

    def hears(self, name):
        last = {line["peer"]: line["event"] for line in self.log(name) if "peer" in line}
        return {peer for peer, event in last.items() if event == "peer heard"}

    def arrivals(self, name):
        """Of each message that it recorded: this machine's monotonic time, and the link."""
        lives = map(RecordedLife, (self._homes[name] / "recordings").glob("*.mcap"))
        heard = (event for life in lives for _, events in life.steps() for event in events if type(event) is Received)
        return [(event.t - self.hosts.clock_offsets[name], event.link) for event in heard]

    def errors(self):
        """Ends the play. Each agent's last distance from its true place."""
        self.stage.terminate()
        table = self.stage.communicate(timeout=60)[0]
        errors = {name: float(error) for name, error in re.findall(r"(?m)^  (\w+) .* ([\d.]+) m  ±", table)}
        assert errors.keys() == set(self._agents), table
        return errors

    def _deploy(self):
        nodes = {name: {"position": place, "radio": {}} for name, place in self._anchors.items()}
        for name in self._agents:
            nodes[name] = {
                "imu": {"protocol": "xsens", "port": f"{self.folder}/{name}-imu"},
                "radio": {"protocol": "linktrack", "port": f"{self.folder}/{name}-radio"},
                "local": {side: f"ipc://{self.folder}/{name}-{side}" for side in ("in", "out")},
            }
        nodes |= {STRANGER: {"radio": {}}, POSER: {"radio": {}}}
        for number, (name, node) in enumerate(nodes.items()):
            node["address"], node["radio"]["id"] = f"{self.hosts.addresses[name]}:7400", number
        fleet = {"motion": "planar", "noise": {"range": 0.1}, "nodes": nodes}
        (self.folder / "fleet.yaml").write_text(dump_yaml(fleet))
        (self.folder / "played.yaml").write_text(dump_yaml(fleet | {"nodes": {n: nodes[n] for n in self.members}}))
        subprocess.run([*COVEY, "deploy", self.folder / "fleet.yaml"], check=True, capture_output=True)


def _rewrite(path, section, change):
    data = read_yaml(path).data
    path.write_text(dump_yaml(data | {section: change(data[section])}))


def _take_own_key(home):
    """It knows every public key, as one that had read a bundle would."""
    renew_keys(home / "own", [STRANGER], [])
    shutil.copy(home / "own" / f"{STRANGER}.secret", home / "keys")
    own = read_yaml(home / "own" / "public.yaml").data["keys"][STRANGER]
    _rewrite(home / "keys" / "public.yaml", "keys", lambda keys: keys | {STRANGER: own})


def _swap_names(home, own, other):
    for path, section in ((home / "fleet.yaml", "nodes"), (home / "keys" / "public.yaml", "keys")):
        _rewrite(path, section, lambda named: named | {own: named[other], other: named[own]})
    (home / "keys" / f"{own}.secret").rename(home / "keys" / f"{other}.secret")


def main(_):
    with tempfile.TemporaryDirectory() as scratch:
        prefix = Path(scratch, "opt")

        def install(bundle):
            subprocess.run([bundle / "install.sh", "--prefix", prefix], check=True, capture_output=True)
            return ["env", "-u", "PYTHONPATH", prefix / "venv/bin/covey"], prefix / "nodes" / bundle.name / "fleet.yaml"

        with Yard(Path(scratch), install) as yard:
            yard.start()
            yard.hosts.partition(CUT_OFF)
            time.sleep(PARTITION)
            healed = time.monotonic()
            yard.hosts.heal()
            time.sleep(12)
            errors = yard.errors()
            counters = {name: yard.events(name, "counters")[-1] for name in yard.members}
            heard = {name: yard.arrivals(name) for name in (*yard.members, STRANGER)}

    worst = max(errors.values())
    check("position error at the end, worst of three", f"{worst:.2f} m", "under 0.3 m", worst < 0.3)
    across = [(name, peer) for name in yard.members for peer in yard.members if (name in CUT_OFF) != (peer in CUT_OFF)]
    leaked = sum(
        healed - PARTITION + 1 < t < healed and link == peer for name, peer in across for t, link in heard[name]
    )
    check("messages that crossed the partition", leaked, "0", not leaked)
    waits = [
        min((t for t, link in heard[a] if link == b and t > healed), default=1e9 + healed) - healed for a, b in across
    ]
    check(
        f"hearing again after {PARTITION} s, worst of {len(across)} links",
        f"{max(waits):.2f} s",
        "3 s",
        max(waits) <= 3,
    )
    passed = len(heard[STRANGER]) + sum(link == STRANGER for name in yard.members for _, link in heard[name])
    turned_away = sum(counted.get("keys_refused", 0) for counted in counters.values())
    check("messages to or from an unlisted key", f"{passed}, in {turned_away} tries", "0", turned_away and not passed)
    refused = min(counted.get("messages_wrong_source", 0) for counted in counters.values())
    check("a listed node's messages in another's name", f"each node refused {refused} or more", "refused", refused > 0)
