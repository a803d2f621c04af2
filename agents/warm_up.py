"""Loads the kernels, or compiles them on a machine's first run, so that no step has to wait for that."""

from covey.agents.agent import Agent
from covey.agents.events import Tick
from covey.agents.settings import Doubt, Filter, NodeSettings, Start
from covey.sensors.samples import Ranges, View


def warm_up(like: NodeSettings) -> None:
    """Take steps that need every kernel that such a node can."""
    agent = Agent(NodeSettings(name="r", anchors={"a": (0, 0, 0)}, filter=like.filter), life=0, now=0.0)
    agent.handle(1.0, Ranges(0.5, ["a"] * 8, [5.0] * 8, [0.01] * 8, [0.0] * 8))  # a whole second, with no start
    agent.handle(1.0, Tick(1.0))
    if like.world:
        chosen = Filter(method="dead_reckoning", particles=50)
        agent = Agent(NodeSettings(name="r", start=Start(known_to=Doubt()), filter=chosen, world=like.world), 0, 0.0)
        for t in (4.0, 5.0, 9.0, 10.0):
            agent.handle(t, View(t, {"l": (1.0, 0.0, 0.0)}, {"t": (1.0, 0.0, 0.0)}, reach=5.0))
            agent.handle(t, Tick(t))
        agent.snapshot(0.0)
