"""How near the robots came to each other, by their true tracks, in a run that has no map to stop them."""

import math
from collections.abc import Sequence

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.scenarios.nearby import candidate_pairs

CLEAR = 0.02  # m by which two robots must part before another touch counts


def separation_metrics(tracks: Sequence[Array], times: Array, width: float, jumps: Sequence[float]) -> dict[str, float]:
    """Return `collisions` and `least_gap`, for robots that are discs or balls of this width.

    `tracks` are rows of t and the coordinates that count. Between two of `times` each robot is taken to move in a
    straight line, unless one of `jumps` falls there, at which a robot was carried. A touch counts for both robots.
    """
    if len(tracks) < 2 or not len(times):
        return {"collisions": 0}
    places = np.stack([_at(track, times) for track in tracks], axis=1)
    jumped = set(np.searchsorted(times, jumps, side="right").tolist())
    least, collisions, touching = math.inf, 0, set[tuple[int, int]]()
    for step, now in enumerate(places):
        before = now if step == 0 or step in jumped else places[step - 1]
        known = np.flatnonzero(np.isfinite(before + now).all(axis=1))
        before, stride = before[known], now[known] - before[known]
        reach = width + max(least, CLEAR) + 2 * np.linalg.norm(stride, axis=1).max(initial=0.0)
        first, second = candidate_pairs(before, before, reach)
        first, second = first[first < second], second[first < second]
        gaps = _closest(before[first] - before[second], stride[first] - stride[second]) - width
        least = min(least, gaps.min(initial=math.inf))
        near = {(known[first[pair]], known[second[pair]]): gaps[pair] for pair in np.flatnonzero(gaps < CLEAR)}
        still = {pair for pair, gap in near.items() if gap < 0 or pair in touching}
        collisions, touching = collisions + 2 * len(still - touching), still
    return {"collisions": collisions} | ({"least_gap": float(least)} if math.isfinite(least) else {})


def _at(track: Array, times: Array) -> Array:
    return np.column_stack([np.interp(times, track[:, 0], column, np.nan, np.nan) for column in track[:, 1:].T])


def _closest(apart: Array, closing: Array) -> Array:
    """Return the least of |apart + s · closing| for s from 0 to 1."""
    share = -(apart * closing).sum(axis=1) / np.maximum((closing * closing).sum(axis=1), 1e-18)
    return np.asarray(np.linalg.norm(apart + share.clip(0, 1)[:, None] * closing, axis=1))
