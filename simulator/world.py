"""The world as a whole: it moves the robots, and gives each its sensors' samples."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from covey.agents.events import Drive
from covey.fusion.kernels.arrays import Array
from covey.scenarios.faults.ranges import RangeFaults
from covey.scenarios.faults.timetable import SLACK, Timetable
from covey.scenarios.schema import Scenario
from covey.sensors.samples import Command, Gyro, Sample, Vector
from covey.simulator.arena import Arena, Progress
from covey.simulator.cameras import Cameras
from covey.simulator.gyros import Gyros
from covey.simulator.latency import Latency
from covey.simulator.operator import Operator
from covey.simulator.physics import bodies_of
from covey.simulator.radios import Crystals, Radios
from covey.simulator.things import MovingTargets

RATE = 50  # steps of physics per second
DRIVE_TIMEOUT = 1.5  # s; a robot whose node has stopped commanding it stops

Samples = dict[str, list[Sample]]


class Truth(NamedTuple):
    t: float
    poses: Array
    """A row for each agent: position and quaternion."""
    targets: dict[str, list[float]]
    progress: Progress | None


class World:
    """The truth of a simulated run. Nodes get only the samples that it makes."""

    def __init__(self, scenario: Scenario) -> None:
        self.names = scenario.agents.names
        self.bodies = bodies_of(scenario)
        self._scenario = scenario
        self._operator, self._radios = Operator(scenario), Radios(scenario)
        self._crystals = Crystals(scenario) if scenario.radio_protocol == "timestamps" else None
        self.timetable = Timetable(scenario.network, scenario.faults, duration=scenario.duration)
        self._range_faults = RangeFaults(self.timetable, scenario.seed)
        self.targets = MovingTargets(scenario)
        self._cameras = scenario.world_model and Cameras(scenario, self.timetable, self.targets)
        self._arena = Arena(scenario, scenario.mission, self.timetable) if scenario.mission else None
        self._carries = sorted((fault for fault in scenario.occurrences if fault.carry), key=lambda fault: -fault.at)

        each = [scenario.agents.one(name) for name in self.names]
        self._gyros, self._latencies = Gyros(scenario), {name: Latency(scenario, name) for name in self.names}
        stated = np.reshape(list(scenario.anchors.values()), (-1, 3)).astype(float)
        survey = np.random.default_rng([scenario.seed, *b"survey"]).standard_normal(stated.shape)
        self._anchors = stated + scenario.errors.survey * survey
        self._antennas = np.array([one.antenna for one in each])
        self._rows = {name: row for row, name in enumerate(self.names)}
        self._drives: dict[int, tuple[float, Drive]] = {}
        self._steps = 0

    @property
    def t(self) -> float:
        return self._steps / RATE

    def drive(self, name: str, drive: Drive) -> None:
        """A robot on a random walk is steered by the operator, who takes no orders from its node."""
        if self._scenario.agents.behaviour_of(name) != "random_walk":
            self._drives[self._rows[name]] = (self.t, drive)

    def truth(self) -> Truth:
        targets = dict(zip(self.targets.names, self.targets.places.tolist(), strict=True))
        return Truth(
            self.t,
            np.column_stack([self.bodies.position, self.bodies.attitude]),
            targets,
            self._arena.progress(self.t, self.bodies) if self._arena else None,
        )

    def places(self) -> dict[str, Vector]:
        return dict(zip(self.names, self.bodies.position.tolist(), strict=True)) | self._true_anchors()

    def advance(self, until: float) -> Samples:
        """Take steps of physics until the time `until`. Each agent's samples come in order of their streams' times."""
        samples: Samples = {name: [] for name in self.names}
        while self.t < until - SLACK:
            self._step(list(samples.values()))
        return {name: self._latencies[name].pass_on(self.t, own) for name, own in samples.items()}

    def _true_anchors(self) -> dict[str, Vector]:
        return dict(zip(self._scenario.anchors, self._anchors.tolist(), strict=True))

    def _step(self, samples: list[list[Sample]]) -> None:
        start, rates, bodies = self.t, self._scenario.rates, self.bodies
        while self._carries and self._carries[-1].at <= start + SLACK:
            fault = self._carries.pop()
            for name in fault.carry or ():
                if name in self._rows:
                    bodies.carry(self._rows[name], np.array(fault.by), fault.turn)
                else:
                    self._anchors[list(self._scenario.anchors).index(name)] += fault.by

        commands = self._commands()
        range_times = list(self._due(rates.range, ending=True))
        antennas_before = bodies.places_of(self._antennas) if range_times else self._antennas
        before = bodies.position.copy()
        true_rate = bodies.move(1 / RATE, commands)
        self._operator.hold_inside(bodies)
        if self._arena:
            self._arena.hold_back(start, bodies, before)

        for t in self._due(rates.gyro):
            for own, reading in zip(samples, self._gyros.read(true_rate).tolist(), strict=True):
                own.append(Gyro(t, reading))
        for t in self._due(rates.cmd_vel):
            for own, (v, w) in zip(samples, commands.reshape(-1, 2, 3).tolist(), strict=True):
                own.append(Command(t, v, w))
        for t in range_times:
            antennas = antennas_before + (t - start) * RATE * (bodies.places_of(self._antennas) - antennas_before)
            for name, own, clean in zip(
                self.names, samples, self._radios.measure(t, antennas, self._anchors), strict=True
            ):
                ranges = self._range_faults.apply(name, clean)
                own += self._crystals.exchanges(name, ranges) if self._crystals else [ranges]
        looks, scans = any(self._due(rates.sighting, ending=True)), any(self._due(rates.scan, ending=True))
        self._steps += 1
        self.targets.move(1 / RATE)
        if self._cameras and looks:
            for own, view in zip(samples, self._cameras.look(self.t, bodies), strict=True):
                own.append(view)
        if self._arena and scans:
            for own, scan in zip(samples, self._arena.scans(self.t, bodies), strict=True):
                own.append(scan)

    def _commands(self) -> Array:
        commands = self._operator.commands(1 / RATE, self.bodies)
        for index, (driven_at, drive) in self._drives.items():
            if self.t - driven_at < DRIVE_TIMEOUT:
                commands[index] = *drive.v, *drive.w
        for fault in self.timetable.active(self.t):
            for name in fault.kill or fault.pause or ():
                if name in self._rows:
                    commands[self._rows[name]] = 0
        return self._arena.limited(commands, 1 / RATE) if self._arena else self.bodies.followed(commands)

    def _due(self, rate: float, ending: bool = False) -> Iterator[float]:
        """A stream's times within this step. A rate holds from its time on, so it belongs to the step that starts
        there; a range tells of its own moment, so it belongs to the step that ends there."""
        edges = [(self._steps + edge) * rate / RATE for edge in (0, 1)]
        first, last = (math.floor(edge + 1e-9) + 1 if ending else math.ceil(edge - 1e-9) for edge in edges)
        return (index / rate for index in range(first, last))
