"""Explains ranges that do not fit the anchors' stated places: by a unit, a swap, one misplaced anchor or blocked paths.

Each explanation is fitted in turn, as in receiver autonomous integrity monitoring (RAIM). An anchor is named only if
its explanation fits and no other anchor's does, which takes two anchors more than there are dimensions.

A blocked path reads long, and comes and goes. So a lasting long range is held against the anchor only where no path
has been seen blocked, and a short one anywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from covey.fusion.diagnosis.epochs import Epochs
from covey.fusion.diagnosis.fit import (
    CLEAN,
    COMMON_ERROR,
    FITS_SIGMAS,
    NEAR,
    NONE_SHORT,
    PLAIN,
    Fit,
    calibrated,
    fix,
    with_anchor_free,
)
from covey.fusion.diagnosis.symptoms import Cause, Symptom
from covey.fusion.kernels.arrays import Array

RECENT = 14  # epochs for which a misfit lasts before its anchor is named
UNDECIDED_AFTER = 25  # epochs, before it is said with no one anchor to name
UNITS = (1000.0, 100.0, 39.37, 3.281, 0.001, 0.01, 0.0254, 0.3048)
GROSS = 0.8  # the share of ranges that fit, under which a unit or a swap is tried
UNIT_MISFIT = 0.1  # of the anchors' spread; the least by which ranges in another unit miss
MAX_SWAPPED = 8  # anchors, among which pairs are tried
MAX_CANDIDATES = 5
LASTING = 0.85  # the share of the epochs in which a misplaced anchor is off
MOSTLY_CLEAR = 0.7  # the share of the other anchors' ranges that must fit
EXPLAINED = 0.7  # the share of its ranges that fit its new place
GAIN, MARGIN = 1.0, 0.4  # of cost in each epoch, over no explanation and over a rival's
ANTENNA_DELAY = 0.35  # m by which an anchor may always have been off, and be no worse than uncalibrated
SPREADS = 3.5  # of the other anchors' residuals, by which the named one stands out
CHANGE_SIGMAS = 2.0  # of an epoch, by which an anchor that was right must be off
USUAL_SIGMAS = 4.0  # of all the earlier residuals, by which it does
BLOCKED_METRES, BLOCKED_SIGMAS = 0.3, 4.0
MIN_BLOCKED_EPOCHS = 5  # of one anchor
SHIFT_SIGMA = 3.0  # m

Track = Callable[[Epochs, Fit], float]
"""Says how badly a fit's positions agree with the robot's own motion, in metres; NaN if that is not known."""


class Past(NamedTuple):
    """What is known already: the links that were found misplaced or blocked."""

    misplaced: frozenset[int] = frozenset()
    blocked: frozenset[int] = frozenset()
    has_jumped: bool = False
    """Whether the estimate has lately jumped to another place."""


@dataclass(frozen=True, eq=False)
class _Misplacement:
    """What follows if one anchor is not where it is said to be."""

    column: int
    cost: float
    """For each epoch."""
    errors: Array
    """Of its ranges, at the positions that the other anchors give."""
    explained: float
    others: Array
    """Every anchor's median residual."""
    fit: Fit


def wrong_unit(epochs: Epochs, fit: Fit) -> Symptom | None:
    """Find a factor by which all the ranges are too long for the anchors' places."""
    if len(epochs.links) <= epochs.dimensions or fit.share_that_fits(epochs) > GROSS:
        return None
    epochs, spread = epochs.last(RECENT), np.ptp(epochs.anchors, axis=0).max()
    is_far = np.median(_medians(epochs.ranges)) > spread and len(epochs.links) > epochs.dimensions + 1
    if not is_far and np.median(_medians(abs(fix(epochs, losses=PLAIN).residuals(epochs)))) < UNIT_MISFIT * spread:
        return None
    for unit in UNITS:
        noise = epochs.noise / unit if np.isfinite(epochs.noise) else epochs.stated_noise * max(1 / unit, 1)
        scaled = epochs._replace(ranges=epochs.ranges / unit, noise=noise)
        is_near = spread / 10 < np.median(_medians(scaled.ranges)) < 2 * spread  # from afar, much would fit
        if is_near and 20 * scaled.sigma < spread and calibrated(scaled).share_that_fits(scaled) > CLEAN:
            return Symptom(Cause.RANGE_UNIT, (), {"factor": unit})
    return None


