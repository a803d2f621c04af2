"""Fits positions to the epochs, together with what is harmless in a radio: a common scale s and offset o.

range = (1 + s) ‖anchor − position‖ + o + residual
"""

from typing import NamedTuple

import numpy as np

from covey.fusion.diagnosis.epochs import Epochs
from covey.fusion.diagnosis.signals.fixes import MIXTURE, ONE_SIDED, SQUARES, fix_each
from covey.fusion.kernels.arrays import Array, Indices

CALIBRATION_SIGMAS = np.array([0.05, 0.3])  # of s, and of o in m
INDEPENDENT_EPOCHS = 0.2  # the share of the epochs that tell something new of s and o, for their errors last
WIDENINGS = (16.0, 4.0, 1.0)  # of sigma, so that a calibration is found from afar
FITS_SIGMAS = 2.5
CLEAN = 0.85  # the share of ranges that fit, where nothing is wrong
WORTH = 0.3  # of cost in each epoch, which a calibration must save
ANCHOR_ITERATIONS, ANCHOR_STEP = 6, 3.0  # the latter in m, which damps each
COMMON_ERROR = 0.5  # m; more than a radio's calibration is usually off by
MIN_ROAMING = 0.3  # of the ranges' length
NONE = np.zeros(2)

NEAR, ANYWHERE = np.array([MIXTURE]), np.array([MIXTURE, SQUARES, MIXTURE, ONE_SIDED, MIXTURE])
PLAIN, NONE_SHORT = np.array([SQUARES]), np.array([SQUARES, ONE_SIDED, ONE_SIDED])


class Fit(NamedTuple):
    positions: Array
    costs: Array
    """Of each epoch. A range that fits costs about a half."""
    weights: Array
    calibration: Array
    """s and o."""

    def residuals(self, epochs: Epochs) -> Array:
        """Return what is left of each range, also of an anchor that took no part in the fit."""
        distances = np.linalg.norm(self.positions[:, None] - epochs.anchors, axis=2)
        return np.asarray(_corrected(epochs.ranges, self.calibration) - distances)

    def share_that_fits(self, epochs: Epochs, forgiven: int = 0) -> float:
        """Return the share of the ranges that fit, leaving out the `forgiven` worst anchors."""
        sizes = abs(self.residuals(epochs))
        fitting, failing = (np.sum(test(sizes, FITS_SIGMAS * epochs.sigma), 0) for test in (np.less, np.greater))
        counted = np.argsort(failing, kind="stable")[: len(failing) - forgiven]
        return float(fitting[counted].sum() / max((fitting + failing)[counted].sum(), 1))

    def is_credible(self, epochs: Epochs) -> bool:
        """Return whether the calibration is small, or else proven by many anchors or over a wide area.

        From one place and with few anchors, a scale and an offset can make any ranges fit.
        """
        usual = np.nanmedian(epochs.ranges)
        return bool(
            abs(self.calibration @ [usual, 1.0]) < max(COMMON_ERROR, FITS_SIGMAS * epochs.sigma)
            or len(epochs.links) > epochs.dimensions + 2
            or np.linalg.norm(np.ptp(self.positions, axis=0)) > MIN_ROAMING * usual
        )


def load_kernel() -> None:
    """Compile or load the kernel now, so that no later step has to wait for that."""
    none = np.zeros((0, 3))
    fix_each(none, none, none, none, 1.0, True, NEAR)


def fix(
    epochs: Epochs,
    calibration: Array = NONE,
    start: Array | None = None,
    widening: float = 1.0,
    losses: Indices | None = None,
) -> Fit:
    """Fit the positions alone: near `start`, or anywhere if there is none."""
    if losses is None:
        losses = ANYWHERE if start is None else NEAR
    first = epochs.guide if start is None else start
    arrays = _corrected(epochs.ranges, calibration), epochs.anchors, epochs.guide, first
    ranges, anchors, guide, first = map(np.ascontiguousarray, arrays)
    return Fit(*fix_each(ranges, anchors, guide, first, widening * epochs.sigma, epochs.planar, losses), calibration)


