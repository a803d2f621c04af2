"""Frontier exploration: which frontier a leader takes next, under each strategy."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from covey.agents.behaviours.interface import Robot
from covey.agents.behaviours.partial_swarm_slam.dijkstra import DijkstraPlanner, Frontier
from covey.agents.behaviours.partial_swarm_slam.occupancy_grid import OWN_TRAIL, OccupancyGrid
from covey.agents.behaviours.partial_swarm_slam.team import Doing, Team
from covey.agents.behaviours.partial_swarm_slam.trail import TOLERANCE, Trail, bearing, corners
from covey.fusion.kernels.arrays import Array

NEAR = 13.0  # m of path, within which frontiers are looked for at each decision
SAME = 3.5  # m; a frontier this near the last target is taken for its continuation
DIRECT = 1.5  # m of detour; a path with less is not an obstacle
REACTION = 6.0  # m; an obstacle on the line to the goal counts from here on
FORK_AHEAD = 2.5  # m; a swarm breaks when it is this near the fork
WORTH_A_SPLIT = 16.0  # m by which the other branch may be worse


@dataclass
class Knowledge:
    """What a robot knows of the ground and of the others."""

    goal: Array
    grid: OccupancyGrid
    planner: DijkstraPlanner
    trail: Trail
    team: Team


class Explorer(ABC):
    """Chooses a leader's next frontier. Each strategy is a subclass."""

    def __init__(self, known: Knowledge) -> None:
        self._goal, self._grid, self._planner = known.goal, known.grid, known.planner
        self._trail, self._team = known.trail, known.team
        self.target: Array | None = None
        self.exhausted = False
        """Whether it has seen all that it can reach."""

    @abstractmethod
    def choose(self, robot: Robot, path: Array) -> Array | None:
        """Return the path to take, perhaps `path`, the rest of the last. The planner has searched as far as NEAR."""

    def _take(self, frontier: Frontier | None) -> Array | None:
        self.target = frontier.place if frontier else None
        return self._planner.path_to(frontier.place) if frontier else None

    def _still_far(self, path: Array) -> bool:
        return len(path) > 10 * NEAR * 0.7 and self._grid.is_unseen(path[-1])

    def _length_via(self, frontier: Frontier) -> float:
        """Return the length of the path to the goal through a frontier, if nothing blocks it beyond."""
        return frontier.cost + math.dist(frontier.place, self._goal)

    def _continues(self, frontier: Frontier) -> bool:
        return self.target is not None and math.dist(frontier.place, self.target) < SAME

    def _meets_obstacle(self, here: Array, best: Frontier) -> bool:
        """Tell whether an obstacle lies on the line to the goal, with no edge or gap near that line."""
        left = math.dist(here, self._goal)
        ahead = here + (self._goal - here) * min(REACTION / (left + 1e-9), 1.0)
        return self._length_via(best) > left + DIRECT and self._grid.is_walled_off(here, ahead)

    def _lie_apart(self, a: Array, b: Array) -> bool:
        return math.dist(a, b) > 1.5 * REACTION or self._grid.is_walled_off(a, b)

    def _break_formation(self, robot: Robot, best: Frontier, others: Iterable[Frontier]) -> Frontier | None:
        """With no gap straight on, send half the sub-swarm to the best frontier that lies another way."""
        if len(self._team.group) < 2 or not self._meets_obstacle(robot.position[:2], best):
            return None
        own = self._planner.path_to(best.place)
        for other in sorted(others, key=self._length_via):
            is_worth_it = self._length_via(other) < self._length_via(best) + WORTH_A_SPLIT
            if is_worth_it and self._lie_apart(other.place, best.place):
                path = self._planner.path_to(other.place)
                length = min(len(own), len(path))
                parted = np.flatnonzero(np.linalg.norm(own[:length] - path[:length], axis=1) > 1.0)
                if len(parted) and parted[0] < 10 * FORK_AHEAD:
                    self._team.split(robot, path[corners(path, TOLERANCE)])
                    self._trail.breaks.append(len(self._trail.places) - 1)
                    return other
        return None


