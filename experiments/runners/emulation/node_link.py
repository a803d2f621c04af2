"""A node's side of its pipe to the supervisor: it takes faults for the link model, and reports each step."""

import asyncio
import time
from collections.abc import Callable

from covey.agents.events import Pose
from covey.agents.node import Node
from covey.bus.link_model import Inbox
from covey.experiments.evaluation.history import HistorySampler
from covey.experiments.evaluation.results import pose_row
from covey.experiments.evaluation.telemetry import HEARD_WITHIN, Interest, TelemetrySample, telemetry
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.emulation.child import Parent
from covey.experiments.runners.emulation.control import Faults, Go, LastWorld, Peers, Stepped, Watched
from covey.experiments.runners.emulation.observers import in_force
from covey.runtime.life import Birth, Life
from covey.runtime.shell import Shell, Step
from covey.scenarios.faults.schema import Network

SAMPLE_PERIOD, WORLD_PERIOD = 0.15, 1.5  # s of wall time, at the least
SAMPLE_SHARE = 0.01  # of a core, at the most, for telemetry samples; and as much for those with the world model


class _LiveSampler:
    """Takes telemetry samples for the live page. The more one has cost, the longer the next waits."""

    def __init__(self) -> None:
        self.interest: Interest | None = None
        self._next = self._next_world = 0.0

    def take(self, node: Node, birth: Birth, t: float) -> TelemetrySample | None:
        now, spent = time.monotonic(), time.thread_time()
        if self.interest is None or now < self._next:
            return None
        with_world = self.interest.world and now >= self._next_world
        taken = telemetry(node, birth, t, self.interest._replace(world=with_world))
        rest = (time.thread_time() - spent) / SAMPLE_SHARE
        if with_world:
            self._next_world = now + max(rest, WORLD_PERIOD)
        else:
            self._next = now + max(rest, SAMPLE_PERIOD)
        return taken


class _InReach(Inbox):
    """A peer is subscribed to a little before it comes into reach, and is not heard until it has."""

    peers = Peers({}, None)

    def offer(self, now: float, sender: str, data: bytes) -> None:
        if self.peers.in_reach is None or sender in self.peers.in_reach:
            super().offer(now, sender, data)


class NodeLink:
    """Connects one life of a node to the supervisor, in an emulation and in a rehearsal alike."""

    def __init__(self, plan: Plan, name: str, number: int, parent: Parent) -> None:
        """`plan` is as it was written. Faults that were added since come as a message."""
        self._plan, self._name, self._parent, self._timetable = plan, name, parent, plan.timetable()
        self.inbox = _InReach(f"{plan.settings.seed}/{name}/{number}", self._conditions, plan.settings.bus.datagrams)
        self.clock_offset = 0.0
        """The node's clock less scenario time."""
        self.start: asyncio.Future[float] = asyncio.get_running_loop().create_future()
        """When scenario time is zero, on the machine's monotonic clock."""
        self._sampler = _LiveSampler()
        self._life: tuple[Node, Birth, HistorySampler] | None = None

    def listen(self, follow: Callable[[str, str | None], None] | None = None) -> None:
        """Take the supervisor's messages from now on. `follow` is told each peer's address when it changes."""

        def take(message: Go | Peers | Faults | Watched) -> None:
            if isinstance(message, Peers):
                before, self.inbox.peers = self.inbox.peers.addresses, message
                for peer in before | message.addresses:
                    if follow and message.addresses.get(peer) != before.get(peer):
                        follow(peer, message.addresses.get(peer))
            elif isinstance(message, Faults):
                self._timetable.revise(in_force(self._plan.settings.faults, message.added))
            elif isinstance(message, Watched):
                self._sampler.interest = message.interest
            elif not self.start.done():
                self.start.set_result(message.start)

        self._parent.listen(take)

    def report_step(self, shell: Shell, life: Life, step: Step) -> None:
        offset = self.clock_offset
        if self._life is None:
            # A robot's own birth knows nothing of scenario time.
            birth = life.birth.model_copy(update={"clock_offset": offset, "epoch": self._plan.epoch})
            self._life = life.node, birth, HistorySampler(self._plan, birth)
        (node, birth, history), t = self._life, step.due - offset
        self._parent.send(
            Stepped(
                t,
                step.ended - offset,
                step.skipped,
                next((pose_row(action, offset) for action in step.actions if isinstance(action, Pose)), None),
                len(node.neighbours.heard_since(step.due - HEARD_WITHIN)),
                shell.counters(life),
                node.calibration(),
                node.behaviour_report(),
                history.entry(t, node, self.inbox.counters),
                self._sampler.take(node, birth, t),
                node.health.findings,
            )
        )

    def report_world(self) -> None:
        """Send the node's world model, if it has taken a step."""
        if self._life:
            self._parent.send(LastWorld(self._life[0].snapshot(self.clock_offset - self._plan.epoch)))

    def _conditions(self, now: float, sender: str) -> Network | None:
        return self._timetable.conditions(now - self.clock_offset, sender, self._name)
