"""Which opening a leader takes next, under each strategy."""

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

NEAR = 13.0  # m of way, within which openings are looked for at each decision
SAME = 3.5  # m; an opening this near the last target is taken for its continuation
DIRECT = 1.5  # m of detour; a way with less is not an obstacle
REACTION = 6.0  # m; an obstacle on the line to the goal counts from here on
FORK_AHEAD = 2.5  # m; a swarm breaks when it is this near the fork
WORTH_A_SPLIT = 16.0  # m by which the other way may be worse


@dataclass
class Senses:
    """What a robot knows of the ground and of the others."""

    goal: Array
    chart: OccupancyGrid
    flood: DijkstraPlanner
    trail: Trail
    team: Team


class Explorer(ABC):
    def __init__(self, senses: Senses) -> None:
        self._goal, self._chart, self._flood = senses.goal, senses.chart, senses.flood
        self._trail, self._team = senses.trail, senses.team
        self.target: Array | None = None
        self.exhausted = False
        """Whether it has seen all that it can reach."""

    @abstractmethod
    def choose(self, robot: Robot, way: Array) -> Array | None:
        """The way to take: perhaps `way`, which is what is left of the last. The flood has been run as far as NEAR."""

    def _take(self, opening: Frontier | None) -> Array | None:
        self.target = opening.place if opening else None
        return self._flood.way_to(opening.place) if opening else None

    def _still_far(self, way: Array) -> bool:
        return len(way) > 10 * NEAR * 0.7 and self._chart.is_unseen(way[-1])

    def _by_way_of(self, opening: Frontier) -> float:
        """The length of the whole way to the goal, if nothing more were in it."""
        return opening.cost + math.dist(opening.place, self._goal)

    def _continues(self, opening: Frontier) -> bool:
        return self.target is not None and math.dist(opening.place, self.target) < SAME

    def _meets_obstacle(self, here: Array, best: Frontier) -> bool:
        """One that lies on the line to the goal, with no edge or gap near that line."""
        left = math.dist(here, self._goal)
        ahead = here + (self._goal - here) * min(REACTION / (left + 1e-9), 1.0)
        return self._by_way_of(best) > left + DIRECT and self._chart.is_walled_off(here, ahead)

    def _lie_apart(self, a: Array, b: Array) -> bool:
        return math.dist(a, b) > 1.5 * REACTION or self._chart.is_walled_off(a, b)

    def _break_formation(self, robot: Robot, best: Frontier, others: Iterable[Frontier]) -> Frontier | None:
        """With no gap straight on, half the sub-swarm is sent to the best opening that lies another way."""
        if len(self._team.group) < 2 or not self._meets_obstacle(robot.position[:2], best):
            return None
        own = self._flood.way_to(best.place)
        for other in sorted(others, key=self._by_way_of):
            is_worth_it = self._by_way_of(other) < self._by_way_of(best) + WORTH_A_SPLIT
            if is_worth_it and self._lie_apart(other.place, best.place):
                way = self._flood.way_to(other.place)
                length = min(len(own), len(way))
                parted = np.flatnonzero(np.linalg.norm(own[:length] - way[:length], axis=1) > 1.0)
                if len(parted) and parted[0] < 10 * FORK_AHEAD:
                    self._team.split(robot, way[corners(way, TOLERANCE)])
                    self._trail.breaks.append(len(self._trail.places) - 1)
                    return other
        return None


