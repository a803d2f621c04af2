"""The ranging radios: noisy distances, and the crystals behind raw timestamps."""

import numpy as np

from covey.fusion.compiled import Array
from covey.scenarios.schema import Scenario, overlaid
from covey.scenarios.world.spells import Spells
from covey.sensors.clock_filter import LIGHT, NOMINAL_DELAY, TICK, WRAP
from covey.sensors.samples import Exchange, Ranges

BLOCKED_SPELL = 5.0  # s
CRYSTAL_TOLERANCE = 20e-6
CRYSTAL_DRIFT = 2e-9  # per second; a standard deviation
REPLY_DELAYS = (0.5e-3, 3e-3)  # s


class Radios:
    """Every agent ranges to every peer in reach. Agents come first in each table, then anchors."""

    def __init__(self, scenario: Scenario) -> None:
        agents = scenario.agents
        errors = [overlaid(scenario.errors, agents.one(name).errors) for name in agents.names]
        self._names = [*agents.names, *scenario.anchors]
        self._anchors = np.reshape(list(scenario.anchors.values()), (-1, 3))
        self._random = np.random.default_rng([scenario.seed, *b"radios"])
        self._reach = np.inf if scenario.radio.reach is None else scenario.radio.reach
        self._period = 1 / scenario.rates.range
        self._sigma = np.array([[overlaid(scenario.noise, agents.one(name).noise).range] for name in agents.names])
        self._scale = np.array([[1 + error.range_scale] for error in errors])
        delays = scenario.radio.delay_spread * self._random.standard_normal(len(self._names))
        self._offset = np.array([[error.range_offset] for error in errors]) + delays[: agents.count, None] + delays

        blocked = np.outer([error.blocked for error in errors], np.ones(len(self._names)))
        self._blocked = Spells(blocked, BLOCKED_SPELL, self._random.spawn(1)[0]) if blocked.any() else None
        self._mean_detour = np.array([[error.blocked_bias] for error in errors])
        self._detour = self._mean_detour * self._random.exponential(size=blocked.shape)

    def measure(self, t: float, antennas: Array) -> list[Ranges]:
        distance = np.linalg.norm(antennas[:, None] - np.concatenate([antennas, self._anchors]), axis=2)
        measured = distance * self._scale + self._offset + self._sigma * self._random.standard_normal(distance.shape)
        if self._blocked:
            self._blocked.advance(self._period)
            fresh = self._mean_detour * self._random.exponential(size=distance.shape)
            self._detour = np.where(self._blocked.on, self._detour, fresh)
            measured += self._detour * self._blocked.on
        audible = distance <= self._reach
        np.fill_diagonal(audible, False)
        names = np.array(self._names, dtype=object)
        return [
            Ranges(t, names[row].tolist(), ranges[row].tolist()) for row, ranges in zip(audible, measured, strict=True)
        ]


class Crystals:
    """Each radio's counter, with its own phase, frequency and drift."""

    def __init__(self, scenario: Scenario) -> None:
        self._random = random = np.random.default_rng([scenario.seed, *b"crystals"])
        names = [*scenario.agents.names, *scenario.anchors]
        self._zero = {name: -random.uniform(0, WRAP * TICK) for name in names}
        self._frequency = {name: random.uniform(-CRYSTAL_TOLERANCE, CRYSTAL_TOLERANCE) for name in names}
        self._drift = {name: CRYSTAL_DRIFT * random.standard_normal() for name in names}
        self._sigma = {name: overlaid(scenario.noise, scenario.agents.one(name).noise).range for name in names}
        self._resets = {name: sorted(f.at for f in scenario.faults if f.strikes("clock_reset", name)) for name in names}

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
