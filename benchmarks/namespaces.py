"""Hosts on one machine: a network namespace for each, joined by a bridge in one more. Needs root."""

import contextlib
import json
import os
import signal
import subprocess


def _run(*words, text=None):
    return subprocess.run(words, input=text, text=True, check=True, capture_output=True).stdout


class Hosts(contextlib.ExitStack):
    def __init__(self, names):
        super().__init__()
        self.addresses = {name: f"10.77.0.{number}" for number, name in enumerate(names, start=1)}
        self.clock_offsets = {name: 2 * 3600 * number for number, name in enumerate(names)}

    def __enter__(self):
        with contextlib.ExitStack() as undoing:
            undoing.push(self)
            hub = self._add("hub")
            _run("ip", "-n", hub, "-batch", "-", text="link add air type bridge\nlink set air up")
            for name, address in self.addresses.items():
                space = self._add(name)
                ends = f"link add to-{name} type veth peer name radio netns {space}\nlink set to-{name} master air up"
                _run("ip", "-n", hub, "-batch", "-", text=ends)
                own = f"address add {address}/24 dev radio\nlink set radio up\nlink set lo up"
                _run("ip", "-n", space, "-batch", "-", text=own)
            undoing.pop_all()
        return self

    def start(self, name, command, log):
        """With a monotonic clock that is hours from every other host's."""
        clock = ["unshare", "--time", "--monotonic", str(self.clock_offsets[name]), "--fork", "--kill-child"]
        with log.open("w") as file:  # in a session of its own, which Linux schedules apart from the other hosts'
            process = subprocess.Popen([*self.inside(name), *clock, *command], stderr=file, start_new_session=True)
        self.callback(stop, process)
        return process

    def drop(self, table, rules):
        """`rules(name)` matches what that host drops as it arrives, so the sender learns nothing, as with a radio.

        It replaces the table's earlier rule. None drops nothing.
        """
        for name in self.addresses:
            rule = f'iifname "radio" {rule} drop;' if (rule := rules(name)) else ""
            chain = f"chain in {{ type filter hook input priority 0; {rule} }}"
            text = f"table inet {table}\ndelete table inet {table}\ntable inet {table} {{ {chain}; }}"
            _run(*self.inside(name), "nft", "-f", "-", text=text)

    def lose(self, share):
        self.drop("loss", lambda _: f"numgen random mod 1000 < {round(1000 * share)}" if share else None)

    def reach(self, hears):
        """`hears(receiver, sender)` says which links there are."""

        def unheard(name):
            others = ", ".join(at for peer, at in self.addresses.items() if peer != name and not hears(name, peer))
            return others and f"ip saddr {{ {others} }}"

        self.drop("cut", unheard)

    def partition(self, group):
        self.reach(lambda one, other: (one in group) == (other in group))

    def heal(self):
        self.reach(lambda *_: True)

    def readdress(self, name, address):
        changes = f"address delete {self.addresses[name]}/24 dev radio\naddress add {address}/24 dev radio"
        _run("ip", "-n", self.inside(name)[-1], "-batch", "-", text=changes)
        self.addresses[name] = address

    def sent(self, name):
        """The packets and bytes that a host has put on its network, with every header down to Ethernet's."""
        (link,) = json.loads(_run("ip", "-n", self.inside(name)[-1], "-json", "-stats", "link", "show", "radio"))
        return link["stats64"]["tx"]["packets"], link["stats64"]["tx"]["bytes"]

    def run(self, name, command):
        return subprocess.run([*self.inside(name), *command], text=True, capture_output=True, timeout=120)

    def _add(self, name):
        space = self.inside(name)[-1]
        _run("ip", "netns", "add", space)
        self.callback(_run, "ip", "netns", "delete", space)
        return space

    def inside(self, name):
        return ["ip", "netns", "exec", f"covey-{os.getpid()}-{name}"]


def stop(process):
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGTERM)
        process.wait(60)
