"""Loads the kernels, or compiles them on a machine's first run, so that no step has to wait for that."""

import cmath
import functools
import gc
import math
from collections.abc import Iterable

import numpy as np

from covey.agents.agent import Agent
from covey.agents.behaviours.interface import Behaviour
from covey.agents.estimator.agent import EstimatorAgent
from covey.agents.estimator.interface import Estimator
from covey.agents.events import Publish, Received, Tick
from covey.agents.settings import Filter, NodeSettings, Noise, PriorSigma, Start
from covey.fusion.filter.lasting_errors.second_opinion import CALIBRATING
from covey.fusion.filter.pose_filter import CAUTIOUS_UPDATES
from covey.runtime.plug_ins import load_behaviour
from covey.sensors.samples import Command, Gyro, Ranges, Scan, View

TURN_RATES = (0.5, -0.3)  # rad/s


def warm_up_all(nodes: Iterable[NodeSettings], in_real_time: bool = False) -> None:
    """Warm up once for each kind of agent."""
    for node in {(one.filter, one.world, one.behaviour): one for one in nodes if not one.is_anchor}.values():
        warm_up(node, in_real_time)


@functools.cache
def spare_the_collector() -> None:
    """What is loaded by now stays, which saves time and keeps forks' pages shared. Once, or garbage would stay too."""
    gc.freeze()
    gc.set_threshold(20_000)


def warm_up(like: NodeSettings, in_real_time: bool = True) -> None:
    """Take steps that need every kernel that such a node can. On virtual time, those for lost anchors can wait."""
    settings = NodeSettings(name="r", anchors={"a": (0, 0, 0)}, filter=like.filter)
    agent = EstimatorAgent(settings, 0, 0.0, None, Estimator) if like.filter.is_users_own else Agent(settings, 0, 0.0)
    agent.handle(1.0, Ranges(0.5, ["a"] * 8, [5.0] * 8, [0.01] * 8, [0.0] * 8))  # a whole second, with no start
    agent.handle(1.0, Tick(1.0))
    if not like.filter.is_users_own:
        _track(like.filter)
    if like.finds_frames and (in_real_time or not like.anchors):
        _find_frame()
    if like.world:
        chosen = Filter(method="dead_reckoning", particles=50)
        agent = Agent(
            NodeSettings(name="r", start=Start(known_to=PriorSigma()), filter=chosen, world=like.world), 0, 0.0
        )
        for t in (4.0, 5.0, 9.0, 10.0):
            agent.handle(t, View(t, {"l": (1.0, 0.0, 0.0)}, {"t": (1.0, 0.0, 0.0)}, reach=5.0))
            agent.handle(t, Tick(t))
        agent.snapshot(0.0)
    if like.behaviour:
        _drive(like)


def _track(chosen: Filter) -> None:
    """Stand among anchors until the filter tracks, for the models of lasting errors begin only then."""
    anchors = {"a": (9.0, 0.0, 0.0), "b": (0.0, 9.0, 0.0), "c": (-9.0, 0.0, 0.0), "d": (0.0, 0.0, 9.0)}
    anchors["e"] = 0.0, -9.0, 0.0
    start = Start(known_to=PriorSigma(position=0.1))
    agent = Agent(NodeSettings(name="r", anchors=anchors, start=start, filter=chosen, command_timeout=None), 0, 0.0)
    for step in range(1, CAUTIOUS_UPDATES + math.ceil(CALIBRATING) + 4):
        t, noise = float(step), 0.01 * (-1) ** step
        for event in (Command(t, (0, 0, 0), (0, 0, 0)), Ranges(t, list(anchors), [9 + noise] * 5), Tick(t)):
            agent.handle(t, event)


@functools.cache
def _find_frame() -> None:
    """Let two robots with no anchors drive curves, until one has placed the other."""
    agents = [Agent(NodeSettings(name=name, motion="planar", noise=Noise(range=0.02)), 0, 0.0) for name in "ab"]
    sent: list[list[bytes]] = [[], []]
    for t in map(float, range(1, 16)):
        places = [(cmath.exp(1j * rate * t) - 1) / (1j * rate) for rate in TURN_RATES]
        for own, (agent, rate) in enumerate(zip(agents, TURN_RATES, strict=True)):
            peer, distance = agents[1 - own].name, abs(places[0] - places[1] + 6j)
            motion = [
                one
                for ago in (1.0, 0.5)
                for one in (Command(t - ago, (1, 0, 0), (0, 0, rate)), Gyro(t - ago, (0, 0, rate)))
            ]
            for event in (
                *motion,
                *(Received(t - 1, peer, data) for data in sent[1 - own]),
                Ranges(t, [peer], [distance]),
            ):
                agent.handle(t, event)
        sent = [[one.data for one in agent.handle(t, Tick(t)) if isinstance(one, Publish)] for agent in agents]
        if agents[0].frame == agents[1].frame:
            break


def _drive(like: NodeSettings) -> None:
    """Drive toward a goal that comes into sight, between walls that are near enough to be avoided."""
    navigate = load_behaviour("navigate") if like.behaviour == "navigate" else Behaviour
    for goal in ([9.0, 0.0], [2.0, 0.0]):
        changes = {
            "anchors": {},
            "start": Start(known_to=PriorSigma()),
            "team": (),
            "world": None,
            "filter": Filter(method="dead_reckoning", particles=50),
        }
        options = like.options | {"start": [0.0, 0.0], "goal": goal}
        agent = Agent(like.model_copy(update=changes | {"options": options}), 0, 0.0, navigate)
        millimetres = np.minimum(400 / (abs(np.sin(np.arange(360) * math.tau / 360)) + 1e-3), 9000).astype("<u2")
        for t in (4.0, 5.0):
            agent.handle(t, Scan(t, 0.0, math.tau / 360, millimetres.tobytes()))
            agent.handle(t, Tick(t))
