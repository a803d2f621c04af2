"""Sets a ground robot's own motion against the track that the ranges give, and its gyro against its wheels.

With d the steps' travel in the body frame as complex numbers, ψ the reported heading, g a turn gain and b a gyro bias:

    track(t) ≈ c₀ + c₁ (Σ d e^{i(gψ + bt)} + lever arm e^{i(gψ + bt)})

For each g and b on a grid this is linear in c₀ and c₁, which are fitted to each stretch of the track. The size of c₁
is the speed's gain. The motion is blamed only if no healthy g fits, and another one does.
"""

import math
from typing import NamedTuple

import numpy as np

from covey.fusion.diagnosis.epochs import Epochs
from covey.fusion.diagnosis.fit import Fit
from covey.fusion.diagnosis.signals.trace import BLIND, COMMANDED_TURN, TRAVEL, TURN, T
from covey.fusion.diagnosis.symptoms import Cause, Symptom
from covey.fusion.kernels.arrays import Array

STRETCH, STRETCHES = 12, 2  # epochs in each, and how many are fitted
HEALTHY = np.array([(gain, bias) for gain in np.arange(0.85, 1.16, 0.05) for bias in np.arange(-0.03, 0.031, 0.01)])
FAULTY = np.array([(gain, 0.0) for gain in np.arange(-1.3, 2.51, 0.05)])
FITS_SIGMAS = 2.0
CLEARLY = 2.5  # times the best misfit, which the healthy one must be
MIN_TRAVEL_SIGMAS = 10.0
MIN_WIDTH_SIGMAS = 20.0
SPEED_GAINS = (0.6, 1.6)  # between which the filter's calibration and slip are explanation enough
FASTEST = 100.0  # m/s
FASTEST_TURN = 4.0  # rad/s that a ground robot keeps up for a quarter of the time
MIN_TURNING = 0.1  # rad/s, RMS
CORRELATION = 0.9
GYRO_GAINS = (0.4, 2.5)  # a skid-steered robot may make half of the turn that it is told to


class _Misfits(NamedTuple):
    """Of each hypothesis."""

    rms: Array
    speed_gains: Array
    """Hypotheses × stretches."""
    travel: float
    """The least RMS distance of a stretch's positions from their mean."""


def disagreement(epochs: Epochs, fit: Fit, steps: Array, antenna: complex) -> float:
    """Return how far the fit's positions lie from a healthy robot's path, or NaN if that cannot be told."""
    misfits = _misfits(epochs, fit, steps, antenna, HEALTHY)
    return float(misfits.rms.min()) if misfits else math.nan


def against_the_track(epochs: Epochs, fit: Fit, steps: Array, antenna: complex) -> Symptom | None:
    healthy = _misfits(epochs, fit, steps, antenna, HEALTHY)
    if healthy is None or healthy.travel < MIN_TRAVEL_SIGMAS / 2 * epochs.sigma:
        return None
    best, tolerance = int(healthy.rms.argmin()), FITS_SIGMAS * epochs.sigma
    gains = healthy.speed_gains[best]
    if healthy.rms[best] < tolerance:
        is_steady = gains.max() < 1.2 * gains.min() and healthy.travel > MIN_TRAVEL_SIGMAS * epochs.sigma
        if is_steady and (gains.max() < SPEED_GAINS[0] or gains.min() > SPEED_GAINS[1]):
            return Symptom(Cause.SPEED_GAIN, (), {"gain": float(gains.mean())})
        return None
    faulty = _misfits(epochs, fit, steps, antenna, FAULTY)
    assert faulty
    other = int(faulty.rms.argmin())
    if faulty.rms[other] > min(tolerance, healthy.rms[best] / CLEARLY):
        return None
    gain = float(FAULTY[other, 0])
    if abs(gain) < 0.1 and _turns_with_the_robot(steps):
        return Symptom(Cause.TWIST_FRAME)
    return Symptom(Cause.TURN_SIGN) if gain < -0.3 else Symptom(Cause.TURN_GAIN, (), {"gain": abs(gain)})


