"""Follows each link's lasting error, and takes the weight from a link that is blocked or whose anchor has moved.

A range's residual is a *level* m, which drifts and now and then jumps, plus white noise. A Kalman filter with change
points follows the level. With A the variance that a clear link's level may have, the level then says what the link is:

    clear  (1 − π₊ − π₋) N(m; 0, A)        NLOS  π₊ f(m)        displaced  π₋ f(−m)        f(m) = μ / (μ + m)²,  m > 0

An NLOS path only ever reads long, and π₊ is learnt. A link that reads short is set aside only while enough others
confirm the pose. If all the levels together are likelier under a wrong pose, A grows until no link is blamed.
"""

import math
from typing import Any

import numpy as np

from covey.fusion.filter.lasting_errors.common_causes import explaining_shift, fits_a_calibration
from covey.fusion.filter.state import ENSEMBLE_SIZE, MAX_LINKS
from covey.fusion.kernels.arrays import Array, Records, Singles
from covey.fusion.kernels.compiled import kernel, shared
from covey.fusion.kernels.matrices import quadratic
from covey.fusion.kernels.rotations import dot, put

BIAS_TIME = 5.0  # s for which a link's bias lasts: multipath changes over a few metres of travel
RECENT = 3.0  # s for which a level speaks for its link
JUMP_PROBABILITY = 0.02  # for each range
MIN_DRIFT = 0.1  # of the white variance each second, so that a level never stops following
EXCESS, EXCESS_SIGMAS = 1.0, 5.0  # μ, the median length that NLOS adds: so many m, or standard deviations if more
BLOCKED_AT_FIRST, MIN_BLOCKED, MAX_BLOCKED = 0.2, 0.02, 0.6  # π₊, and its bounds
SLOW_TIME = 10.0  # s over which a small bias is looked for
CHANCE = 6.0  # times a mean's variance, which white noise seldom reaches
UNSEEN = 4.0  # a bias's variance over its residual's, for the pose takes up about half of it
OUTLIER, DISPLACED, UNCONFIRMED = 0.02, 0.003, 1e-7  # π₋: of a new level; with the pose confirmed; and without
MOVED = 0.1  # the running mean of being displaced, from which an anchor is taken to have moved
SETTLED = 3  # ranges, after which a level is no outlier
HISTORY = 30.0  # s over which π₊ and π₋ are learnt
FIRST_WEIGHT = 5.0  # s of evidence that BLOCKED_AT_FIRST is worth
CALIBRATION_CHI2 = 9.0  # up to which a level is left for the calibration to learn, if all the anchors agree on one
AVERAGING = 2.0  # T over the correlation time, which understates it, for a heading's error grows as the time squared
WRONG_POSE = 1e-3  # the prior probability of each size of error
WRONG_SIZES = 12  # each twice the last

LINK = np.dtype(
    [
        ("used", "f8"),
        ("level", "f8"),
        ("level_variance", "f8"),
        ("count", "i8"),  # ranges since the level last jumped
        ("sigma", "f8"),  # as stated
        ("direction", "f8", 3),
        ("reach", "f8"),
        ("fixed", "?"),  # whether it leads to an anchor
        ("correction", "f8"),  # what the calibration has taken off the level
        ("of_peer", "f8"),  # the variance that the peer's error gives the level
        ("of_others", "f8"),  # that, and the calibration's
        ("slow_level", "f8"),  # the mean residual while it is clear, which shows a bias too small for the level
        ("slow_variance", "f8"),  # what white noise alone gives that mean
        ("own_variance", "f8"),  # of a bias beyond that of the other links
        ("clear_variance", "f8"),  # A: that, the pose's, the bias's and the level's own
        ("nlos_hint", "f8"),  # of the last range that this node measured
        ("blocked", "f8"),  # the probability of NLOS
        ("displaced", "f8"),
        ("often_blocked", "f8"),  # this and the next are running means of those two
        ("often_displaced", "f8"),
        ("followed", "f8"),  # s that are in those means
        ("members", "f8", ENSEMBLE_SIZE),  # the ensemble's draws of its bias, with unit variance
        ("residual", "f8", 2),  # the last one after the fit: as the peer measured it, and as this node did
        ("leverage", "f8", 2),
    ],
    align=True,
)


