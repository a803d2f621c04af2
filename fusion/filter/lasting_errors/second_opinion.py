"""Weighs the chance that the pose was fitted to blocked links, and finds where the robot would then be.

A link that is blocked from the start, or by little, shows no jump. The pose and the calibration can settle on it, and
the clear links then seem to be the faulty ones. So a histogram filter follows the position's error d on a log-polar
grid. It calls no link clear or blocked, but scores each cell by the levels m that the links would have there:

    s(d) ← s(d) + k (Σ log f(m(d)) − Σ log f(m(0)) − s(d))        p(d) ∝ prior(d) exp(n s(d))

Levels last, so the running mean s counts as only n independent looks. Each cell is scored twice: with what has been
learnt of the ranges, and without. Σ p d dᵀ widens the covariance, and the filter goes to a cell that wins decisively.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from covey.fusion.filter.lasting_errors.links import RECENT, SETTLED, clear_blame, density, mean_blocked, stated_sigma
from covey.fusion.filter.lasting_errors.range_noise import RangeNoise
from covey.fusion.filter.state import POSITION, Objection
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel, shared
from covey.fusion.kernels.rotations import dot

RADII = 1.2 ** np.arange(4, 21)  # in units of the stated noise
DIRECTIONS = {2: 32, 3: 200}  # so that cells are about as wide as they are deep
CELL_SIGMA = 0.06  # of a cell's radius
MAX_LINKS_SCORED = 12  # anchors first
PERIOD = 1.0  # s between opinions
MEMORY = 5.0  # s over which scores are averaged
LOOKS = 2.0  # n
MAX_EVIDENCE = 15.0  # the log-odds that one set of levels can give
PRIOR_ODDS = 0.03  # of a cell in the plane against the pose, which was fitted to these same levels
DECISIVE = 0.003  # the probability of the present pose, under which it is given up
ELSEWHERE_CHI2 = 9.0  # a cell that the clear links cannot tell from the pose by as much is in its covariance already
CALIBRATING = 2.5  # s after a search, in which the calibration has yet to say what it makes of the levels
DISTRUST = 30.0  # s for which a calibration that had learnt a blocked path excuses no level


@cache
def _grid(dimensions: int) -> Array:
    """Return the cells' centres, the present pose first. Directions in 3-D lie on a Fibonacci spiral."""
    index = np.arange(count := DIRECTIONS[dimensions])
    z = 1 - (2 * index + 1) / count if dimensions == 3 else np.zeros(count)
    angle = index * math.pi * (3 - math.sqrt(5) if dimensions == 3 else 2 / count)
    units = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    return np.vstack([np.zeros(3), *(radius * units for radius in RADII)])


