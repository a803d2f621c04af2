"""Runs the checks on a node's last minute, in an order in which one fault is not also taken for others."""

import numpy as np

from covey.fusion.diagnosis import anchors, bumps, motion
from covey.fusion.diagnosis.epochs import Epochs
from covey.fusion.diagnosis.fit import CLEAN, NONE, Fit, calibrated
from covey.fusion.diagnosis.symptoms import Cause, Symptom
from covey.fusion.kernels.arrays import Array

MIN_EPOCHS = 8
NOISE_TOO_LOW, NOISE_TOO_HIGH = 2.0, 4.0  # times by which the stated noise is off
MIN_NOISE = 0.05  # m; less may be the robot's own shaking
MIN_NOISE_EPOCHS = 24
NO_PAST = anchors.Past()


def examine(
    epochs: Epochs | None,
    steps: Array,
    antenna: complex = 0,
    calibration: Array = NONE,
    past: anchors.Past = NO_PAST,
) -> list[Symptom]:
    """List what is wrong. `calibration` is the filter's, if it has one."""
    of_gyro = (epochs and epochs.planar and motion.turn_unit(steps)) or motion.gyro_against_wheels(steps)
    found = [of_gyro] if of_gyro else []
    if epochs is None or len(epochs.t) < MIN_EPOCHS or not np.isfinite(epochs.guide).all():
        return found
    trusted = epochs.without([column for column, link in enumerate(epochs.links) if link in past.misplaced])
    fit = calibrated(trusted, calibration)
    if unit := anchors.wrong_unit(epochs, fit) or motion.length_unit(epochs, steps):
        return [*found, unit]
    found += _noise(epochs, fit)
    if len(epochs.links) <= epochs.dimensions:
        return found
    if swap := anchors.swapped(epochs, fit, lambda trial, refit: motion.disagreement(trial, refit, steps, antenna)):
        return [*found, swap]

    blocked = anchors.blocked_columns(trusted, fit)
    past = past._replace(blocked=past.blocked | {epochs.links[column] for column in blocked})
    misplaced = anchors.misplaced(
        epochs, fit, past._replace(has_jumped=bumps.has_jumped(epochs, steps, epochs.t[MIN_EPOCHS - 1]))
    )
    if past.blocked and not misplaced and (bump := bumps.turned_short(epochs, fit, steps)):
        misplaced = [bump]
    if any(not past.misplaced.issuperset(one.links) for one in misplaced):  # the fit is spoilt, and tells no more
        return found + misplaced
    found += misplaced + _blocked(epochs, blocked)
    if of_gyro and of_gyro.cause is Cause.TURN_UNIT:
        return found
    if fit.share_that_fits(trusted) > CLEAN and (of_track := motion.against_the_track(epochs, fit, steps, antenna)):
        found.append(of_track)
    return found


def _noise(epochs: Epochs, fit: Fit) -> list[Symptom]:
    values = {"stated": epochs.stated_noise, "measured": epochs.noise}
    if epochs.noise > max(NOISE_TOO_LOW * epochs.stated_noise, MIN_NOISE):
        return [Symptom(Cause.NOISE_TOO_LOW, (), values)]
    spare = len(epochs.links) - epochs.dimensions
    if spare > 0 and len(epochs.t) >= MIN_NOISE_EPOCHS and NOISE_TOO_HIGH * epochs.noise < epochs.stated_noise:
        # Lasting errors count too. The fixes have taken up a part of them.
        lasting = np.nanmean(fit._replace(calibration=NONE).residuals(epochs) ** 2) * len(epochs.links) / spare
        measured = max(float(np.sqrt(epochs.noise**2 + lasting)), MIN_NOISE)
        if NOISE_TOO_HIGH * measured < epochs.stated_noise:
            return [Symptom(Cause.NOISE_TOO_HIGH, (), values | {"measured": measured})]
    return []


def _blocked(epochs: Epochs, blocked: dict[int, Array]) -> list[Symptom]:
    return [
        Symptom(Cause.NLOS, (epochs.links[column],), {"excess": float(np.median(excess))})
        for column, excess in blocked.items()
        if len(excess) >= anchors.MIN_BLOCKED_EPOCHS
    ]
