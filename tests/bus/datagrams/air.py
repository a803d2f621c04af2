"""Lanes joined by a network in memory, on virtual time."""

import random
from collections import Counter, deque

from covey.bus.datagrams.lane import TICK, Lane
from covey.bus.datagrams.open_trust import open_trust
from covey.bus.identity import Role


class Host:
    def __init__(self, air, name, address, trust, port, **options):
        self._air, self.name, self.address, self.trust = air, name, address, trust
        self.heard, self.sent = [], Counter()
        self.lane = Lane(trust, port, self, lambda *message: self.heard.append(message), **options)

    def send(self, datagram, address):
        self.sent["unicast"] += 1
        self._air.flying.append((self, datagram, address))

    def broadcast(self, datagram, toward=None):
        self.sent["broadcast"] += 1
        self._air.flying.append((self, datagram, None))

    def publish(self, *messages):
        """Returns the datagrams that this took."""
        before = len(self._air.flying)
        self.lane.publish(self._air.now, messages)
        return [datagram for _, datagram, _ in list(self._air.flying)[before:]]

    def take(self, datagram, address=("10.0.0.99", 1)):
        """Returns what was counted."""
        before = self.lane.counters.copy()
        self.lane.receive(self._air.now, datagram, address)
        return self.lane.counters - before

    def peers(self):
        return sorted(link.name for link in self.lane.links.values())


class Air:
    def __init__(self, loss=0.0, seed=1):
        self.now, self.loss, self._random = 0.0, loss, random.Random(seed)
        self.hosts, self.flying, self.captured = [], deque(), []
        self.passes = lambda sender, receiver, is_broadcast: True
        self._addresses = 0

    def join(self, name, trust=None, port=7400, **options):
        """A node takes the place of an earlier one of its name."""
        self._addresses += 1
        trust = trust or open_trust("yard", name, Role.NODE if port else Role.OBSERVER)
        host = Host(self, name, (f"10.0.0.{self._addresses}", 7300), trust, port, **options)
        self.hosts = [*(other for other in self.hosts if other.name != name or not port), host]
        return host

    def settle(self):
        while self.flying:
            sender, datagram, address = self.flying.popleft()
            self.captured.append((sender, datagram))
            for host in self.hosts:
                passes = address in (None, host.address) and self.passes(sender, host, address is None)
                if passes and self._random.random() >= self.loss:
                    host.lane.receive(self.now, datagram, sender.address)

    def run(self, seconds):
        for _ in range(round(seconds / TICK)):
            self.now += TICK
            for host in self.hosts:
                host.lane.tick(self.now)
            self.settle()