class Together(Explorer):
    """The baselines, in which the swarm never splits.

    The leader goes straight for the goal where it can. At an obstacle, and at each fork after it, it turns by a rule.
    From a dead end it takes the shortest path back to the nearest frontier that it has passed.
    """

    def __init__(self, known: Knowledge, at_random: bool) -> None:
        super().__init__(known)
        self._at_random, self._is_avoiding = at_random, False
        self._passed: list[Array] = []

    def choose(self, robot: Robot, path: Array) -> Array | None:
        if self._still_far(path):
            return path
        here, frontiers = robot.position[:2], self._planner.frontiers()
        new = [one for one in frontiers if not any(self._is_one_branch(one.place, old) for old in self._passed)]
        going_on = [one for one in frontiers if self.target is not None and self._is_one_branch(one.place, self.target)]
        chosen = min(going_on + new, key=self._length_via, default=None)
        is_direct = chosen and self._length_via(chosen) < math.dist(here, self._goal) + DIRECT
        if chosen and (is_direct or not (self._is_avoiding or self._meets_obstacle(here, chosen))):
            self._is_avoiding, self._passed = False, []
        elif branches := self._branches(here, going_on if self._is_avoiding else [], going_on + new):
            course = self._trail.course(bearing(here, self._goal)) if self._is_avoiding else bearing(here, self._goal)
            leftmost = max(branches, key=lambda one: math.remainder(bearing(here, one.place) - course, math.tau))
            chosen, self._is_avoiding = robot.random.choice(branches) if self._at_random else leftmost, True
        else:
            if not frontiers:
                self._planner.run(here)
                frontiers = self._planner.frontiers()
            self.exhausted = not frontiers
            chosen = frontiers[0] if frontiers else None
        if chosen and self._is_avoiding:  # each fork is decided once
            self._passed = [one.place for one in frontiers if not self._is_one_branch(one.place, chosen.place)]
        return self._take(chosen)

    def _branches(self, here: Array, going_on: list[Frontier], others: list[Frontier]) -> list[Frontier]:
        """List the best frontier of each distinct branch. At first, an obstacle's two sides are two branches."""
        branches = sorted(going_on, key=self._length_via)[:1]

        def side(frontier: Frontier) -> bool:
            return not self._is_avoiding and math.sin(bearing(here, frontier.place) - bearing(here, self._goal)) > 0

        for one in sorted(others, key=self._length_via):
            if all(side(one) != side(other) or self._grid.is_walled_off(one.place, other.place) for other in branches):
                branches.append(one)
        return branches

    def _is_one_branch(self, a: Array, b: Array) -> bool:
        return math.dist(a, b) < SAME and not self._grid.is_walled_off(a, b)


class PublishedExplorer(Explorer):
    """The paper's method: a sub-swarm steers toward the goal, splits at each obstacle, and waits in a dead end."""

    def __init__(self, known: Knowledge) -> None:
        super().__init__(known)
        self._given_away: list[Array] = []

    def choose(self, robot: Robot, path: Array) -> Array | None:
        frontiers = [
            one
            for one in self._planner.frontiers()
            if all(math.dist(one.place, gone) > SAME for gone in self._given_away)
        ]
        best = min(frontiers, key=lambda one: self._length_via(one) - NEAR * self._continues(one), default=None)
        if best and (other := self._break_formation(robot, best, frontiers)):
            self._given_away.append(other.place)
        return self._take(best)


