"""Replicas alone, joined by the real link model. Each also sends a stand-in for its navigation message."""

import itertools
from collections import Counter

from covey.agents.neighbours import Neighbours
from covey.agents.topics import Kind
from covey.bus import records_message
from covey.bus.anti_entropy import AntiEntropy
from covey.bus.envelope import Envelope, seal, unseal
from covey.bus.link_model import Inbox
from covey.scenarios.faults.schema import Network

PERIOD = 0.2
BAD = Network(loss=0.3, burst=4, latency=0.05, jitter=0.03, duplicate=0.1)


class Member:
    def __init__(self, swarm, name, life):
        self.name, self.life, self.held, self.counters = name, life, {}, Counter()
        self.replica = AntiEntropy((name, life), swarm.t, PERIOD, self._admit, self.counters)
        self.neighbours = Neighbours({}, "world", life)
        self.inbox = Inbox(f"{swarm.seed}/{name}/{life}", lambda t, sender: swarm.link(sender, name))
        self.sent, self.heartbeats, self._sequence = 0, [], itertools.count()

    def _admit(self, now, record):
        self.held[record.origin, record.key] = record

    def step(self, t):
        for arrival, _, data in self.inbox.arrived(t):
            envelope = unseal(data)
            _, sent = self.neighbours.hear(arrival, envelope)
            if envelope.kind == Kind.RECORDS:
                self.replica.take(arrival, sent, envelope.source, records_message.unpack(envelope.payload))
            else:
                self.heartbeats.append((envelope.time, arrival))
        payloads = [records_message.pack(message) for message in self.replica.step(t, self.neighbours.peers)]
        self.sent += sum(map(len, payloads))
        messages = [(1, bytes(250)), *((Kind.RECORDS, payload) for payload in payloads)]
        return [
            seal(Envelope(kind, self.name, self.life, next(self._sequence), t, payload)) for kind, payload in messages
        ]


class Swarm:
    def __init__(self, count, network, seed=1, hops=False):
        """With `hops`, each hears only the next."""
        self.t, self.seed, self.network, self.hops, self.apart = 0.0, seed, network, hops, set()
        self.members = {str(number): Member(self, str(number), 1) for number in range(count)}

    def link(self, sender, receiver):
        cut = (sender in self.apart) != (receiver in self.apart) or (self.hops and abs(int(sender) - int(receiver)) > 1)
        return None if cut else self.network

    def write(self, name, key, body):
        self.members[name].replica.write(self.t, key, body)

    def restart(self, name):
        self.members[name] = Member(self, name, self.members[name].life + 1)

    def run(self, seconds):
        for _ in range(round(seconds / PERIOD)):
            self.t += PERIOD
            sent = [(name, data) for name, member in self.members.items() for data in member.step(self.t)]
            for name, member in self.members.items():
                for sender, data in sent:
                    if sender != name and self.link(sender, name):
                        member.inbox.offer(self.t, sender, data)

    def contents(self):
        return [{key: record.body for key, record in member.held.items()} for member in self.members.values()]

    def settle(self, most=60):
        """The seconds until all hold the same."""
        began = self.t
        while not all(held == self.contents()[0] for held in self.contents()):
            assert self.t - began < most, "they never agreed"
            self.run(PERIOD)
        return self.t - began