def swapped(epochs: Epochs, fit: Fit, disagreement: Track) -> Symptom | None:
    """Find two anchors that fit at each other's places.

    In a symmetric layout a second pair fits too, in the mirror image. The way that the robot turns then decides.
    """
    can_tell = len(epochs.links) > epochs.dimensions + 1 and len(epochs.t) >= UNDECIDED_AFTER
    if not can_tell or fit.share_that_fits(epochs) > GROSS:
        return None
    worst = np.argsort(-np.nan_to_num(abs(fit.residuals(epochs))).sum(axis=0), kind="stable")[:MAX_SWAPPED]
    trials = []
    for one, other in combinations(sorted(worst.tolist()), 2):
        anchors = epochs.anchors.copy()
        anchors[[one, other]] = anchors[[other, one]]
        trial = epochs._replace(anchors=anchors)
        trials.append((fix(trial.last(5), widening=4.0).costs.sum(), (epochs.links[one], epochs.links[other]), trial))
    fitting = []
    for _, links, trial in sorted(trials, key=lambda one: one[0])[:3]:
        refit = calibrated(trial)
        if refit.share_that_fits(trial) > CLEAN and refit.costs.mean() < fit.costs.mean() - 2 * GAIN:
            fitting.append((disagreement(trial, refit), links))
    fitting.sort()
    if len(fitting) == 1 or (fitting and 2 * fitting[0][0] < fitting[1][0]):
        return Symptom(Cause.ANCHORS_SWAPPED, fitting[0][1])
    if fitting:
        return Symptom(Cause.ANCHORS_MAYBE_SWAPPED, (*fitting[0][1], *fitting[1][1]))
    return None


def blocked_columns(epochs: Epochs, fit: Fit) -> dict[int, Array]:
    """Return the excess lengths of each anchor whose ranges are at times far too long, and later right again."""
    residuals, limit = fit.residuals(epochs), _blocked_limit(epochs)
    found: dict[int, Array] = {}
    if len(epochs.t) < RECENT or np.count_nonzero(residuals < -limit) > np.count_nonzero(residuals > limit) / 2:
        return found  # blocked paths make no range short
    fitting = (fit.weights > 0.5).sum(axis=1)
    for column, own in enumerate(residuals.T):
        long = (own > limit) & (fitting >= epochs.dimensions)
        if long.sum() < max(2, 3 * np.count_nonzero(own < -limit)):
            continue
        # A fix can take up a small lasting error, so whether the range is right is left to the other anchors.
        unaided = fix(epochs.without([column]), fit.calibration, fit.positions).residuals(epochs)[:, column]
        clear = (abs(unaided) < limit / 3) & (fitting > epochs.dimensions)
        if np.count_nonzero(long & (np.cumsum(clear[::-1])[::-1] >= 2)) >= 2:
            found[column] = own[long]
    return found


def misplaced(epochs: Epochs, fit: Fit, past: Past) -> list[Symptom]:
    """Find the anchors that are not where they are said to be, or else that some of them cannot be."""
    if len(epochs.t) < RECENT:
        return []
    if len(epochs.links) == epochs.dimensions + 1:
        is_long_enough = np.count_nonzero(np.isfinite(epochs.ranges).all(axis=1)) >= UNDECIDED_AFTER
        return _among_few(epochs, fit) or _too_short(epochs, fit) if is_long_enough else []
    undecided: list[Symptom] = []
    for count in sorted({RECENT, len(epochs.t)}):
        part = epochs.last(count)
        whole = fix(part, fit.calibration, fit.positions[-count:])
        trials = _misplacements(part, whole)
        standing = [one for one in trials if _stands_out(one, epochs, fit, whole, past)]
        can_tell = np.median(np.isfinite(part.ranges).sum(axis=1)) > epochs.dimensions + 1
        named = [one for one in standing if epochs.links[one.column] in past.misplaced]
        if sure := [one for one in standing if one in named or (can_tell and not _rivals(one, trials))]:
            return [_moved(one, part) for one in sure]
        if standing and count >= UNDECIDED_AFTER and standing[0].cost < len(epochs.links):
            columns = {standing[0].column, *_rivals(standing[0], trials)} if can_tell else None
            undecided = [_do_not_fit(epochs, float(np.median(abs(standing[0].errors))), columns)]
    return undecided or (_too_short(epochs, fit) if len(epochs.t) >= UNDECIDED_AFTER else [])


