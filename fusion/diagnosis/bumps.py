"""Finds an anchor that has just been pushed toward the robot, also where most paths are blocked.

There the ranges alone fix no position, but the estimate does for a while. No blocked path reads short, so a range that
turns short while the estimate keeps to the odometry is the anchor's fault. It must be found before the estimate
gives way.
"""

import numpy as np

from covey.fusion.diagnosis.epochs import Epochs
from covey.fusion.diagnosis.fit import COMMON_ERROR, FITS_SIGMAS, Fit
from covey.fusion.diagnosis.signals.trace import ESTIMATE, TRAVEL, T
from covey.fusion.diagnosis.symptoms import Cause, Symptom
from covey.fusion.kernels.arrays import Array

LATELY, MIN_SHORT = 8, 4  # epochs that are looked at, and those of them in which the range is short
BEFORE, MIN_BEFORE = 24, 12  # epochs before those that are looked at, and the fewest in which it was heard
SHORT_SIGMAS = 6.0
JUMP_SIGMAS = 4.0  # by which one step of the estimate outruns the odometry


def has_jumped(epochs: Epochs, steps: Array, since: float) -> bool:
    """Return whether the estimate has left the odometry at some step, as when the filter finds another place."""
    steps = steps[steps[:, T] > since]
    moved = np.linalg.norm(np.diff(steps[:, ESTIMATE], axis=0), axis=1)
    return bool((moved - np.linalg.norm(steps[1:, TRAVEL], axis=1) > JUMP_SIGMAS * epochs.sigma).any())


def turned_short(epochs: Epochs, fit: Fit, steps: Array) -> Symptom | None:
    """Find the one anchor that lately reads short of the estimate, though it did not before."""
    epochs = epochs.last(BEFORE + LATELY)
    if len(epochs.t) < MIN_BEFORE + LATELY or len(epochs.links) <= epochs.dimensions + 1:
        return None
    raw = epochs.ranges - np.linalg.norm(epochs.guide[:, None] - epochs.anchors, axis=2)
    errors = np.maximum(raw, fit._replace(positions=epochs.guide).residuals(epochs))
    before, lately, limit = errors[:-LATELY], errors[-LATELY:], max(COMMON_ERROR, SHORT_SIGMAS * epochs.sigma)
    is_short = lately < -limit
    column = int(is_short.sum(axis=0).argmax())
    if is_short[:, column].sum() < MIN_SHORT or np.count_nonzero(before[:, column] > -limit) < max(
        MIN_BEFORE, 0.8 * len(before)
    ):
        return None
    error, others = (
        float(np.median(lately[is_short[:, column], column])),
        np.delete(lately[is_short[:, column]], column, axis=1),
    )
    fitting = np.median(np.count_nonzero(abs(others) < FITS_SIGMAS * epochs.sigma, axis=1))
    # An estimate that one short range has begun to drag makes the anchor on its other side read short too.
    is_alone = error + limit < np.median(np.fmin.reduce(others, axis=1)) and not (others < error / 2).any()
    if fitting < epochs.dimensions or not is_alone or has_jumped(epochs, steps, epochs.t[0]):
        return None
    return Symptom(Cause.ANCHOR_MOVED, (epochs.links[column],), {"error": error})
