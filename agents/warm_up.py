"""Loads the kernels, or compiles them on a machine's first run, so that no step has to wait for that."""

from covey.agents.agent import Agent
from covey.agents.events import Tick
from covey.agents.settings import Filter, NodeSettings
from covey.sensors.samples import Ranges


def warm_up(chosen: Filter) -> None:
    """Take a step that needs every kernel of the method: with no start, a range and a bearing."""
    settings = NodeSettings(name="r", anchors={"a": (0, 0, 0)}, filter=Filter(method=chosen.method, particles=100))
    agent = Agent(settings, life=0, now=0.0)
    agent.handle(0.0, Ranges(0.1, ["a"], [5.0], bearings=[0.0]))
    agent.handle(0.2, Tick(0.2))