def _blocked_limit(epochs: Epochs) -> float:
    return max(BLOCKED_METRES, BLOCKED_SIGMAS * epochs.sigma)


def _misplacements(epochs: Epochs, whole: Fit) -> list[_Misplacement]:
    """Try each anchor in turn, if any is off. The best come first."""
    sizes = _medians(abs(whole.residuals(epochs)))
    if sizes.max() < 1.2 * epochs.sigma:
        return []
    heard = np.isfinite(epochs.ranges).mean(axis=0) > 0.5
    columns = [column for column in np.argsort(-sizes, kind="stable").tolist() if heard[column]][:MAX_CANDIDATES]
    return sorted((_misplacement(epochs, whole, column) for column in columns), key=lambda one: one.cost)


def _misplacement(epochs: Epochs, whole: Fit, column: int) -> _Misplacement:
    """Fix the positions without one anchor, and then that anchor's place from those positions."""
    rest = epochs.without([column])
    fit = fix(rest, whole.calibration)
    if whole.calibration.any():  # it may have been learnt from the fault
        fit = min(fit, fix(rest), key=lambda one: one.costs.sum())
    residuals = fit.residuals(epochs)
    heard = np.isfinite(residuals[:, column])
    errors, positions, stated = residuals[heard, column], fit.positions[heard], epochs.anchors[column]
    ranges = errors + np.linalg.norm(positions - stated, axis=1)
    shift, axes, left = np.zeros(3), epochs.dimensions, errors
    for widening in (100.0, 10.0, 3.0, 1.5, 1.5):  # Gauss-Newton, with Cauchy weights that narrow
        lines = stated + shift - positions
        distances = np.maximum(np.linalg.norm(lines, axis=1), 1e-6)
        jacobian, left = lines[:, :axes] / distances[:, None], ranges - distances
        weighted = jacobian.T / (1 + (left / (widening * epochs.sigma)) ** 2)
        prior = len(errors) * (epochs.sigma / SHIFT_SIGMA) ** 2
        shift[:axes] += np.linalg.solve(
            weighted @ jacobian + prior * np.eye(axes), weighted @ left - prior * shift[:axes]
        )
    anchors = epochs.anchors.copy()
    anchors[column] += shift
    cost = fix(epochs._replace(anchors=anchors), fit.calibration, fit.positions).costs.mean()
    explained = np.mean(abs(left) < FITS_SIGMAS * epochs.sigma)
    return _Misplacement(column, float(cost), errors, float(explained), _medians(residuals), fit)


