"""What the robots of a mission tell each other, and who follows whom as a result. docs/missions.md lists the topics."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from covey.agents.behaviours.frames import Transform
from covey.agents.behaviours.interface import Message, Robot
from covey.agents.behaviours.partial_swarm_slam import trail as trails
from covey.agents.behaviours.partial_swarm_slam.inbox import Inbox
from covey.agents.behaviours.partial_swarm_slam.occupancy_grid import MATES_TRAIL, OccupancyGrid
from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.behaviours.partial_swarm_slam.trail import TrackerPoint, Trail
from covey.fusion.kernels.arrays import Array

SILENCE = 10.0  # s, after which a robot is taken to be gone
HEARTBEAT, SOONEST = 2.0, 0.5  # s between two words of where it is going
TRAIL_PERIOD, TRAIL_PIECE = 1.5, 24  # s; points in one record
SHORT_SIGHTED = 8  # points at the start of a trail, from which its robot did not yet look far
MAX_PIECES, MAX_SEEN = 4000, 128


class Doing(StrEnum):
    WAITING = "waiting"
    EXPLORING = "exploring"
    FOLLOWING = "following"
    HOMING = "homing"
    PARKING = "parking"
    ARRIVED = "arrived"
    LEAVING = "leaving"
    """It has arrived, and makes room for others."""
    NO_WAY = "no_way"


AT_THE_GOAL = (Doing.PARKING, Doing.ARRIVED, Doing.LEAVING)


class Split(NamedTuple):
    """A leader's word that some of its sub-swarm are to go another way."""

    place: Array
    members: list[str]
    path: Array


@dataclass
class Mate:
    """What a team mate has said."""

    life: int
    heard: float = -math.inf
    doing: str = Doing.WAITING
    under_way: bool = False
    place: Array = field(default_factory=lambda: np.zeros(2))
    target: Array = field(default_factory=lambda: np.zeros(2))
    distance: float = 0.0
    """The length of path that is left to its target, m."""
    splits: list[Split] = field(default_factory=list)
    leads: list[Array] = field(default_factory=list)
    """The paths to the frontiers that it has seen, and that nobody has been through."""
    seen: Array = field(default_factory=lambda: np.empty((0, 2)))
    """Others' leads that it has seen into."""
    route: list[TrackerPoint] = field(default_factory=list)


