"""Loads the kernels, or compiles them on a machine's first run, so that no step has to wait for that."""

from covey.agents.agent import Agent
from covey.agents.events import Tick
from covey.agents.settings import Filter, NodeSettings
from covey.sensors.samples import Ranges


def warm_up(chosen: Filter) -> None:
    """Take a step that needs every kernel of the method: a whole second, with no start, a range and a bearing."""
    agent = Agent(NodeSettings(name="r", anchors={"a": (0, 0, 0)}, filter=chosen), life=0, now=0.0)
    agent.handle(1.0, Ranges(0.5, ["a"] * 8, [5.0] * 8, [0.01] * 8, [0.0] * 8))
    agent.handle(1.0, Tick(1.0))
