"""Real agents that stand, look and remember, on a network that loses messages, with one that keeps restarting."""

import random

from covey.agents.agent import Agent
from covey.agents.behaviours.interface import Behaviour
from covey.agents.events import Publish, Received, Tick
from covey.agents.settings import NodeSettings
from covey.sensors.samples import View

PERIOD = 0.2
LANDMARKS = {f"L{number}": (2.0, number, 0.0) for number in range(6)}


class Talks(Behaviour):
    def step(self, robot):
        if robot.t < 0.3:
            robot.send("hello", robot.random.random())
            robot.remember(robot.t)


class Yard:
    def __init__(self, loss=0.0):
        self.t, self.loss, self.apart, self.nodes, self.sent = 0.0, loss, set(), {}, 0
        self._lives, self._losses = random.Random(1), random.Random(2)
        for name in ("r1", "r2", "r3"):
            self.start(name)

    def start(self, name):
        settings = NodeSettings(
            name=name,
            motion="planar",
            start={"position": (0, 0, 0), "known_to": {"position": 0.01, "attitude": 0.001}},
            filter={"method": "dead_reckoning", "particles": 50},
            noise={"velocity": 1e-4, "gyro": 1e-5},
            world={},
            behaviour="file.py:Talks",
        )
        self.nodes[name] = Agent(settings, self._lives.getrandbits(32), self.t, Talks)

    def restart(self, name, times=1, **seen):
        """Each life finds its place, gets a glimpse of the same things, and lasts long enough to share them."""
        for _ in range(times):
            self.start(name)
            self.run(3.2)
            self.run(0.8, {name: {"landmarks": LANDMARKS, "targets": {"T": (1.0, 1.0, 0.0)}, "reach": 5.0} | seen})
            self.run(3.8)

    def run(self, seconds, views=()):
        for _ in range(round(seconds / PERIOD)):
            self.t += PERIOD
            for name in views:
                self.nodes[name].handle(self.t, View(self.t, **views[name]))
            actions = [(name, one) for name, node in self.nodes.items() for one in node.handle(self.t, Tick(self.t))]
            for source, data in ((source, one.data) for source, one in actions if isinstance(one, Publish)):
                self.sent += len(data)
                for name, node in self.nodes.items():
                    together = name != source and (name in self.apart) == (source in self.apart)
                    if together and self._losses.random() >= self.loss:
                        node.handle(self.t, Received(self.t, source, data))

    def traffic(self, seconds):
        """Bytes a second, of all the nodes."""
        before = self.sent
        self.run(seconds)
        return (self.sent - before) / seconds

    def world(self, name):
        snapshot = self.nodes[name].snapshot(0.0)
        return {key: snapshot[key] for key in ("landmarks", "disputed", "cells", "observations_held")}