class Team:
    """One robot's view of its team. It reads their messages, sends its own, and keeps track of its sub-swarm."""

    def __init__(self, robot: Robot, goal: Array, grid: OccupancyGrid, inbox: Inbox, orders: Orders) -> None:
        self._name, self._goal, self._grid, self._inbox = robot.name, goal, grid, inbox
        self._shares_trails, self._radius = orders.strategy != "published", orders.goal_radius
        self.origin = goal
        """The place from which those that it sends are counted."""
        self.mates: dict[str, Mate] = {}
        self.group = list(robot.team) or [robot.name]
        """Its sub-swarm. The first leads, and each other follows the one before."""
        self.splits: list[Split] = []
        self.sent_along: Array | None = None
        """The path that a split has just given it to lead."""
        self._obeyed: dict[str, int] = {}
        self._looked_from: dict[tuple[str, int, str], Array] = {}
        self._lookouts: Array | None = None
        self._told, self._told_at, self._trail_told, self._trail_told_at = (
            (Doing.WAITING, False, goal),
            -math.inf,
            0,
            -math.inf,
        )
        self._seen: dict[bytes, None] = {}
        self._last: dict[str, Any] = {}

    def orient(self, robot: Robot, from_grid: Transform, goal: Array) -> None:
        """Tell the others how its goal and its places lie in its present frame."""
        self._goal = goal
        self._inbox.orient(robot.frame, from_grid.inverse(), goal, self._radius)
        robot.send("goal", (robot.frame, *from_grid.apply([goal, self.origin]).ravel(), from_grid.angle))

    def listen(self, robot: Robot) -> None:
        if self._inbox.place_senders():
            self.mates, self._looked_from, self._lookouts = {}, {}, None
            self._grid.forget_mates()
        for t, message, placing in self._inbox.read():
            mate = self.mates.setdefault(message.source, Mate(message.life))
            try:
                self._take(t, message, mate, placing)
            except (ValueError, TypeError):  # a behaviour of another kind uses the same topic
                continue
        self._regroup(robot)

    def living(self, t: float) -> dict[str, Mate]:
        return {name: mate for name, mate in self.mates.items() if t - mate.heard < SILENCE}

    def lookouts(self) -> Array:
        """Return the places from which others have looked around."""
        if self._lookouts is None:
            self._lookouts = np.vstack([np.empty((0, 2)), *self._looked_from.values()])
        return self._lookouts

    def route(self) -> list[TrackerPoint]:
        """Return the quickest route that has been broadcast."""
        routes = [mate.route for _, mate in sorted(self.mates.items()) if mate.route]
        return min(routes, key=lambda route: route[-1].t, default=[])

    def split(self, robot: Robot, path: Array) -> None:
        """Send every second member of the sub-swarm along `path`."""
        self.splits.append(Split(robot.position[:2], self.group[1::2], path))
        self.group = self.group[::2]
        self.tell(
            robot, "splits", [(self.pack(place), members, self.pack(path)) for place, members, path in self.splits]
        )

    def tell_doing(self, robot: Robot, doing: Doing, path: Array, is_yielding: bool) -> None:
        points = max(len(path), int(is_yielding))
        target = path[-1] if len(path) else robot.position[:2]
        changed = self._told[:2] != (doing, bool(points)) or math.dist(target, self._told[2]) > 2.0
        if robot.t - self._told_at >= (SOONEST if changed else HEARTBEAT):
            robot.send("doing", (doing, self.pack([robot.position[:2], target]), points))
            self._told, self._told_at = (doing, bool(points), target), robot.t

    def tell_trail(self, robot: Robot, trail: Trail) -> None:
        if (
            self._shares_trails
            and len(trail.places) > self._trail_told
            and robot.t - self._trail_told_at >= TRAIL_PERIOD
        ):
            for piece in range(
                self._trail_told // TRAIL_PIECE, min((len(trail.places) - 1) // TRAIL_PIECE + 1, MAX_PIECES)
            ):
                robot.send(
                    f"trail/{piece}",
                    self.pack(trail.places[max(piece * TRAIL_PIECE - 1, 0) : (piece + 1) * TRAIL_PIECE]),
                )
            self._trail_told, self._trail_told_at = len(trail.places), robot.t

    def tell_seen(self, robot: Robot, places: list[Array]) -> None:
        """Send the others' leads that it has seen into, so that nobody goes there."""
        self._seen |= dict.fromkeys(map(self.pack, places))
        self._seen = dict.fromkeys(list(self._seen)[-MAX_SEEN:])
        self.tell(robot, "seen", b"".join(self._seen) or [])

    def tell(self, robot: Robot, topic: str, value: Any) -> None:
        """Send a value, unless it is the same as the last."""
        if value != self._last.get(topic, []):
            robot.send(topic, value)
            self._last[topic] = value

    def pack(self, places: Any) -> bytes:
        return trails.pack_places(places, self.origin)

    def _take(self, t: float, message: Message, mate: Mate, placing: Transform) -> None:
        def unpack(data: bytes) -> Array:
            if not data:
                raise ValueError
            return placing.apply(trails.unpack_places(data, np.zeros(2)))

        topic, value = message.topic, message.value
        if topic == "doing" and t > mate.heard:
            if message.life != mate.life and message.source in self.group:  # it has restarted, and knows no group
                self.group.remove(message.source)
            doing, places, points = value
            mate.place, mate.target = unpack(places)
            mate.life, mate.heard, mate.doing, mate.under_way, mate.distance = (
                message.life,
                t,
                doing,
                points > 0,
                points / 10,
            )
        elif topic == "splits":
            mate.splits = [Split(unpack(place)[0], list(members), unpack(path)) for place, members, path in value]
        elif topic == "leads":
            mate.leads = list(map(unpack, value))
            for path in mate.leads:
                self._grid.add_path(path, MATES_TRAIL)
        elif topic == "route" and value:
            route = [one._replace(place=placing.apply(one.place)) for one in trails.unpack_route(value, np.zeros(2))]
            if math.dist(route[-1].place, self._goal) > self._radius + trails.UNIT:  # it is to a goal that has moved
                return
            mate.route = route
            if self._shares_trails:
                self._grid.add_path(np.array([point.place for point in mate.route]), MATES_TRAIL)
        elif topic == "seen":
            mate.seen = unpack(value)
        elif topic.startswith("trail/"):
            self._grid.add_path(places := unpack(value), MATES_TRAIL)
            self._looked_from[message.source, message.life, topic] = places[SHORT_SIGHTED * (topic == "trail/0") :]
            self._lookouts = None

    def _regroup(self, robot: Robot) -> None:
        """Leave out those that are gone, and obey the leader's splits. The first that is left then leads."""
        if len(self.group) == 1:
            return
        if robot.t > SILENCE:
            living = self.living(robot.t)
            self.group = [name for name in self.group if name == self._name or name in living]
        while (leader := self.group[0]) != self._name and leader in self.mates:
            splits, done = self.mates[leader].splits, self._obeyed.get(leader, 0)
            if done >= len(splits):
                break
            self._obeyed[leader], leaves = done + 1, self._name in splits[done].members
            self.group = [name for name in self.group if (name in splits[done].members) == leaves]
            if self.group[0] == self._name:
                self.sent_along = splits[done].path