def new_links() -> Records:
    links = np.zeros(MAX_LINKS, LINK)
    links["used"], links["leverage"] = -np.inf, 1.0
    links["often_blocked"] = BLOCKED_AT_FIRST
    links["followed"] = FIRST_WEIGHT
    return links


def clear_blame(links: Records) -> None:
    """Forget what was held against the links, for it was the pose that was wrong."""
    links["often_displaced"] = links["slow_level"] = links["own_variance"] = 0


def stated_sigma(links: Records) -> float:
    """Return the stated noise of the newest range."""
    return float(links["sigma"][links["used"].argmax()])


@kernel
def screen(
    links: Records,
    rows: Records,
    ranges: Records,
    prior: Array,
    now: float,
    pose_time: float,
    is_linear: bool,
    lasting_share: float,
    dimensions: int,
    normals: Singles,
    trust: float,
) -> None:
    """Follow the levels, and give each row its link's lasting error: as weight lost, and as draws for the ensemble.

    `lasting_share` is the share of a row's `noise` that is bias, and `pose_time` the pose error's correlation time.
    `trust` is 1 if the calibration's uncertainty may excuse a level, and 0 if not.
    """
    on_link, intervals, states = np.zeros(MAX_LINKS), np.empty(MAX_LINKS), np.empty((len(rows), 3))
    for index, row in enumerate(rows):
        number = ranges[row.source].link
        link, elapsed = links[number], now - links[number].used
        if not on_link[number]:
            intervals[number] = elapsed
            kept = math.exp(-elapsed / BIAS_TIME)
            for member in range(ENSEMBLE_SIZE):
                fresh = math.sqrt(1 - kept**2) * normals[index * ENSEMBLE_SIZE + member]
                link.members[member] = kept * link.members[member] + fresh
        on_link[number] += 1
        link.used, link.sigma, link.fixed = now, ranges[row.source].sigma, ranges[row.source].fixed
        if ranges[row.source].own:
            link.nlos_hint = ranges[row.source].nlos_hint
        of_pose = quadratic(row.jacobian, prior)
        # Where the range's circle bends across the pose's spread, the mean lies inside it, and seems to read long.
        bend = (prior[0, 0] + prior[1, 1] + prior[2, 2] - quadratic(row.jacobian[:3], prior[:3, :3])) / (2 * row.reach)
        _follow(link, row, of_pose + 3 * bend**2, elapsed, pose_time, lasting_share, trust)
        link.count *= is_linear
        states[index, 0], states[index, 1], states[index, 2] = link.level, link.clear_variance, link.count

    recent = links[np.flatnonzero(now - links["used"] < RECENT)]
    blocked_share, fitting = mean_blocked(recent), 0
    for link in recent:
        fitting += link.level**2 < 4 * link.clear_variance
    confirmed = fitting > dimensions
    misfit, shift = _misfit(recent, blocked_share, confirmed), explaining_shift(recent, lasting_share, SETTLED)
    may_be_uncalibrated = fits_a_calibration(recent, lasting_share, dimensions)

    for index, row in enumerate(rows):
        number = ranges[row.source].link
        link, level = links[number], states[index, 0]
        long, short = _priors(link, states[index, 2], blocked_share, confirmed)
        clear, blocked, displaced = _densities(level, states[index, 1] + misfit, link.sigma, long, short)
        if not is_linear:  # a search must hear every link
            clear, blocked, displaced = 1.0, 0.0, 0.0
        total, interval = clear + blocked + displaced, intervals[number] / on_link[number]
        link.blocked, link.displaced = blocked / total, displaced / total
        if states[index, 2] >= SETTLED:
            _remember(link, level, min(interval, RECENT), confirmed)
            step = clear / total * min(interval, RECENT) / SLOW_TIME
            _follow_slowly(link, row.residual - dot(row.jacobian, shift), step, row.noise, lasting_share * row.noise)
        excused = may_be_uncalibrated * CALIBRATION_CHI2 * trust * row.gate_allowance
        link_bias = (blocked + displaced) / total * max(level**2 - excused, 0.0)
        _allow(link, row, lasting_share * row.noise, link.own_variance + link_bias, 2 * BIAS_TIME / interval, pose_time)


