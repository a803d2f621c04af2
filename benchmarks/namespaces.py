"""Hosts on one machine: a network namespace for each, joined by a bridge in one more. Needs root."""

import contextlib
import os
import signal
import subprocess


def _run(*words, text=None):
    subprocess.run(words, input=text, text=True, check=True, capture_output=True)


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
        with log.open("w") as file:
            process = subprocess.Popen([*self._inside(name), *clock, *command], stderr=file, process_group=0)
        self.callback(stop, process)
        return process

    def partition(self, group):
        """Packets are dropped as they arrive, so that the sender learns nothing, as with a radio."""
        for name in self.addresses:
            others = ", ".join(
                address for peer, address in self.addresses.items() if (peer in group) != (name in group)
            )
            rules = (
                f"table inet cut {{ chain in {{ type filter hook input priority 0; ip saddr {{ {others} }} drop; }}; }}"
            )
            _run(*self._inside(name), "nft", "-f", "-", text=rules)

    def heal(self):
        for name in self.addresses:
            _run(*self._inside(name), "nft", "delete", "table", "inet", "cut")

    def _add(self, name):
        space = self._inside(name)[-1]
        _run("ip", "netns", "add", space)
        self.callback(_run, "ip", "netns", "delete", space)
        return space

    def _inside(self, name):
        return ["ip", "netns", "exec", f"covey-{os.getpid()}-{name}"]


def stop(process):
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGTERM)
        process.wait(60)