def with_anchor_free(epochs: Epochs, column: int) -> tuple[Epochs, Fit]:
    """Fit one anchor's place together with the positions, by plain least squares."""
    fit, axes = fix(epochs, losses=PLAIN), epochs.dimensions
    for _ in range(ANCHOR_ITERATIONS):
        lines = epochs.anchors[column] - fit.positions
        jacobian = np.zeros((*epochs.ranges.shape, axes))
        jacobian[:, column] = lines[:, :axes] / np.maximum(np.linalg.norm(lines, axis=1, keepdims=True), 1e-6)
        information, gradient = _reduced(epochs, fit, jacobian)
        anchors = epochs.anchors.copy()
        anchors[column, :axes] += np.linalg.solve(information + np.eye(axes) / ANCHOR_STEP**2, gradient)
        epochs = epochs._replace(anchors=anchors)
        fit = fix(epochs, losses=PLAIN)
    return epochs, fit


def calibrated(epochs: Epochs, fallback: Array = NONE) -> Fit:
    """Fit the calibration too, but keep it only if all the anchors but one then fit.

    Otherwise an offset would take up what the blocked paths have in common, and the clear ones would read short.
    """
    plain = fix(epochs)
    if plain.share_that_fits(epochs) > 0.98:
        return plain
    fits = [plain, fix(epochs, fallback)] if fallback.any() else [plain]
    wide = fix(epochs, widening=WIDENINGS[0])
    for before, widening in zip(WIDENINGS, (*WIDENINGS[1:], 1.0), strict=True):
        wide = fix(epochs, _calibration(epochs, wide, before), wide.positions, widening)
    best = min(fits, key=lambda fit: fit.costs.sum())
    forgiven = int(len(epochs.links) > epochs.dimensions + 1)
    for trial in (wide, fix(epochs, _calibration(epochs, best, 1.0), best.positions)):
        is_plausible = (abs(trial.calibration) < 4 * CALIBRATION_SIGMAS).all() and trial.is_credible(epochs)
        is_better = trial.costs.mean() < best.costs.mean() - WORTH
        if is_plausible and is_better and trial.share_that_fits(epochs, forgiven) > CLEAN:
            best = trial
    return best


def _corrected(ranges: Array, calibration: Array) -> Array:
    return np.asarray((ranges - calibration[1]) / (1 + calibration[0]))


def _calibration(epochs: Epochs, fit: Fit, widening: float) -> Array:
    """Take a Gauss-Newton step in s and o."""
    distances = np.linalg.norm(fit.positions[:, None] - epochs.anchors, axis=2)
    information, gradient = _reduced(epochs, fit, np.stack([distances, np.ones_like(distances)], axis=2))
    prior = np.diag(widening**2 / CALIBRATION_SIGMAS**2)
    step = np.linalg.solve(information + prior, gradient - prior @ fit.calibration)
    return np.asarray(np.maximum(fit.calibration + step, [-0.5, -np.inf]))


def _reduced(epochs: Epochs, fit: Fit, jacobian: Array) -> tuple[Array, Array]:
    """Return the normal equations of parameters that all epochs share, with the positions eliminated (Schur)."""
    lines, axes = fit.positions[:, None] - epochs.anchors, epochs.dimensions
    units = lines[..., :axes] / np.maximum(np.linalg.norm(lines, axis=2, keepdims=True), 1e-6)
    columns = np.concatenate([units, jacobian, np.nan_to_num(fit.residuals(epochs))[..., None]], axis=2)
    normal = (columns * fit.weights[..., None]).swapaxes(1, 2) @ columns
    taken = np.linalg.solve(normal[:, :axes, :axes] + 1e-3 * np.eye(axes), normal[:, :axes, axes:])
    left = (normal[:, axes:, axes:] - normal[:, axes:, :axes] @ taken).sum(axis=0)
    left *= INDEPENDENT_EPOCHS / epochs.sigma**2
    return left[:-1, :-1], left[:-1, -1]