def _stands_out(one: _Misplacement, epochs: Epochs, fit: Fit, whole: Fit, past: Past) -> bool:
    """Return whether an anchor is off by enough, and for long enough, to be more than a radio's or a path's error."""
    limit, count, link = FITS_SIGMAS * epochs.sigma, len(whole.costs), epochs.links[one.column]
    if link in past.misplaced:
        return bool(np.median(abs(one.errors[-RECENT:])) > limit / 2)
    residuals = fit.residuals(epochs)
    earlier = abs(residuals[: -RECENT - 1])
    was_right = np.count_nonzero(earlier[:, one.column] < limit / 2) >= RECENT
    if was_right:  # so it need only stand out from what the ranges did then, of which the fixes took up a part
        spare = max(1 - epochs.dimensions / len(epochs.links), 0.1)
        limit = max(CHANGE_SIGMAS * epochs.sigma, USUAL_SIGMAS * 1.48 * np.nanmedian(earlier) / np.sqrt(spare))
    else:
        limit = max(limit, ANTENNA_DELAY)

    others = np.delete(one.fit.residuals(epochs.last(count)), one.column, axis=1)
    if past.blocked or np.count_nonzero(others > _blocked_limit(epochs)) > 2:
        clear = np.count_nonzero(abs(others) < FITS_SIGMAS * epochs.sigma) / max(np.isfinite(others).sum(), 1)
        if clear < (CLEAN if past.has_jumped else MOSTLY_CLEAR):
            return False  # too few paths are clear to fix a position
        # A calibration may have been learnt from the blocked paths, and they may have misled the fixes.
        raw = epochs.ranges[-count:, one.column] - np.linalg.norm(
            one.fit.positions - epochs.anchors[one.column], axis=1
        )
        strays = np.median(np.linalg.norm(one.fit.positions - epochs.guide[-count:], axis=1))
        sizes, limit = -np.maximum(one.errors, raw[np.isfinite(raw)]), max(limit, ANTENNA_DELAY) + strays
    elif was_right or count >= UNDECIDED_AFTER:
        sizes, limit = abs(one.errors), max(limit, SPREADS * np.median(abs(np.delete(one.others, one.column))))
    else:
        sizes = -one.errors
    lasts = np.median(sizes) > limit and np.mean(sizes > limit / 2) >= LASTING
    return bool(lasts and one.explained >= EXPLAINED and one.cost < whole.costs.mean() - GAIN)


def _rivals(one: _Misplacement, trials: list[_Misplacement]) -> list[int]:
    """List the anchors whose misplacement would explain the same ranges as well. A second fault is no rival."""
    close = [other for other in trials if other is not one and other.cost < one.cost + MARGIN]
    return [other.column for other in close if abs(other.others[one.column]) < abs(one.others[one.column]) / 2]


def _among_few(epochs: Epochs, fit: Fit) -> list[Symptom]:
    """With one anchor to spare, find ranges that fit once some anchor is moved, and not as the anchors are."""
    if fit.share_that_fits(epochs) > CLEAN and fit.is_credible(epochs):
        return []
    for part in map(epochs.last, sorted({UNDECIDED_AFTER, len(epochs.t)})):
        size = float(np.median(_medians(abs(fix(part, losses=PLAIN).residuals(part)))))
        if size > FITS_SIGMAS * epochs.sigma:
            for moved, refit in (with_anchor_free(part, column) for column in range(len(part.links))):
                if np.nanmean(refit.residuals(moved) ** 2) * len(part.links) < (1.5 * epochs.sigma) ** 2:
                    return [_do_not_fit(epochs, size)]
    return []


def _too_short(epochs: Epochs, fit: Fit) -> list[Symptom]:
    """Find ranges that no position is near enough for, which no blocked path can explain."""
    limit = max(COMMON_ERROR, FITS_SIGMAS * epochs.sigma)
    for losses in (NEAR, NONE_SHORT):  # the first is a quick look
        shortest = np.fmin.reduce(fix(epochs, fit.calibration, fit.positions, losses=losses).residuals(epochs), axis=1)
        if np.count_nonzero(shortest < -limit) < max(len(epochs.t) / 2, RECENT):
            return []
    return [_do_not_fit(epochs, -np.nanmedian(shortest))]


def _moved(one: _Misplacement, epochs: Epochs) -> Symptom:
    errors = one.errors[-RECENT:]
    return Symptom(Cause.ANCHOR_MOVED, (epochs.links[one.column],), {"error": float(np.median(errors))})


def _do_not_fit(epochs: Epochs, size: float, columns: set[int] | None = None) -> Symptom:
    links = tuple(link for column, link in enumerate(epochs.links) if columns is None or column in columns)
    return Symptom(Cause.ANCHORS_DO_NOT_FIT, links, {"error": float(size)})


def _medians(values: Array) -> Array:
    """Return each column's median, leaving out NaN; zero for a column with nothing else."""
    counts = np.isfinite(values).sum(axis=0)
    return np.asarray(np.nan_to_num(np.sort(values, axis=0)[counts // 2, np.arange(values.shape[1])]))