@shared
def _remember(link: Any, level: float, dt: float, confirmed: bool) -> None:
    link.followed = min(link.followed + dt, HISTORY)
    link.often_blocked += dt / link.followed * (link.blocked - link.often_blocked)
    link.often_displaced += dt / HISTORY * (link.displaced - link.often_displaced) * confirmed
    if link.fixed and confirmed and link.often_displaced > MOVED and link.displaced > 0.9:
        # A moved anchor still fits from some sides, by chance, so its variance must outlast its level.
        link.own_variance = max(link.own_variance, min(level**2, (EXCESS_SIGMAS * link.sigma) ** 2))


@shared
def _allow(link: Any, row: Any, bias: float, own: float, alike: float, pose_time: float) -> None:
    """Count a bias that `alike` ranges share as the white noise that would harm the pose as much.

    A pose that averages over a time T has the error  Q T / 2 + σ_b² τ / (τ + T).  The T at which that is least follows
    from  R = σ² + σ_b² (2τ / Δt) (T / (T + τ))².  A link's `own` bias competes with the other links too, so its factor
    is not squared. A level that may be NLOS is such a bias: with merely less weight, its ranges would win by number.
    """
    span = AVERAGING * pose_time
    averaged, row.suspicion = span / (span + BIAS_TIME), link.blocked + link.displaced
    repeats, own_repeats = max(1.0, alike * averaged**2), max(1.0, alike * averaged)
    row.independent_variance -= bias
    row.inflated_variance += bias * (repeats - 1)
    with_own = row.inflated_variance + own * own_repeats
    row.discount = 1 - (1 - row.suspicion) * row.inflated_variance / with_own
    row.repeated = (bias * max(alike - repeats, 0.0) + own * max(alike - own_repeats, 0.0)) / with_own
    sigma = math.sqrt(bias + own)
    for member in range(ENSEMBLE_SIZE):
        row.peer_perturbations[member] += sigma * link.members[member]


@shared
def _follow(
    link: Any, row: Any, of_pose: float, elapsed: float, pose_time: float, lasting_share: float, trust: float
) -> None:
    """Update the level by one range, as a mixture of its going on and its having jumped to this residual."""
    white, bias = (1 - lasting_share) * row.noise, lasting_share * row.noise
    link.of_peer = max(row.variance - row.noise - row.gate_allowance, 0.0)
    link.of_others = link.of_peer + trust * row.gate_allowance
    elapsed = min(elapsed, 1e3)
    drift = (2 * (bias + link.of_others) / BIAS_TIME + MIN_DRIFT * white) * elapsed
    before = link.level_variance + drift + of_pose * min(2 * elapsed / max(pose_time, 1e-9), 1.0)
    surprise, gain = row.residual - link.level, before / (before + white)
    jumps = JUMP_PROBABILITY * _excess_density(abs(surprise), link.sigma) / 2
    jumped = 1.0 if elapsed > 2 * BIAS_TIME else jumps / (jumps + _normal(surprise, before + white))
    link.level += (gain + jumped * (1 - gain)) * surprise
    link.level_variance = white * (gain + jumped * (1 - gain)) + jumped * (1 - jumped) * ((1 - gain) * surprise) ** 2
    link.count = 1 if jumped > 0.5 else link.count + 1
    link.clear_variance = link.level_variance + bias + link.of_others + of_pose