def gyro_against_wheels(steps: Array) -> Symptom | None:
    """Find a gyro that follows the commanded turns closely, but with the wrong sign or far from their size."""
    steps = steps[-(len(steps) // 5 * 5) :] if len(steps) >= 50 else steps[:0]
    seconds = steps.reshape(-1, 5, steps.shape[1])
    seconds = seconds[np.isfinite(seconds[:, :, COMMANDED_TURN]).all(axis=1)]
    if len(seconds) < 10:
        return None
    gyro, wheels = seconds[:, :, TURN].sum(axis=1), seconds[:, :, COMMANDED_TURN].sum(axis=1)
    period = 1.25 * np.median(seconds[:, -1, T] - seconds[:, 0, T])
    is_turning = math.sqrt(max(gyro @ gyro, wheels @ wheels) / len(gyro)) > MIN_TURNING * period
    if not is_turning or abs(gyro @ wheels) <= CORRELATION * math.sqrt((gyro @ gyro) * (wheels @ wheels)):
        return None
    gain = float(gyro @ wheels / (wheels @ wheels))
    return None if GYRO_GAINS[0] < gain < GYRO_GAINS[1] else Symptom(Cause.GYRO_AGAINST_WHEELS, (), {"gain": gain})


def turn_unit(steps: Array) -> Symptom | None:
    """Find a ground robot that reports turns far faster than it can make, as when they are in degrees."""
    if len(steps) < 50:
        return None
    rate = float(np.quantile(abs(steps[1:, TURN]) / np.diff(steps[:, T]), 0.75))
    return Symptom(Cause.TURN_UNIT, (), {"rate": rate}) if rate > FASTEST_TURN else None


def length_unit(epochs: Epochs, steps: Array) -> Symptom | None:
    """Find ranges that change far faster than the robot moves, as when they and the anchors are not in metres."""
    rates = abs(epochs.ranges[3:] - epochs.ranges[:-3]) / 3
    if np.isfinite(rates).sum() < 10:
        return None
    rate = float(np.median(np.fmax.reduce(rates, axis=1)[np.isfinite(rates).any(axis=1)]))
    steps = steps[steps[:, T] > epochs.t[0]]
    speed = float(np.linalg.norm(steps[:, TRAVEL], axis=1).sum() / (steps[-1, T] - epochs.t[0]))
    if rate > FASTEST or (speed > 0.05 and rate > max(30 * speed, 5 * epochs.stated_noise)):
        return Symptom(Cause.LENGTH_UNIT, (), {"rate": rate, "range": float(np.nanmedian(epochs.ranges))})
    return None


def _misfits(epochs: Epochs, fit: Fit, steps: Array, antenna: complex, hypotheses: Array) -> _Misfits | None:
    count = min(len(epochs.t) // STRETCH, STRETCHES) * STRETCH
    if not epochs.planar or count < STRETCH * STRETCHES:
        return None
    if (
        np.linalg.svd(epochs.anchors[:, :2] - epochs.anchors[:, :2].mean(axis=0))[1][1]
        < MIN_WIDTH_SIGMAS * epochs.sigma
    ):
        return None  # about a line of anchors the track may be mirrored, and its turns with it
    t, track = epochs.t[-count:], fit.positions[-count:, 0] + 1j * fit.positions[-count:, 1]
    is_fixed = ((fit.weights[-count:] > 0.5).sum(axis=1) > epochs.dimensions).reshape(-1, STRETCH)
    steps = steps[max(np.searchsorted(steps[:, T], t[0]) - 1, 0) :]
    travel = steps[:, TRAVEL] @ np.array([1, 1j])
    if is_fixed.mean(axis=1).min() < 0.7 or steps[:, BLIND].sum() > 0.1 * abs(travel).sum() or not travel.any():
        return None
    headings = hypotheses[:, :1] * (np.cumsum(steps[:, TURN]) - steps[:, TURN] / 2) + hypotheses[:, 1:] * (
        steps[:, T] - t[0]
    )
    turned = np.exp(1j * headings)
    paths = np.cumsum(travel * turned, axis=1) + antenna * turned
    where = np.interp(t, steps[:, T], np.arange(len(steps)))
    before = np.minimum(where.astype(int), len(steps) - 2)
    paths = paths[:, before] + (where - before) * (paths[:, before + 1] - paths[:, before])

    def centred(places: Array) -> Array:
        places = places.reshape(*places.shape[:-1], -1, STRETCH) * is_fixed
        return np.asarray(
            (places - places.sum(axis=-1, keepdims=True) / is_fixed.sum(axis=1, keepdims=True)) * is_fixed
        )

    paths, track = centred(paths), centred(track)
    factors = np.vecdot(paths, track) / np.maximum(np.vecdot(paths, paths).real, 1e-12)
    rms = np.sqrt((abs(track - factors[..., None] * paths) ** 2).sum(axis=(1, 2)) / is_fixed.sum())
    return _Misfits(rms, abs(factors), float(np.sqrt((abs(track) ** 2).mean(axis=1)).min()))


def _turns_with_the_robot(steps: Array) -> bool:
    """Return whether the reported velocity keeps its direction better once the robot's heading is taken out of it."""
    travel = steps[:, TRAVEL] @ np.array([1, 1j])
    return bool(abs((travel * np.exp(-1j * np.cumsum(steps[:, TURN]))).sum()) > abs(travel.sum()))
