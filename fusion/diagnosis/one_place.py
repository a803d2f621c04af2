"""Examines the ranges that a robot has measured within a few seconds, from what is taken to be one place."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from covey.fusion.diagnosis import anchors
from covey.fusion.diagnosis.epochs import MAX_ANCHORS, Epochs
from covey.fusion.diagnosis.fit import COMMON_ERROR, FITS_SIGMAS, NONE_SHORT, PLAIN, calibrated, fix
from covey.fusion.diagnosis.signals.range_screen import MIN_RUN
from covey.fusion.diagnosis.symptoms import Cause, Symptom
from covey.fusion.kernels.arrays import Array

LIVELY = 8  # different readings of one anchor, beside which another's one reading is frozen
FARTHEST = 1000.0  # m that a ranging radio reaches


def examine_one_place(
    readings: Mapping[int, Sequence[float]], places: Array, noise: float, height: float | None
) -> tuple[list[Symptom], int]:
    """Return what is wrong, and how many more anchors were heard than there are dimensions.

    `readings` are by link, and `height` is that of a ground robot's antenna.
    """
    is_fine = any(len(set(own)) >= LIVELY for own in readings.values())
    found, medians = [], {}
    for link, own in sorted(readings.items()):
        real = [distance for distance in own if distance > 0]
        if len(real) < len(own) and not (real and min(real) < 3 * noise):
            found.append(Symptom(Cause.ZERO_RANGES, (link,)))
        if is_fine and len(real) >= MIN_RUN and len(set(real)) == 1:
            found.append(Symptom(Cause.FROZEN_RANGES, (link,)))
        elif real:
            medians[link] = float(np.median(real))
    links = sorted(sorted(medians, key=medians.__getitem__)[:MAX_ANCHORS])
    if (spare := len(links) - (3 if height is None else 2)) < 1:
        return found, spare

    # The checks want a fault to last, so the one epoch is repeated. There is no estimate, so the guide is a mere start.
    count, start = anchors.UNDECIDED_AFTER, places[links].mean(axis=0) + np.array([0.7, 0.3, -1.0])
    start[2] = start[2] if height is None else height
    ranges, guide = np.tile([medians[link] for link in links], (count, 1)), np.tile(start, (count, 1))
    epochs = Epochs(
        np.arange(count, dtype=float), links, places[links], ranges, guide, height is not None, noise, math.nan
    )
    with np.errstate(all="ignore"):
        return found + _against_the_places(epochs), spare


def _against_the_places(epochs: Epochs) -> list[Symptom]:
    fit = calibrated(epochs)
    if unit := anchors.wrong_unit(epochs, fit):
        return [unit]
    if (usual := float(np.median(epochs.ranges))) > FARTHEST:
        return [Symptom(Cause.FAR_RANGES, (), {"range": usual})]
    limit = max(COMMON_ERROR, FITS_SIGMAS * epochs.sigma)
    misfit = abs(fix(epochs, losses=PLAIN).residuals(epochs)[-1]).max()
    if misfit < max(anchors.ANTENNA_DELAY, FITS_SIGMAS * epochs.sigma):
        return []
    if swap := anchors.swapped(epochs, fit, lambda *_: math.nan):
        return [swap]
    if moved := [one for one in anchors.misplaced(epochs, fit, anchors.Past()) if one.cause is Cause.ANCHOR_MOVED]:
        return moved
    # The sign says whether a blocked path could be the cause.
    shortest = fix(epochs, losses=NONE_SHORT).residuals(epochs)[-1].min()
    error = shortest if shortest < -limit else misfit
    return [Symptom(Cause.ANCHORS_DO_NOT_FIT, tuple(epochs.links), {"error": float(error)})]