@shared
def _follow_slowly(link: Any, residual: float, step: float, noise: float, bias: float) -> None:
    """Give the link a bias of its own if its mean residual is more than chance and the others' errors explain."""
    link.slow_level += step * (residual - link.slow_level)
    link.slow_variance = (1 - step) ** 2 * link.slow_variance + step**2 * (noise - bias)
    excess = link.slow_level**2 - CHANCE * link.slow_variance - bias - link.of_others
    link.own_variance = max(link.own_variance * (1 - step * SLOW_TIME / HISTORY), UNSEEN * excess, 0.0)


@shared
def mean_blocked(links: Records) -> float:
    total = 0.0
    for link in links:
        total += link.often_blocked
    return total / max(len(links), 1)


@shared
def density(link: Any, level: float, variance: float, blocked_share: float, confirmed: bool) -> float:
    """Return the density of a level on this link, whatever the link is."""
    long, short = _priors(link, link.count, blocked_share, confirmed)
    clear, blocked, displaced = _densities(level, variance, link.sigma, long, short)
    return clear + blocked + displaced


@shared
def _normal(x: float, variance: float) -> float:
    return math.exp(-min(x * x / (2 * variance), 200.0)) / math.sqrt(2 * math.pi * variance)


@shared
def _excess_density(excess: float, sigma: float) -> float:
    median = max(EXCESS, EXCESS_SIGMAS * sigma)
    return median / (median + excess) ** 2


@shared
def _priors(link: Any, count: float, blocked_share: float, confirmed: bool) -> tuple[float, float]:
    """Return π₊ and π₋."""
    long = min(max((blocked_share + link.often_blocked) / 2, MIN_BLOCKED), MAX_BLOCKED)
    if link.nlos_hint:  # it scales the odds
        odds = long / (1 - long) * math.exp(link.nlos_hint)
        long = min(odds / (1 + odds), MAX_BLOCKED)
    short = OUTLIER if count < SETTLED or not link.fixed else DISPLACED if confirmed else UNCONFIRMED
    return long, max(short, link.often_displaced / 3)


@shared
def _densities(level: float, variance: float, sigma: float, long: float, short: float) -> tuple[float, float, float]:
    """Return the level's joint density with the link's being clear, blocked and displaced."""
    beyond = _excess_density(abs(level), sigma) * level**2 / (level**2 + variance)
    return (1 - long - short) * _normal(level, variance), long * beyond * (level > 0), short * beyond * (level < 0)


@kernel
def _misfit(recent: Records, blocked_share: float, confirmed: bool) -> float:
    """Return the variance that a wrong pose adds to every level, at its likeliest size, which may be zero."""
    least, suspect = math.inf, False
    for link in recent:
        least, suspect = min(least, link.clear_variance), suspect or link.level**2 > 4 * link.clear_variance
    best, most_likely = 0.0, -math.inf
    for size in range(WRONG_SIZES + 1 if suspect else 0):
        added, likelihood = (least * 4.0**size, math.log(WRONG_POSE)) if size else (0.0, 0.0)
        for link in recent:
            likelihood += math.log(density(link, link.level, link.clear_variance + added, blocked_share, confirmed))
        if likelihood > most_likely:
            best, most_likely = added, likelihood
    return best


@kernel
def follow_fit(links: Records, rows: Records, ranges: Records, planar: bool, corrections: Array) -> None:
    """Take out of each level what the step's correction has explained."""
    done = np.zeros(MAX_LINKS, np.bool_)
    for index, row in enumerate(rows):
        number = ranges[row.source].link
        if not done[number]:
            links[number].level -= row.fitted
            links[number].reach, links[number].correction = row.reach, corrections[index]
            put(links[number].direction, (row.jacobian[0], row.jacobian[1], 0.0 if planar else row.jacobian[2]))
        done[number] = True