class SecondOpinion:
    """Scores the cells once in a PERIOD, and holds what follows for the covariance."""

    def __init__(self, dimensions: int) -> None:
        self._dimensions, self._asked_at, self._misled_at = dimensions, -math.inf, -math.inf
        self.covariance: Array | None = None
        """What the other places add to the error state's covariance, if they add anything."""
        self.restart()

    def restart(self) -> None:
        """Forget the scores, for the pose has been moved."""
        self._tracked_since, self._looks = math.inf, 0
        self._scores = np.zeros((2, len(_grid(self._dimensions))))

    def trusts_calibration(self, now: float) -> bool:
        """Return False for a while after the calibration has been found to have learnt a blocked path."""
        return now - self._misled_at > DISTRUST

    def ask(self, links: Records, noise: RangeNoise, now: float) -> Objection | None:
        """Revise the scores if that is due. Return a decisively better place, and move the links' levels there."""
        if now - self._asked_at < PERIOD - 1e-6:
            return None
        self._asked_at, self._tracked_since = now, min(self._tracked_since, now)
        heard = links[(now - links["used"] < RECENT) & (links["count"] >= SETTLED)][:MAX_LINKS_SCORED]
        # Among too few anchors it may be the neighbours that err, and among too few links the calibration.
        if np.count_nonzero(heard["fixed"]) <= self._dimensions or len(heard) < self._dimensions + 2:
            self.covariance = None if self.covariance is None else self.covariance * (1 - PERIOD / MEMORY)
            return None
        self._looks += 1
        shifts, step = stated_sigma(links) * _grid(self._dimensions), max(PERIOD / MEMORY, 1 / self._looks)
        self._scores += step * (_evidence(heard, shifts, noise.bias, noise.least_bias) - self._scores)
        if self._scores.max() < 1 - MAX_EVIDENCE:
            self.covariance = None
            return None

        odds = PRIOR_ODDS * len(_grid(2)) / len(shifts) * np.exp(LOOKS * self._scores)
        odds *= _is_elsewhere(heard, shifts, noise.bias)
        here, weights = 1 / (1 + odds.sum()), odds.sum(axis=0) / (1 + odds.sum())
        stays = here > DECISIVE or now - self._tracked_since < CALIBRATING
        shift = shifts[0 if stays else weights.argmax()]
        self.covariance = np.zeros((9, 9))
        self.covariance[POSITION, POSITION] = ((shifts - shift).T * weights) @ (shifts - shift)
        if stays:
            return None

        raw = bool(odds[1].sum() > odds[0].sum())
        for number in np.flatnonzero(links["count"]).tolist():
            links["level"][number] = _level_at(links[number], shift, raw)
        clear_blame(links)
        if raw:
            self._misled_at = now
            noise.forget_bias()
        self.restart()
        of_ranges = stated_sigma(links) * math.hypot(noise.white, noise.bias)
        return Objection(shift, math.hypot(of_ranges, CELL_SIGMA * math.hypot(*shift)), raw)


@kernel
def _evidence(heard: Records, shifts: Array, bias: float, least_bias: float) -> Array:
    """Return each cell's log-likelihood over the pose's: in one row with what has been learnt, and in one without.

    `bias` is the learnt one in units of the stated noise, and `least_bias` its floor.
    """
    found, blocked, suspect = np.zeros((2, len(shifts))), mean_blocked(heard), False
    for link in heard:
        suspect = suspect or link.level**2 > 9 * _variance(link, True, least_bias)
    if not suspect:  # as is usual
        return found - MAX_EVIDENCE
    for raw in range(2):
        for cell, shift in enumerate(shifts):
            blur, likelihood = CELL_SIGMA**2 * dot(shift, shift), 1.0
            for link in heard:
                variance = _variance(link, raw > 0, least_bias if raw else bias) + blur
                likelihood *= density(link, _level_at(link, shift, raw > 0), variance, blocked, True)
            found[raw, cell] = math.log(max(likelihood, 1e-300))
    found -= max(found[0, 0], found.max() - MAX_EVIDENCE)  # the best cells must keep their order
    return np.asarray(np.maximum(found, -MAX_EVIDENCE))


def _is_elsewhere(heard: Records, shifts: Array, bias: float) -> Array:
    """Return for each cell whether the links that count as clear can tell it from the pose."""
    weights = (1 - heard["blocked"] - heard["displaced"]) / _variance(heard, False, bias)
    return np.asarray((shifts @ heard["direction"].T) ** 2 @ weights > ELSEWHERE_CHI2)


@shared
def _variance(link: Any, raw: bool, bias: float) -> Any:
    return 2 * link["level_variance"] + (link["of_peer"] if raw else link["of_others"]) + (bias * link["sigma"]) ** 2


@shared
def _level_at(link: Any, shift: Array, raw: bool) -> float:
    """Return a link's level if the robot were `shift` away; with `raw`, before the calibration."""
    squared = link["reach"] ** 2 + 2 * link["reach"] * dot(link["direction"], shift) + dot(shift, shift)
    return float(link["level"] + raw * link["correction"] + link["reach"] - math.sqrt(max(squared, 0.0)))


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
