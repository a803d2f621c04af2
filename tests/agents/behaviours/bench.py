"""Real nodes that hear each other at once, and that a test switches on and off. Nothing moves."""

from itertools import count

from covey.agents.agent import Agent
from covey.agents.anchor import Anchor
from covey.agents.events import Publish, Received, Tick
from covey.agents.settings import Filter, NodeSettings, PriorSigma, Start

ANCHORS = {"a1": (0, 0, 0)}


class Bench:
    def __init__(self):
        self.t, self._lives, self.cut = 0.0, count(1), set()
        self.nodes = {"a1": Anchor(NodeSettings(name="a1", anchors=ANCHORS), 0, 0.0)}

    def start(self, name, behaviour, options=None, at=(0, 0, 0), **changes):
        settings = NodeSettings(
            name=name,
            anchors=ANCHORS,
            motion="planar",
            filter=Filter(method="dead_reckoning", particles=50),
            start=Start(position=at, known_to=PriorSigma(position=0.05, attitude=0.01)),
            behaviour=f"file.py:{behaviour.__name__}",
            options=options or {},
        )
        self.nodes[name] = Agent(settings.model_copy(update=changes), next(self._lives), self.t, behaviour)

    def stop(self, *names):
        for name in names:
            del self.nodes[name]
        self.run(1)

    def run(self, seconds):
        for _ in range(round(5 * seconds)):
            self.t += 0.2
            actions = [(name, one) for name, node in self.nodes.items() for one in node.handle(self.t, Tick(self.t))]
            for source, action in actions:
                for name, node in self.nodes.items():
                    if isinstance(action, Publish) and name != source and frozenset((name, source)) not in self.cut:
                        node.handle(self.t, Received(self.t, source, action.data))

    def report(self, name):
        return self.nodes[name].behaviour_report()
