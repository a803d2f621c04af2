"""The errors of a range that last: blocked paths, walls, and each link's slowly changing bias.

Each takes the links as two arrays of nodes' numbers, and returns the metres that it adds to each link's range.
"""

import math
from pathlib import Path

import numpy as np

from covey.fusion.kernels.arrays import Array, Indices
from covey.scenarios.maps import walls
from covey.scenarios.maps.reading import read_map
from covey.scenarios.schema import Errors, Mission
from covey.simulator.markov import TwoStateMarkov

BLOCKED_SPELL = 5.0  # s
WAVES = 8  # that make up one link's bias
MOUNTED = 0.05  # m from a wall, within which an antenna is on it and not behind it
MAX_WALLS = 3  # that a signal gets through


class BlockedPaths:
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


class LinkBias:
    """Multipath and the antennas' patterns: a bias that both ends of a link share, and that changes slowly.

    It is σ √(2/N) Σ cos(ωₙ t + φₙ), with ωₙ drawn from a normal of width 1/τ. Its correlation over a time Δt is then
    exp(−Δt² / 2τ²), and it needs no memory of the links that are out of reach.
    """

    def __init__(self, errors: list[Errors], nodes: int, random: np.random.Generator) -> None:
        self._sigma = np.array([error.link_bias for error in errors])
        self._time = np.array([error.link_bias_time for error in errors])
        # A link's waves are the sums of its two ends', turned by a phase that only the pair has.
        self._rates, self._phases = random.normal(0, 0.5**0.5, (nodes, WAVES)), random.uniform(0, 1e3, (nodes, WAVES))

    def at(self, t: float, own: Indices, peer: Indices) -> Array | float:
        if not self._sigma.any():
            return 0.0
        rates = (self._rates[own] + self._rates[peer]) / self._time[own, None]
        waves = np.cos(rates * t + self._phases[own] * self._phases[peer])
        return np.asarray(self._sigma[own] * math.sqrt(2 / WAVES) * waves.sum(axis=1))


class WallsOnThePath:
    """Each of a map's walls that a signal crosses delays it, by 0.5 to 1.5 times the stated length. Many stop it."""

    def __init__(self, mission: Mission, length: float, nodes: int, random: np.random.Generator) -> None:
        self._walls = walls.index(read_map(Path(mission.map), mission.cell).walls)
        self._length, self._draws = length, random.random(nodes)

    def between(self, places: Array, own: Indices, peer: Indices) -> Array:
        """The length is infinite where no signal gets through."""
        crossed = np.array([self._crossed(start, end) for start, end in zip(places[own], places[peer], strict=True)])
        added = self._length * crossed * (0.5 + (self._draws[own] + self._draws[peer]) % 1)
        return np.where(crossed > MAX_WALLS, np.inf, added)

    def _crossed(self, start: Array, end: Array) -> int:
        """Count the walls between two places. A wall has two faces."""
        (x, y), (dx, dy), faces, along = start[:2].tolist(), (end - start)[:2].tolist(), 0, MOUNTED
        length = math.hypot(dx, dy)
        while (left := length - MOUNTED - along) > 0 and faces <= 2 * MAX_WALLS:
            cos, sin = dx / length, dy / length
            free = walls.cast(self._walls, x + along * cos, y + along * sin, cos, sin, left)
            faces, along = faces + (free < left), along + free + 1e-6
        return (faces + 1) // 2