class Together(Explorer):
    """The baselines. The leader goes straight for the goal where it can. At an obstacle, and at each fork after it, it
    turns by a rule. From a dead end it takes the shortest way back to the nearest opening that it has passed."""

    def __init__(self, senses: Senses, at_random: bool) -> None:
        super().__init__(senses)
        self._at_random, self._is_avoiding = at_random, False
        self._passed: list[Array] = []

    def choose(self, robot: Robot, way: Array) -> Array | None:
        if self._still_far(way):
            return way
        here, openings = robot.position[:2], self._flood.openings()
        new = [one for one in openings if not any(self._is_one_way(one.place, old) for old in self._passed)]
        going_on = [one for one in openings if self.target is not None and self._is_one_way(one.place, self.target)]
        chosen = min(going_on + new, key=self._by_way_of, default=None)
        is_direct = chosen and self._by_way_of(chosen) < math.dist(here, self._goal) + DIRECT
        if chosen and (is_direct or not (self._is_avoiding or self._meets_obstacle(here, chosen))):
            self._is_avoiding, self._passed = False, []
        elif ways := self._ways(here, going_on if self._is_avoiding else [], going_on + new):
            course = self._trail.course(bearing(here, self._goal)) if self._is_avoiding else bearing(here, self._goal)
            leftmost = max(ways, key=lambda one: math.remainder(bearing(here, one.place) - course, math.tau))
            chosen, self._is_avoiding = robot.random.choice(ways) if self._at_random else leftmost, True
        else:
            if not openings:
                self._flood.run(here)
                openings = self._flood.openings()
            self.exhausted = not openings
            chosen = openings[0] if openings else None
        if chosen and self._is_avoiding:  # each fork is decided once
            self._passed = [one.place for one in openings if not self._is_one_way(one.place, chosen.place)]
        return self._take(chosen)

    def _ways(self, here: Array, going_on: list[Frontier], others: list[Frontier]) -> list[Frontier]:
        """The best opening of each distinct way. On first meeting an obstacle, its two sides are two ways."""
        ways = sorted(going_on, key=self._by_way_of)[:1]

        def side(opening: Frontier) -> bool:
            return not self._is_avoiding and math.sin(bearing(here, opening.place) - bearing(here, self._goal)) > 0

        for one in sorted(others, key=self._by_way_of):
            if all(side(one) != side(other) or self._chart.is_walled_off(one.place, other.place) for other in ways):
                ways.append(one)
        return ways

    def _is_one_way(self, a: Array, b: Array) -> bool:
        return math.dist(a, b) < SAME and not self._chart.is_walled_off(a, b)


class PublishedExplorer(Explorer):
    """The paper's. A sub-swarm steers back toward the goal, splits at each obstacle, and waits in a dead end."""

    def __init__(self, senses: Senses) -> None:
        super().__init__(senses)
        self._given_away: list[Array] = []

    def choose(self, robot: Robot, way: Array) -> Array | None:
        openings = [
            one for one in self._flood.openings() if all(math.dist(one.place, gone) > SAME for gone in self._given_away)
        ]
        best = min(openings, key=lambda one: self._by_way_of(one) - NEAR * self._continues(one), default=None)
        if best and (other := self._break_formation(robot, best, openings)):
            self._given_away.append(other.place)
        return self._take(best)


