"""Finds a pose that was fitted to blocked links, and the place where the robot really is.

A link that is blocked from the start shows no jump, so the pose and the calibration can settle on it. Later the clear
links seem to be the faulty ones. So, as in RANSAC, each least set of links proposes a position, and every proposal is
scored on all the links' levels. The proposals are made twice: with what has been learnt of the ranges, and without.
"""

import math

import numpy as np

from covey.fusion.filter.lasting_errors.links import RECENT, SETTLED, clear_blame, density, mean_blocked, stated_sigma
from covey.fusion.filter.lasting_errors.range_noise import RangeNoise
from covey.fusion.filter.state import Objection
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import inner, solve_lower, square_root

MAX_PROPOSERS = 7  # links, anchors first
MAX_SHIFT = 0.3  # of the distance to the nearest proposer; a larger error is for a new search
ITERATIONS = 3
PERIOD = 1.0  # s between opinions
CALIBRATING = 2.5  # s after a search, in which the calibration has yet to say what it makes of the levels
YOUNG = 30.0  # s after a search, for which the pose has proved little
DECISIVE_IF_YOUNG, DECISIVE = 4.0, 14.0  # log-odds


class SecondOpinion:
    """Tries the proposals once in a PERIOD."""

    def __init__(self, dimensions: int) -> None:
        self._dimensions, self._asked_at = dimensions, -math.inf
        self.tracked_since = math.inf
        self._misled_at = -math.inf

    def trusts_calibration(self, now: float) -> bool:
        """Return False for a while after the calibration has been found to have learnt a blocked path."""
        return now - self._misled_at > YOUNG

    def ask(self, links: Records, noise: RangeNoise, now: float) -> Objection | None:
        """Return a decisively better place, if there is one, and move the links' levels there."""
        if now - self._asked_at < PERIOD - 1e-6:
            return None
        self._asked_at, self.tracked_since = now, min(self.tracked_since, now)
        anchors = np.count_nonzero(links["fixed"] & (now - links["used"] < RECENT))
        if now - self.tracked_since < CALIBRATING or anchors <= self._dimensions:  # neighbours may be the ones that err
            return None
        gain, shift, raw = _best_proposal(links, now, self._dimensions, noise.bias, noise.least_bias)
        if gain < (DECISIVE_IF_YOUNG if now - self.tracked_since < YOUNG else DECISIVE):
            return None
        for number in np.flatnonzero(np.isfinite(links["used"])).tolist():
            links["level"][number] = _level_after(links, number, shift, raw)
        clear_blame(links)
        noise.doubt()
        if raw:
            self._misled_at = now
            noise.forget_bias()
        return Objection(shift, stated_sigma(links) * math.hypot(noise.white, noise.bias), raw)


@kernel
def _best_proposal(
    links: Records, now: float, dimensions: int, bias: float, least_bias: float
) -> tuple[float, Array, bool]:
    """Return by how much the best proposal beats the present pose in log-likelihood, its shift, and whether it does
    without what has been learnt. `bias` is the learnt one in units of the stated noise, and `least_bias` its floor."""
    heard = links[np.flatnonzero((now - links["used"] < RECENT) & (links["count"] >= SETTLED))]
    best, best_shift, unlearnt, blocked = 0.0, np.zeros(3), False, mean_blocked(heard)
    if len(heard) < dimensions + 2:
        return best, best_shift, unlearnt
    present, _ = _score(heard, best_shift, False, bias, blocked)
    suspect = False
    for link in heard:
        suspect = suspect or link.level**2 > 9 * (link.level_variance + link.of_peer + (least_bias * link.sigma) ** 2)
    for members in range(1 << min(len(heard), MAX_PROPOSERS) if suspect else 0):
        chosen = [number for number in range(MAX_PROPOSERS) if members >> number & 1]
        for raw in range(2 if len(chosen) == dimensions else 0):
            shift, reach = _solve(heard, chosen, raw > 0)
            score, fits = _score(heard, shift, raw > 0, least_bias if raw else bias, blocked)
            if score - present > best and fits >= dimensions + 2 and inner(shift, shift) < (MAX_SHIFT * reach) ** 2:
                best, best_shift, unlearnt = score - present, shift, raw > 0
    return best, best_shift, unlearnt


@kernel
def _level_after(links: Records, number: int, shift: Array, raw: bool) -> float:
    """Return a link's level if the robot were `shift` away; with `raw`, before the calibration."""
    link = links[number]
    squared = link.reach**2 + 2 * link.reach * inner(link.direction, shift) + inner(shift, shift)
    return float(link.level + raw * link.correction + link.reach - math.sqrt(max(squared, 0.0)))


@kernel
def _solve(heard: Records, chosen: list[int], raw: bool) -> tuple[Array, float]:
    shift, reach = np.zeros(3), math.inf
    for _ in range(ITERATIONS):
        normal, pull = np.zeros((3, 3)), np.zeros((1, 3))
        for number in chosen:
            link, level = heard[number], _level_after(heard, number, shift, raw)
            reach = min(reach, link.reach)
            for i in range(3):
                pull[0, i] += link.direction[i] * level
                for j in range(3):
                    normal[i, j] += link.direction[i] * link.direction[j]
        factor = solve_lower(square_root(normal), np.eye(3))
        for k in range(3):
            for i in range(3):
                shift[i] += factor[k, i] * inner(factor[k], pull[0])
    return shift, reach


@kernel
def _score(heard: Records, shift: Array, raw: bool, bias: float, blocked: float) -> tuple[float, int]:
    total, fits = 0.0, 0
    for number, link in enumerate(heard):
        variance = 2 * link.level_variance + (link.of_peer if raw else link.of_others) + (bias * link.sigma) ** 2
        level = _level_after(heard, number, shift, raw)
        total, fits = total + math.log(density(link, level, variance, blocked, True)), fits + (level**2 < 4 * variance)
    return total, fits


@kernel
def can_outvote(links: Records, ranges: Records, now: float, dimensions: int) -> bool:
    """Return whether enough links are heard to tell a faulty one from a pose that has drifted."""
    heard, fixed = np.zeros(len(links), np.bool_), np.zeros(len(links), np.bool_)
    for measurement in ranges:
        heard[measurement.link], fixed[measurement.link] = True, measurement.fixed
    peers = anchors = 0
    for number, link in enumerate(links):
        if heard[number] or now - link.used < RECENT:
            peers, anchors = peers + 1, anchors + (fixed[number] or link.fixed)
    return anchors > dimensions or peers > dimensions + 2
