"""A mission's ground: it limits the robots' motion, stops them at walls and each other, and shows in their lidars."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from covey.files.settings import overlaid
from covey.fusion.kernels.arrays import Array
from covey.scenarios.faults.schema import Fault
from covey.scenarios.faults.timetable import Timetable
from covey.scenarios.maps import walls
from covey.scenarios.maps.reading import read_map
from covey.scenarios.schema import Mission, Scenario
from covey.sensors.samples import MILLIMETRE, Scan, pack_beams
from covey.simulator.bodies import Bodies

BEAMS = 360
LIDAR_REACH = 12.0  # m
TURN_ACCELERATION = 10.0  # rad/s²
CLEAR = 0.02  # m by which a robot must get away before another touch counts


class Progress(NamedTuple):
    arrived: dict[str, float]
    """When each robot first did."""
    collisions: dict[str, int]
    least_gap: float


class Arena:
    def __init__(self, scenario: Scenario, mission: Mission, timetable: Timetable) -> None:
        self._mission, self._timetable, self._names = mission, timetable, scenario.agents.names
        self._floor = read_map(Path(mission.map), mission.cell)
        self._obstacles: list[Fault] = []
        self._walls = walls.index(self._floor.walls)
        self._random = np.random.default_rng([scenario.seed, *b"lidars"])
        self._sigmas = [overlaid(scenario.noise, scenario.agents.one(name).noise).scan for name in self._names]
        self._most = np.array([(scenario.agents.speed_of(name), mission.turn_rate) for name in self._names])
        self._wheels = np.zeros((len(self._names), 2))
        self._gaps, self._touching = np.zeros(len(self._names)), np.zeros(len(self._names), bool)
        self._arrived: dict[str, float] = {}
        self._collisions, self._least_gap = dict.fromkeys(self._names, 0), walls.MAX_GAP

    def limited(self, commands: Array, dt: float) -> Array:
        """What a differential drive makes of the commands. It reports this as its velocity command."""
        most_change = np.array([self._mission.acceleration, TURN_ACCELERATION]) * dt
        wanted = np.minimum(np.maximum(commands[:, ::5], -self._most), self._most)
        self._wheels = np.minimum(np.maximum(wanted, self._wheels - most_change), self._wheels + most_change)
        commands[:, 1:5], commands[:, ::5] = 0.0, self._wheels
        return commands

    def hold_back(self, t: float, bodies: Bodies, before: Array) -> None:
        obstacles = [fault for fault in self._timetable.active(t) if fault.obstacle]
        if obstacles != self._obstacles:
            from covey.scenarios.maps.polygons import sides

            added = sides(fault.obstacle or () for fault in obstacles)
            self._obstacles, self._walls = obstacles, walls.index(np.vstack([self._floor.walls, added]))
        walls.hold_back(self._walls, bodies.position, before, self._mission.width / 2, self._gaps)
        self._least_gap = min(self._least_gap, least := self._gaps.min().item())
        if least < CLEAR or self._touching.any():
            for index in np.flatnonzero((self._gaps < 0) & ~self._touching):
                self._collisions[self._names[index]] += 1
            self._touching = (self._gaps < 0) | (self._touching & (self._gaps < CLEAR))

    def scans(self, t: float, bodies: Bodies) -> list[Scan]:
        headings = 2 * np.arctan2(bodies.attitude[:, 2], bodies.attitude[:, 3])
        scans = []
        for robot, (heading, sigma) in enumerate(zip(headings.tolist(), self._sigmas, strict=True)):
            true = walls.scan(self._walls, bodies.position, robot, heading, self._mission.width / 2, BEAMS, LIDAR_REACH)
            measured = np.maximum(true + sigma * self._random.standard_normal(BEAMS), MILLIMETRE)
            beams = pack_beams(np.where(true < LIDAR_REACH, measured, np.inf), 0.0, math.inf)
            scans.append(Scan(t, 0.0, math.tau / BEAMS, beams))
        return scans

    def progress(self, t: float, bodies: Bodies) -> Progress:
        goal = self._mission.goal
        for name, (x, y, _) in zip(self._names, bodies.position.tolist(), strict=True) if goal else ():
            assert goal
            if name not in self._arrived and (apart := math.dist((x, y), goal)) <= self._mission.goal_radius:
                bearing = math.atan2(goal[1] - y, goal[0] - x)
                if walls.cast(self._walls, x, y, math.cos(bearing), math.sin(bearing), apart) >= apart:
                    self._arrived[name] = t
        return Progress(dict(self._arrived), dict(self._collisions), self._least_gap)