class PsSlam(Explorer):
    """As published, but each also tells where it has been and which openings it has left. Nobody goes where another
    has looked, and a robot in a dead end takes the best opening that anyone has left."""

    LOYALTY = 4.0  # m by which another opening must beat the one that it is heading for
    CLAIMED = 40.0  # m of detour that it takes to leave an opening to the robot that is heading there
    SEEN = 0.4  # m from a lead that another has seen into
    LOOKS = 6.0  # m within which a robot has surely seen what was in its sight
    CELLS_PER_SECOND, SOONEST = 8000, 4.0  # how often the whole chart is searched
    MAX_LEADS = 24
    LINGERS, GETS_AWAY = 12.0, 4.0  # s within so many m of one place, after which its target counts as tried
    TRIED = 30.0  # m of detour for each time that an opening has been

    def __init__(self, senses: Senses) -> None:
        super().__init__(senses)
        self._next_survey = -math.inf
        self._lingering: tuple[float, Array] = (0.0, np.full(2, np.inf))
        self._tried: deque[Array] = deque(maxlen=256)

    def choose(self, robot: Robot, way: Array) -> Array | None:
        if self._is_dithering(robot):
            self._next_survey = -math.inf
        local = [one for one in self._flood.openings() if not self._looked_at(one.place)]
        if robot.t < self._next_survey and self._still_far(way):
            return way
        best = min(local, key=lambda one: self._score(robot, one), default=None)
        if robot.t < self._next_survey and best and self._continues(best) and not self._is_claimed(robot, best):
            self._break_formation(robot, best, [one for one in local if not self._is_claimed(robot, one)])
            return self._take(best)
        if robot.t < self._next_survey and self.target is None:
            return None

        self._flood.run(robot.position[:2])
        self._next_survey = robot.t + max(self.SOONEST, self._flood.size / self.CELLS_PER_SECOND)
        openings = self._flood.openings()
        own = [one for one in openings if not self._looked_at(one.place)]
        self._tell_leads(robot, own)
        leads = [way[-1] for mate in self._team.mates.values() for way in mate.leads if self._chart.is_unseen(way[-1])]
        theirs = [found for lead in leads if (found := self._flood.nearest(lead, 0.3)) and not self._looked_at(lead)]
        # What others have looked at is tried last, for their word may be out of date.
        self.exhausted = not (candidates := own + theirs or openings)
        best = min(candidates, key=lambda one: self._score(robot, one), default=None)
        if best:
            self._break_formation(robot, best, [one for one in local if not self._is_claimed(robot, one)])
        return self._take(best)

    def _score(self, robot: Robot, opening: Frontier) -> float:
        score = self._by_way_of(opening) - self.LOYALTY * self._continues(opening)
        tries = sum(math.dist(place, opening.place) < SAME / 2 for place in self._tried)
        return score + self.CLAIMED * self._is_claimed(robot, opening) + self.TRIED * tries

    def _is_dithering(self, robot: Robot) -> bool:
        """In clutter, an opening can be too narrow to see into, or two can take turns at being the best."""
        since, place = self._lingering
        if self.target is None or math.dist(place, robot.position[:2]) > self.GETS_AWAY:
            self._lingering = robot.t, robot.position[:2]
        elif robot.t - since > self.LINGERS:
            self._tried.append(self.target)
            self._lingering = robot.t - self.LINGERS / 2, place
            return True
        return False

    def _is_claimed(self, robot: Robot, opening: Frontier) -> bool:
        """By a robot that is heading there, and is nearer."""
        for name, mate in self._team.living(robot.t).items():
            if mate.doing == Doing.EXPLORING and mate.under_way and math.dist(mate.target, opening.place) < REACTION:
                place = robot.neighbours[name].position[:2] if name in robot.neighbours else mate.place
                is_near = max(mate.distance, opening.cost) < NEAR
                between = (mate.target + opening.place) / 2  # so that the two come to the same answer
                mine = math.dist(robot.position[:2], between) if is_near else opening.cost
                theirs = math.dist(place, between) if is_near else mate.distance
                if theirs < mine and not self._chart.is_walled_off(mate.target, opening.place):
                    return True
        return False

    def _looked_at(self, place: Array) -> bool:
        if any((np.linalg.norm(mate.seen - place, axis=1) < self.SEEN).any() for mate in self._team.mates.values()):
            return True
        lookouts = self._team.lookouts()
        near = lookouts[np.linalg.norm(lookouts - place, axis=1) < self.LOOKS][::2]
        return any(self._chart.in_sight(lookout, place, but_for=0.4) for lookout in near)

    def _tell_leads(self, robot: Robot, own: list[Frontier]) -> None:
        """Its openings, each with the way there from ground that has been driven; and others' that it has seen into."""
        leads = []
        for opening in sorted(own, key=lambda one: math.dist(one.place, self._goal))[: self.MAX_LEADS]:
            way = self._flood.way_to(opening.place)[::-1]
            driven = next(
                (index for index, place in enumerate(way) if self._chart.driven[self._chart.cell(place)] & OWN_TRAIL),
                len(way),
            )
            way = way[: driven + 1][::-1]
            leads.append(self._team.pack(way[corners(way, TOLERANCE)][-40:]))
        self._team.tell(robot, "leads", sorted(leads))
        seen = [
            way[-1] for mate in self._team.mates.values() for way in mate.leads if not self._chart.is_unseen(way[-1])
        ]
        self._team.tell_seen(robot, seen)


EXPLORERS: dict[str, Callable[[Senses], Explorer]] = {
    "ps_slam": PsSlam,
    "published": PublishedExplorer,
    "priority_turn": partial(Together, at_random=False),
    "random_turn": partial(Together, at_random=True),
}
