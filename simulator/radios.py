"""The ranging radios: noisy distances, and the crystals behind raw timestamps."""

import numpy as np

from covey.files.settings import overlaid
from covey.fusion.kernels.arrays import Array
from covey.scenarios.nearby import by_row, candidate_pairs
from covey.scenarios.schema import Scenario
from covey.sensors.clock_filter import LIGHT, NOMINAL_DELAY, TICK, WRAP
from covey.sensors.samples import Exchange, Ranges
from covey.simulator.range_errors import BlockedPaths, LinkBias, WallsOnThePath

CRYSTAL_TOLERANCE = 20e-6
CRYSTAL_DRIFT = 2e-9  # per second; a standard deviation
REPLY_DELAYS = (0.5e-3, 3e-3)  # s


class Radios:
    """Every agent ranges to every peer in reach. Agents come first in each table, then anchors."""

    def __init__(self, scenario: Scenario) -> None:
        agents = scenario.agents
        errors = [overlaid(scenario.errors, agents.one(name).errors) for name in agents.names]
        self._names = np.array([*agents.names, *scenario.anchors], dtype=object)
        self._random = np.random.default_rng([scenario.seed, *b"radios"])
        self._reach = np.inf if scenario.radio.reach is None else scenario.radio.reach
        self._period = 1 / scenario.rates.range
        self._sigma = np.array([overlaid(scenario.noise, agents.one(name).noise).range for name in agents.names])
        self._scale = np.array([1 + error.range_scale for error in errors])
        self._delay = scenario.radio.delay_spread * self._random.standard_normal(len(self._names))
        self._offset = np.array([error.range_offset for error in errors]) + self._delay[: agents.count]
        nodes, lasting = len(self._names), np.random.default_rng([scenario.seed, *b"links"])
        self._blocked, self._bias = BlockedPaths(errors, nodes, self._random), LinkBias(errors, nodes, lasting)
        self._walls = None
        if scenario.mission and scenario.radio.walls:
            self._walls = WallsOnThePath(scenario.mission, scenario.radio.walls, nodes, lasting)

    def measure(self, t: float, antennas: Array, anchors: Array) -> list[Ranges]:
        """Return each agent's ranges, given where the antennas and the anchors truly are."""
        places = np.concatenate([antennas, anchors])
        own, peer = candidate_pairs(antennas, places, self._reach)
        distance = np.linalg.norm(antennas[own] - places[peer], axis=1)
        self._blocked.follow(own, peer)
        noise = self._sigma[own] * self._random.standard_normal(len(own))
        measured = distance * self._scale[own] + (self._offset[own] + self._delay[peer]) + noise
        measured += self._blocked.advance(self._period) + self._bias.at(t, own, peer)
        if self._walls:
            measured += self._walls.between(places, own, peer)
        audible = (distance <= self._reach) & (own != peer) & np.isfinite(measured)
        names, ranges = self._names[peer[audible]].tolist(), measured[audible].tolist()
        return [Ranges(t, names[part], ranges[part]) for part in by_row(own[audible], len(antennas))]


class Crystals:
    """Each radio's counter, with its own phase, frequency and drift."""

    def __init__(self, scenario: Scenario) -> None:
        self._random = random = np.random.default_rng([scenario.seed, *b"crystals"])
        names = [*scenario.agents.names, *scenario.anchors]
        self._zero = {name: -random.uniform(0, WRAP * TICK) for name in names}
        self._frequency = {name: random.uniform(-CRYSTAL_TOLERANCE, CRYSTAL_TOLERANCE) for name in names}
        self._drift = {name: CRYSTAL_DRIFT * random.standard_normal() for name in names}
        self._sigma = {name: overlaid(scenario.noise, scenario.agents.one(name).noise).range for name in names}
        faults = scenario.occurrences
        self._resets = {name: sorted(f.at for f in faults if f.strikes("clock_reset", name)) for name in names}

    def exchanges(self, name: str, sample: Ranges) -> list[Exchange]:
        """The timestamps behind ranges that have their noise already. The two flights share it unevenly."""
        exchanges = []
        for peer, distance in zip(sample.peers, sample.ranges, strict=True):
            uneven = self._sigma[name] * self._random.standard_normal()
            out, back = ((distance + sign * uneven) / LIGHT + NOMINAL_DELAY for sign in (1, -1))
            reply = self._random.uniform(*REPLY_DELAYS)
            moments = ((name, 0.0), (peer, out), (peer, out + reply), (name, out + reply + back))
            exchanges.append(Exchange(sample.t, peer, *(self._count(who, sample.t, after) for who, after in moments)))
        return exchanges

    def _count(self, name: str, t: float, after: float) -> int:
        """`after` is kept apart from `t`, which is too large to add picoseconds to."""
        zero = max((reset for reset in self._resets[name] if reset <= t + after), default=self._zero[name])
        frequency, drift = self._frequency[name], self._drift[name]
        whole = round(((t - zero) * (1 + frequency) + drift * (t * t - zero * zero) / 2) / TICK)
        return (whole + round(after * (1 + frequency + drift * t) / TICK)) % WRAP
