"""What the page shows at one time, whether it comes from an emulation, a result or a fleet."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.world.snapshot import Snapshot
from covey.fusion.kernels.arrays import Array
from covey.scenarios.faults.schema import INSTANT, Fault
from covey.scenarios.faults.timetable import SLACK
from covey.sensors.samples import Vector
from covey.viewer.site import Site
from covey.viewer.tracks import Placings, TrackStretch

TRAIL = 20.0  # s of each agent's past that are drawn
DOWN = ("refused", "killed", "silent", "paused", "crashed", "hung")
INSTANT_SHOWN = 2.0  # s for which a fault that acts in an instant is named


@dataclass(frozen=True)
class Backdrop:
    """What stays the same for a whole run: the site, the agents and the mission."""

    name: str
    planar: bool
    agents: Sequence[str]
    site: Site
    extent: Array
    """Rows of points that the first view should hold, besides the site."""
    mission: Orders | None = None
    true_landmarks: Mapping[str, Vector] = field(default_factory=dict)
    overheard: bool = False
    """Whether nothing is known but what the nodes say on the bus, as of a fleet."""

    @property
    def nodes(self) -> list[str]:
        return [*self.agents, *self.site.anchors]


@dataclass(frozen=True)
class NodeState:
    """What the page shows of one node at one time."""

    status: str
    track: TrackStretch | None = None
    """Its trail, in the truth's frame. The last row is its pose."""
    heard: Sequence[str] | None = None
    """The peers that it hears, or None if that is not known."""
    particles: Array = field(default_factory=lambda: np.empty((0, 4)))
    """Rows of position and weight, in its own frame."""
    behaviour: Mapping[str, Any] = field(default_factory=dict)
    byte_rate: float | None = None
    loss: float | None = None
    ranged: Sequence[str] = ()
    """The peers to which it measures ranges. They are drawn as links where `heard` is not known."""
    remark: str = ""

    @property
    def is_up(self) -> bool:
        return self.status not in DOWN

    @property
    def frame(self) -> str:
        return str(self.track.frames[-1]) if self.track and len(self.track.t) else ""


@dataclass(frozen=True)
class Moment:
    """Everything that the page draws for one time."""

    t: float
    caption: str
    nodes: Mapping[str, NodeState]
    placings: Placings = field(default_factory=dict)
    faults: Sequence[Fault] = ()
    """The faults that are active."""
    world: Snapshot | None = None
    world_caption: str = ""
    true_targets: Sequence[Vector] = ()
    diagnoses: Sequence[Mapping[str, Any]] = ()
    """Each with its `kind`, `subjects` and `text`."""
    verdict: str = ""
    notices: Sequence[str] = ()
    """What a reader must know before all else."""
    hints: Sequence[str] = ()
    world_age: float = 0.0

    @cached_property
    def frames(self) -> dict[str, list[str]]:
        """The running agents, by the frame of their last pose."""
        frames: dict[str, list[str]] = {}
        for name, node in self.nodes.items():
            if node.is_up and node.frame:
                frames.setdefault(node.frame, []).append(name)
        return frames

    @cached_property
    def troubled(self) -> set[str]:
        """The nodes that a diagnosis names, or whose device a fault has unplugged."""
        named = {name for one in self.diagnoses if one["kind"] != "stop" for name in one["subjects"]}
        return named | {name for fault in self.faults for name in fault.unplug or ()}

    def placing(self, frame: str) -> Array:
        return self.placings.get(frame, np.eye(4))


def acting(faults: Iterable[Fault], t: float) -> list[Fault]:
    """Return the faults to show at a time."""
    return [one for one in faults if one.at <= t + SLACK < (one.at + INSTANT_SHOWN if one.kind in INSTANT else one.end)]


def rates(earlier: Sequence[float], later: Sequence[float]) -> tuple[float | None, float | None]:
    """Return the bytes per second and the share lost between two rows of (t, bytes, messages offered, lost)."""
    seconds, published, offered, lost = (after - before for before, after in zip(earlier, later, strict=True))
    return published / seconds if seconds > 0 and published >= 0 else None, lost / offered if offered > 0 else None
