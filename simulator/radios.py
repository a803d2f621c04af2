"""The ranging radios: noisy distances, and the crystals behind raw timestamps."""

import numpy as np

from covey.files.settings import overlaid
from covey.fusion.kernels.arrays import Array, Indices
from covey.scenarios.nearby import by_row, candidate_pairs
from covey.scenarios.schema import Errors, Scenario
from covey.sensors.clock_filter import LIGHT, NOMINAL_DELAY, TICK, WRAP
from covey.sensors.samples import Exchange, Ranges
from covey.simulator.markov import TwoStateMarkov

BLOCKED_SPELL = 5.0  # s
CRYSTAL_TOLERANCE = 20e-6
CRYSTAL_DRIFT = 2e-9  # per second; a standard deviation
REPLY_DELAYS = (0.5e-3, 3e-3)  # s


class Radios:
    """Every agent ranges to every peer in reach. Agents come first in each table, then anchors."""

    def __init__(self, scenario: Scenario) -> None:
        agents = scenario.agents
        errors = [overlaid(scenario.errors, agents.one(name).errors) for name in agents.names]
        self._names = np.array([*agents.names, *scenario.anchors], dtype=object)
        self._anchors = np.reshape(list(scenario.anchors.values()), (-1, 3))
        self._random = np.random.default_rng([scenario.seed, *b"radios"])
        self._reach = np.inf if scenario.radio.reach is None else scenario.radio.reach
        self._period = 1 / scenario.rates.range
        self._sigma = np.array([overlaid(scenario.noise, agents.one(name).noise).range for name in agents.names])
        self._scale = np.array([1 + error.range_scale for error in errors])
        self._delay = scenario.radio.delay_spread * self._random.standard_normal(len(self._names))
        self._offset = np.array([error.range_offset for error in errors]) + self._delay[: agents.count]
        self._detours = _NlosBias(errors, len(self._names), self._random)

    def measure(self, t: float, antennas: Array) -> list[Ranges]:
        places = np.concatenate([antennas, self._anchors])
        own, peer = candidate_pairs(antennas, places, self._reach)
        distance = np.linalg.norm(antennas[own] - places[peer], axis=1)
        self._detours.follow(own, peer)
        noise = self._sigma[own] * self._random.standard_normal(len(own))
        measured = distance * self._scale[own] + (self._offset[own] + self._delay[peer]) + noise
        measured += self._detours.advance(self._period)
        audible = (distance <= self._reach) & (own != peer)
        names, ranges = self._names[peer[audible]].tolist(), measured[audible].tolist()
        return [Ranges(t, names[part], ranges[part]) for part in by_row(own[audible], len(antennas))]


class _NlosBias:
    """What blocked paths add to the ranges. A link's spell is remembered for as long as the link is followed."""

    def __init__(self, errors: list[Errors], nodes: int, random: np.random.Generator) -> None:
        self._share = np.array([error.blocked for error in errors])
        self._mean = np.array([error.blocked_bias for error in errors])
        self._nodes, self._random, self._spell_random = nodes, random, random.spawn(1)[0]
        self._links, self._length = np.zeros(0, np.int64), np.zeros(0)
        self._blocked = TwoStateMarkov(np.zeros(0), BLOCKED_SPELL, self._spell_random)

    def follow(self, own: Indices, peer: Indices) -> None:
        """These links from now on. A new one starts as any link might be found."""
        links = own * self._nodes + peer
        if np.array_equal(links, self._links):
            return
        blocked = TwoStateMarkov(self._share[own], BLOCKED_SPELL, self._spell_random)
        length = self._mean[own] * self._random.exponential(size=len(links))
        _, now, before = np.intersect1d(links, self._links, assume_unique=True, return_indices=True)
        blocked.on[now], length[now] = self._blocked.on[before], self._length[before]
        self._links, self._blocked, self._length = links, blocked, length

    def advance(self, dt: float) -> Array | float:
        if not self._share.any():
            return 0.0
        self._blocked.advance(dt)
        fresh = self._mean[self._links // self._nodes] * self._random.exponential(size=len(self._links))
        self._length = np.where(self._blocked.on, self._length, fresh)
        return self._length * self._blocked.on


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