class PsSlam(Explorer):
    """The paper's method, in which each robot also sends its trail and the frontiers that it has left (its *leads*).

    Nobody goes where another has looked, and a robot in a dead end takes the best frontier that anyone has left.
    """

    LOYALTY = 4.0  # m by which another frontier must beat the one that it is heading for
    CLAIMED = 40.0  # m of detour that it takes to leave a frontier to the robot that is heading there
    SEEN = 0.4  # m from a lead that another has seen into
    LOOKS = 6.0  # m within which a robot has surely seen what was in its sight
    CELLS_PER_SECOND, SOONEST = 8000, 4.0  # how often the whole grid is searched
    MAX_LEADS = 24
    LINGERS, GETS_AWAY = 12.0, 4.0  # s within so many m of one place, after which its target counts as tried
    TRIED = 30.0  # m of detour for each time that a frontier has been tried

    def __init__(self, known: Knowledge) -> None:
        super().__init__(known)
        self._next_survey = -math.inf
        self._lingering: tuple[float, Array] = (0.0, np.full(2, np.inf))
        self._tried: deque[Array] = deque(maxlen=256)

    def choose(self, robot: Robot, path: Array) -> Array | None:
        if self._is_dithering(robot):
            self._next_survey = -math.inf
        local = [one for one in self._planner.frontiers() if not self._looked_at(one.place)]
        if robot.t < self._next_survey and self._still_far(path):
            return path
        best = min(local, key=lambda one: self._score(robot, one), default=None)
        if robot.t < self._next_survey and best and self._continues(best) and not self._is_claimed(robot, best):
            self._break_formation(robot, best, [one for one in local if not self._is_claimed(robot, one)])
            return self._take(best)
        if robot.t < self._next_survey and self.target is None:
            return None

        self._planner.run(robot.position[:2])
        self._next_survey = robot.t + max(self.SOONEST, self._planner.size / self.CELLS_PER_SECOND)
        frontiers = self._planner.frontiers()
        own = [one for one in frontiers if not self._looked_at(one.place)]
        self._tell_leads(robot, own)
        leads = [
            path[-1] for mate in self._team.mates.values() for path in mate.leads if self._grid.is_unseen(path[-1])
        ]
        theirs = [found for lead in leads if (found := self._planner.nearest(lead, 0.3)) and not self._looked_at(lead)]
        # What others have looked at is tried last, for their word may be out of date.
        self.exhausted = not (candidates := own + theirs or frontiers)
        best = min(candidates, key=lambda one: self._score(robot, one), default=None)
        if best:
            self._break_formation(robot, best, [one for one in local if not self._is_claimed(robot, one)])
        return self._take(best)

    def _score(self, robot: Robot, frontier: Frontier) -> float:
        score = self._length_via(frontier) - self.LOYALTY * self._continues(frontier)
        tries = sum(math.dist(place, frontier.place) < SAME / 2 for place in self._tried)
        return score + self.CLAIMED * self._is_claimed(robot, frontier) + self.TRIED * tries

    def _is_dithering(self, robot: Robot) -> bool:
        """Tell whether it lingers. In clutter a frontier can be too narrow to see into, or two can take turns."""
        since, place = self._lingering
        if self.target is None or math.dist(place, robot.position[:2]) > self.GETS_AWAY:
            self._lingering = robot.t, robot.position[:2]
        elif robot.t - since > self.LINGERS:
            self._tried.append(self.target)
            self._lingering = robot.t - self.LINGERS / 2, place
            return True
        return False

    def _is_claimed(self, robot: Robot, frontier: Frontier) -> bool:
        """Tell whether a robot that is nearer to the frontier is heading there."""
        for name, mate in self._team.living(robot.t).items():
            if mate.doing == Doing.EXPLORING and mate.under_way and math.dist(mate.target, frontier.place) < REACTION:
                place = robot.neighbours[name].position[:2] if name in robot.neighbours else mate.place
                is_near = max(mate.distance, frontier.cost) < NEAR
                between = (mate.target + frontier.place) / 2  # so that the two come to the same answer
                mine = math.dist(robot.position[:2], between) if is_near else frontier.cost
                theirs = math.dist(place, between) if is_near else mate.distance
                if theirs < mine and not self._grid.is_walled_off(mate.target, frontier.place):
                    return True
        return False

    def _looked_at(self, place: Array) -> bool:
        if any((np.linalg.norm(mate.seen - place, axis=1) < self.SEEN).any() for mate in self._team.mates.values()):
            return True
        lookouts = self._team.lookouts()
        near = lookouts[np.linalg.norm(lookouts - place, axis=1) < self.LOOKS][::2]
        return any(self._grid.in_sight(lookout, place, but_for=0.4) for lookout in near)

    def _tell_leads(self, robot: Robot, own: list[Frontier]) -> None:
        """Send its frontiers, each with the path there from its trail, and the others' leads that it has seen into."""
        leads = []
        for frontier in sorted(own, key=lambda one: math.dist(one.place, self._goal))[: self.MAX_LEADS]:
            path = self._planner.path_to(frontier.place)[::-1]
            driven = next(
                (index for index, place in enumerate(path) if self._grid.driven[self._grid.cell(place)] & OWN_TRAIL),
                len(path),
            )
            path = path[: driven + 1][::-1]
            leads.append(self._team.pack(path[corners(path, TOLERANCE)][-40:]))
        self._team.tell(robot, "leads", sorted(leads))
        seen = [
            path[-1] for mate in self._team.mates.values() for path in mate.leads if not self._grid.is_unseen(path[-1])
        ]
        self._team.tell_seen(robot, seen)


EXPLORERS: dict[str, Callable[[Knowledge], Explorer]] = {
    "ps_slam": PsSlam,
    "published": PublishedExplorer,
    "priority_turn": partial(Together, at_random=False),
    "random_turn": partial(Together, at_random=True),
}
