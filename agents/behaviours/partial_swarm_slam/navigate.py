"""The behaviour `navigate`. It steers by the node's estimate and its own scans, and knows nothing of the map."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from covey.agents.behaviours.frames import UNMOVED, Transform, facing
from covey.agents.behaviours.interface import UNPLACED, Behaviour, Lidar, Neighbour, Robot
from covey.agents.behaviours.partial_swarm_slam import trail
from covey.agents.behaviours.partial_swarm_slam.dijkstra import DijkstraPlanner
from covey.agents.behaviours.partial_swarm_slam.explorers import EXPLORERS, NEAR, Knowledge
from covey.agents.behaviours.partial_swarm_slam.inbox import PAUSE, Inbox
from covey.agents.behaviours.partial_swarm_slam.local_planner import LocalPlanner
from covey.agents.behaviours.partial_swarm_slam.occupancy_grid import CELL, MATES_TRAIL, OWN_TRAIL, OccupancyGrid
from covey.agents.behaviours.partial_swarm_slam.orders import Orders
from covey.agents.behaviours.partial_swarm_slam.parking import BEYOND, INSIDE, choose_lay_by, choose_spot
from covey.agents.behaviours.partial_swarm_slam.team import AT_THE_GOAL, SILENCE, Doing, Team
from covey.agents.behaviours.partial_swarm_slam.traceback import Traceback
from covey.agents.description import MAX_GOAL_DISTANCE
from covey.agents.events import Drive
from covey.agents.safety import BLIND
from covey.fusion.kernels.arrays import Array
from covey.fusion.mapping.submaps import COMMON_FRAME

INTRODUCTIONS = 1.5  # s in which it learns where the others are, so as not to map them as walls
SIGHT, FIRST_SIGHT = 7.0, 3.0  # m that are mapped; less at first, for the heading is learnt by driving
KNOWN_HEADING = 0.3  # rad
PLANNING_PERIOD = 0.95  # s between two decisions
CELLS_PER_SECOND = 10_000  # how often the whole grid is searched for a path to the goal
FOLLOWING = 0.7  # m between two bodies in formation
MISMATCHES = 4  # tracker points in a row that fail a check, at which `published` gives up
GIVES_UP = 15.0  # s with nothing left to try
RETRIES = 2  # times that it forgets unsure walls before that; without end once another has found a route
UNPLACED_FOR = 60.0  # s that it waits for a merge to show where its goal is, before it counts as having given up
PARKING_TIME = 20.0  # s
QUEUEING = 15.0  # s that another may be near the goal without getting there, before those who are there make room

_NO_PATH = np.empty((0, 2))


class Navigate(Behaviour):
    """Takes a team to a goal across ground that it has no map of.

    The grid, the trail and the goal stay in the frame of the stated coordinates. After a merge, each step's pose and
    neighbours are taken back into that frame, so that all of them follow at once and no grid is resampled.
    """

    def __init__(self) -> None:
        self._mission: _Mission | None = None
        self._inbox, self._from_grid, self._waited = Inbox(), UNMOVED, 0.0
        self._options: Mapping[str, Any] | None = None
        self._begins = 0.0

    def step(self, robot: Robot) -> Drive | None:
        self._inbox.add(robot)
        if self._options not in (None, robot.options):  # the operator has sent a new mission
            self._mission, self._begins = None, robot.t + PAUSE
            self._inbox.begin_again(robot)
        self._options = robot.options
        if robot.t < self._begins:
            return None
        if self._mission is None:
            if (from_stated := UNMOVED if robot.frame == COMMON_FRAME else robot.from_stated) is None:
                self._waited = robot.t
                return None
            here = from_stated.inverse().apply(robot.position[:2])
            self._mission, self._from_grid = _Mission(robot, self._inbox, here, self._begins), from_stated
            self._mission.orient(robot, self._from_grid)
        elif robot.frame_change:
            self._from_grid = self._from_grid.then(robot.frame_change.transform)
            self._mission.orient(robot, self._from_grid)
        return self._mission.step(robot if self._from_grid is UNMOVED else _moved(robot, self._from_grid.inverse()))

    def report(self) -> dict[str, Any]:
        if self._mission:
            return self._mission.report(self._from_grid)
        report = {"doing": Doing.WAITING, "waiting": UNPLACED} if self._waited else {}
        return report | {"finding": "unplaced"} if self._waited > UNPLACED_FOR else report


def _moved(robot: Robot, transform: Transform) -> Robot:
    """Return the robot as it would be in another frame, on a plane."""
    turn = transform.rotation
    neighbours = {
        name: Neighbour(transform.apply(one.position), turn @ one.velocity, turn @ one.covariance @ turn.T, one.age)
        for name, one in robot.neighbours.items()
    }
    return dataclasses.replace(
        robot,
        position=transform.apply(robot.position),
        orientation=facing(robot.heading + transform.angle),
        covariance=turn @ robot.covariance @ turn.T,
        neighbours=neighbours,
    )


class _Mission:
    """One robot's part in a mission. It maps at every step, and plans about once a second."""

    def __init__(self, robot: Robot, inbox: Inbox, here: Array, begins: float) -> None:
        self._orders = orders = Orders(**{key: robot.options[key] for key in Orders.model_fields})
        self._goal = goal = np.array(orders.goal, float)
        centre = (goal + robot.options["start"]) / 2
        if begins and abs(here - centre).max() > MAX_GOAL_DISTANCE / 2:  # the last mission has taken it far away
            centre = (goal + here) / 2
        self._grid = grid = OccupancyGrid(centre)
        self._planner, self._trail, self._local_planner = (
            DijkstraPlanner(grid, orders.least_gap),
            trail.Trail(),
            LocalPlanner(orders),
        )
        self._team = Team(robot, goal, grid, inbox, orders)
        self._known = known = Knowledge(goal, grid, self._planner, self._trail, self._team)
        self._explorer = EXPLORERS[orders.strategy](known)
        self._doing, self._located = Doing.WAITING, False
        self._next_plan = self._next_homing = 0.0
        self._hopeful_at, self._arrived_at = begins, math.inf
        self._parked_by = math.inf
        self._queueing: dict[str, float] = {}
        self._able_at = begins
        self._retries, self._next_retry = 0, 0.0
        self._traceback: Traceback | None = None
        self._own_route = b""

    def orient(self, robot: Robot, from_grid: Transform) -> None:
        """Take up a frame. A team has one goal, so whoever enters `world` takes it as it is stated there."""
        stated = from_grid.inverse().apply(self._orders.goal)
        if robot.frame == COMMON_FRAME and math.dist(stated, self._goal) > CELL:
            self._goal = self._known.goal = stated
            self._explorer = EXPLORERS[self._orders.strategy](self._known)
            self._doing, self._local_planner.path, self._hopeful_at = Doing.WAITING, _NO_PATH, robot.t
            self._arrived_at, self._traceback, self._own_route = math.inf, None, b""
        self._team.orient(robot, from_grid, self._goal)

    def step(self, robot: Robot) -> Drive | None:
        self._team.listen(robot)
        # One that is blind, lost or held for long falls silent, or those behind it would wait for it for ever.
        if robot.t - self._able_at < SILENCE:
            self._team.tell_doing(
                robot, self._doing, self._local_planner.path, self._local_planner.is_yielding(robot.t)
            )
        elif robot.t - self._able_at > 2 * SILENCE:
            self._team.group = [robot.name]
        if (scan := robot.scan) is None or scan.age > BLIND or robot.t < INTRODUCTIONS or robot.held:
            return None
        settled = robot.knows_pose
        self._located = settled and (self._located or robot.attitude_sigma[2] < KNOWN_HEADING)
        if not self._located:
            return self._seek_heading(robot, scan) if settled else None

        self._able_at = robot.t
        self._look(robot, scan)
        if robot.t >= self._next_plan or self._path_is_blocked():
            self._next_plan = robot.t + PLANNING_PERIOD
            self._doing, path = self._plan(robot)
            self._local_planner.path = _NO_PATH if path is None else path
        under_way = {name: mate for name, mate in self._team.living(robot.t).items() if mate.under_way}
        leaving = [name for name, mate in under_way.items() if mate.doing == Doing.LEAVING]
        leaving += [robot.name] if self._doing is Doing.LEAVING else []
        return self._local_planner.drive(robot, scan, self._speed(robot), under_way, leaving)

    def report(self, from_grid: Transform) -> dict[str, Any]:
        def shown(place: Array) -> Any:
            return from_grid.apply(place).round(2).tolist()

        report: dict[str, Any] = {
            "doing": self._doing,
            "leader": self._team.group[0],
            "breaks": [shown(split.place) for split in self._team.splits],
        }
        if self._own_route:
            points = trail.unpack_route(self._own_route, self._team.origin)
            report["route_bytes"] = len(self._own_route)
            report["tracker_points"] = [point._asdict() | {"place": shown(point.place)} for point in points]
        if self._traceback:
            report["checks"] = dict(sorted(self._traceback.checks.items()))
        return report | {"finding": self._doing} if self._doing in (Doing.ARRIVED, Doing.NO_WAY) else report

    def _look(self, robot: Robot, scan: Lidar) -> None:
        here, sight = robot.position[:2], min(FIRST_SIGHT + trail.SPACING * len(self._trail.places), SIGHT)
        self._grid.add_scan(robot.to_frame(scan.origin), robot.to_frame(scan.points), scan.on_robot, sight)
        beside = scan.points[~scan.on_robot & (abs(scan.points[:, 0]) < 0.3), 1]
        gap = float(beside[beside > 0].min(initial=SIGHT) - beside[beside < 0].max(initial=-SIGHT))
        if self._trail.add(robot.t, here, gap):
            self._grid.add_path(np.array(self._trail.places[-2:]), OWN_TRAIL)
        self._team.tell_trail(robot, self._trail)
        if self._traceback and self._doing is Doing.HOMING:
            self._traceback.check(robot.t, here, gap)

    def _plan(self, robot: Robot) -> tuple[Doing, Array | None]:
        """Decide what to do, and along which path."""
        here, orders, team = robot.position[:2], self._orders, self._team
        if self._local_planner.walled_in and len(
            self._local_planner.path
        ):  # the grid shows a gap that the lidar does not
            self._grid.bar(self._local_planner.path[:8][-1])
        self._local_planner.walled_in = False

        sees_goal = self._grid.in_sight(here, self._goal, but_for=0.2) and not self._grid.is_unseen(self._goal)
        if sees_goal:
            if not self._own_route and not team.route():
                self._own_route = trail.pack_route(self._trail.tracker_points(self._goal, robot.speed), team.origin)
                robot.send("route", self._own_route)
            sigma = math.sqrt(robot.covariance[:2, :2].trace())
            if math.dist(here, self._goal) < max(orders.goal_radius - INSIDE - 3 * sigma, INSIDE):
                self._arrived_at = min(self._arrived_at, robot.t)
        if self._arrived_at <= robot.t:
            return self._park(robot)

        if (route := team.route()) and (self._traceback is None or route is not self._traceback.route):
            self._traceback, self._doing = Traceback(route), Doing.WAITING
        if self._traceback and orders.strategy == "published" and not sees_goal:
            return self._trace_back(self._traceback)
        if (path := self._path_home(robot)) is not None:
            return Doing.HOMING, path
        if team.group[0] != robot.name:
            return self._follow(robot)
        return self._explore(robot)

    def _path_home(self, robot: Robot) -> Array | None:
        """Plan to the goal through what it has seen and where others have driven. Its own scans overrule their word."""
        is_known = self._traceback or not self._grid.is_unseen(self._goal)
        if (
            self._doing is Doing.HOMING
            and robot.t < self._next_homing
            and len(self._local_planner.path) > 30
            and not self._path_is_blocked()
        ):
            return self._local_planner.path
        if not is_known or (self._doing is Doing.EXPLORING and robot.t < self._next_homing):
            return None
        self._planner.run(robot.position[:2], until=self._goal)
        self._next_homing = robot.t + self._planner.size / CELLS_PER_SECOND
        found = self._planner.nearest(self._goal, max(self._orders.goal_radius - 2 * INSIDE, INSIDE / 2))
        return self._planner.path_to(found.place) if found else None

    def _trace_back(self, traceback: Traceback) -> tuple[Doing, Array | None]:
        if traceback.failures_in_a_row >= MISMATCHES:
            return Doing.NO_WAY, None
        return Doing.HOMING, self._local_planner.path if self._doing is Doing.HOMING else traceback.path_from(
            self._trail
        )

    def _follow(self, robot: Robot) -> tuple[Doing, Array | None]:
        team = self._team
        if (leader := team.mates.get(team.group[0])) and leader.doing == Doing.NO_WAY:
            return Doing.NO_WAY, None
        ahead = team.group[team.group.index(robot.name) - 1]
        if ahead not in team.mates:
            return Doing.FOLLOWING, None
        place = robot.neighbours[ahead].position[:2] if ahead in robot.neighbours else team.mates[ahead].place
        self._planner.run(robot.position[:2], 4 * NEAR, until=place)
        if not (found := self._planner.nearest(place, 0.5) or self._planner.nearest(team.mates[ahead].place, 1.3)):
            if robot.t - self._hopeful_at > GIVES_UP:  # something has come between them
                team.group = [robot.name]
            return Doing.FOLLOWING, self._local_planner.path
        self._hopeful_at = robot.t
        # By the next decision the one ahead will have gone on.
        going = math.hypot(*robot.neighbours[ahead].velocity) * PLANNING_PERIOD if ahead in robot.neighbours else 0.0
        path = self._planner.path_to(found.place)[: -max(round(10 * (self._orders.width + FOLLOWING - going)), 3)]
        return Doing.FOLLOWING, path if len(path) > 4 else None

    def _explore(self, robot: Robot) -> tuple[Doing, Array | None]:
        path = self._local_planner.path if self._doing is Doing.EXPLORING and not self._path_is_blocked() else _NO_PATH
        if (given := self._team.sent_along) is not None:
            self._grid.add_path(given, MATES_TRAIL)
            self._planner.run(robot.position[:2], 4 * NEAR, until=given[-1])
            self._team.sent_along, self._explorer.target = None, given[-1]
            self._trail.breaks.append(len(self._trail.places) - 1)
            if found := self._planner.nearest(given[-1], 0.5):
                path = self._planner.path_to(found.place)
                self._next_plan += min(len(path) / 20 / robot.speed, 5.0)
                return Doing.EXPLORING, path
        self._planner.run(robot.position[:2], NEAR)
        chosen = self._explorer.choose(robot, path)
        if chosen is not None:
            self._hopeful_at = robot.t
            return Doing.EXPLORING, chosen
        if self._explorer.exhausted and robot.t >= self._next_retry and (self._retries < RETRIES or self._traceback):
            self._grid.forget_unsure_walls()
            self._retries, self._next_retry, self._hopeful_at = self._retries + 1, robot.t + GIVES_UP / 2, robot.t
        all_wait = all(
            mate.doing in (Doing.WAITING, Doing.NO_WAY) or not mate.under_way
            for mate in self._team.living(robot.t).values()
        )
        if not (self._explorer.exhausted or all_wait):
            self._hopeful_at = robot.t
        return Doing.NO_WAY if robot.t - self._hopeful_at > GIVES_UP else Doing.WAITING, None

    def _park(self, robot: Robot) -> tuple[Doing, Array | None]:
        here, queue = robot.position[:2], self._queue(robot.t, robot.position[:2])
        if self._doing not in AT_THE_GOAL:
            there = sum(mate.doing in AT_THE_GOAL for mate in self._team.mates.values())
            spot = choose_spot(self._known, self._orders, here, len(robot.team) - 1 - there)
            self._parked_by = robot.t + PARKING_TIME
            return Doing.PARKING, None if spot is None else self._planner.path_to(spot)
        if len(self._local_planner.path) and robot.t < self._parked_by:
            return self._doing, self._local_planner.path
        if queue and self._is_in_the_way(here, queue):
            self._queueing.clear()
            if (spot := choose_lay_by(self._known, self._orders, here, queue)) is not None:
                path = self._planner.path_to(spot)
                self._parked_by = robot.t + PARKING_TIME + 4 * len(path) * CELL / max(robot.speed, 0.01)
                return Doing.LEAVING, path
        return Doing.ARRIVED, None

    def _queue(self, t: float, here: Array) -> list[Array]:
        """List the places of those that have long been near the goal, or near this robot, and have not arrived."""
        near = {
            name: mate.place
            for name, mate in self._team.living(t).items()
            if mate.doing == Doing.HOMING
            and min(mate.distance - self._orders.goal_radius, math.dist(mate.place, here)) < BEYOND
        }
        self._queueing = {name: self._queueing.get(name, t) for name in near}
        return [place for name, place in near.items() if t - self._queueing[name] > QUEUEING]

    def _is_in_the_way(self, here: Array, queue: list[Array]) -> bool:
        return math.dist(here, self._goal) < max(math.dist(place, self._goal) for place in queue) + self._orders.width

    def _path_is_blocked(self) -> bool:
        if self._orders.strategy == "published" and self._traceback:
            return False
        cells = [self._grid.cell(place) for place in self._local_planner.path[5:60:2].tolist()]
        return bool((self._grid.log_odds[cells] > 0).any())

    def _speed(self, robot: Robot) -> float:
        if self._traceback and self._orders.strategy == "published":
            return self._traceback.speed(robot.speed)
        group = self._team.group
        behind = robot.neighbours.get(group[group.index(robot.name) + 1]) if robot.name != group[-1] else None
        straggles = self._doing is not Doing.HOMING and behind and math.dist(behind.position, robot.position) > 4
        return robot.speed / 2 if straggles else robot.speed

    def _seek_heading(self, robot: Robot, scan: Lidar) -> Drive | None:
        """Drive toward the most open ground by the lidar alone, for a robot learns its heading only by moving."""
        self._doing, self._local_planner.path = Doing.WAITING, _NO_PATH
        beam = int((np.minimum(scan.ranges, 4.0) + np.cos(scan.angles)).argmax())
        return self._local_planner.head_for(
            robot, scan, 2 * scan.points[beam] / (np.linalg.norm(scan.points[beam]) or 1.0), robot.speed / 2
        )
