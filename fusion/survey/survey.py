"""A survey from end to end: the best layout, in a stated frame, with its uncertainty and its ambiguities."""

from dataclasses import dataclass

import numpy as np

from covey.fusion.kernels.arrays import Array, Mask
from covey.fusion.survey.frame import Frame
from covey.fusion.survey.pairs import Pairs
from covey.fusion.survey.rigidity import bracing, freedoms, is_unique
from covey.fusion.survey.search import BIASES, Candidate, batch_size, search
from covey.fusion.survey.solver import fit, jacobian, lengths

RIVAL_COST = 7.0  # a layout that costs less than this more is at least a thirtieth as likely
TIE = 0.5
INSIDE = 0.96  # a little over 19 in 20, for the quantile of a few hundred refits is itself uncertain
FAR = 0.3  # m; a rival this far off, and well beyond the noise, is worth a warning
OFFSET_SIGMAS = 4.0  # from which a common offset is reported


class Flexible(Exception):
    """The pairs do not fix the layout."""

    def __init__(self, braces: list[tuple[int, int]]) -> None:
        self.braces = braces
        """The pairs that would fix it, if they were measured."""


@dataclass(frozen=True)
class Survey:
    """The anchors' positions, with their uncertainty and all that the user should be warned of."""

    places: Array
    radii: Array
    """Each anchor's 95 % error radius in this frame: in x and y, and in z."""
    frame: Frame
    flat: bool
    """Whether the anchors were taken to be at one height, for want of heights and of evidence against it."""
    kept: Mask
    residuals: Array
    spare: int
    """How many pairs there are beyond those that any layout would fit."""
    bias: float
    offset: float | None
    """What all ranges seem to read too long by, if that is significant."""
    movable: list[int]
    """The anchors that stand elsewhere in a layout that fits about as well."""
    unique: bool


def survey(pairs: Pairs, heights: Array | None, frame: Frame | None = None) -> Survey:
    """Find the most likely layout. Raises Flexible if the measured pairs do not fix it."""
    random, every = np.random.default_rng(0), np.ones(len(pairs.distance), dtype=bool)
    if braces := bracing(pairs, every, 2):
        raise Flexible(braces)
    pairs = pairs if heights is None else pairs.with_heights(heights)
    found = search(pairs, 2, random)
    if heights is None and pairs.anchors > 3:
        # The cost counts a free height as it would a distance that may be anywhere within a metre.
        solid = search(pairs, 3, random)
        found = solid if solid[0].cost < found[0].cost - TIE else found
    best = found[0]
    axes = best.layout.shape[1]
    if braces := bracing(pairs, best.kept, axes):
        raise Flexible(braces)

    frame = frame or Frame.chosen(best.layout)
    places = _in_space(frame.place(best.layout))
    places[:, 2] *= np.sign(places[abs(places[:, 2]).argmax(), 2]) or 1
    refits = _bootstrap(pairs, best, places if heights is None else places[:, :2], random)
    radii = np.quantile(_distances(frame.place(refits), places), INSIDE, axis=0)
    rivals = np.array([rival.layout for rival in found if rival.cost < best.cost + RIVAL_COST])
    apart = _distances(frame.place(rivals), places).max(axis=0)
    if heights is not None:
        places[:, 2] = heights
    return Survey(
        places,
        np.where(apart > radii, apart + radii, radii),
        frame,
        flat=heights is None and axes == 2,
        kept=best.kept,
        residuals=pairs.distance - lengths(pairs, best.layout),
        spare=int(best.kept.sum()) - freedoms(pairs.anchors, axes),
        bias=float(BIASES[best.biases.argmax()]),
        offset=_common_offset(pairs, best),
        movable=np.flatnonzero((apart > np.maximum(2 * radii, FAR)).any(axis=1)).tolist(),
        unique=is_unique(pairs, best.kept, axes),
    )


def _bootstrap(pairs: Pairs, best: Candidate, layout: Array, random: np.random.Generator) -> Array:
    """Refit the layout to distances with fresh errors: a parametric bootstrap.

    A covariance would not do: the height of an anchor in the plane of the others goes with the root of the error.
    """
    count = batch_size(pairs, 600)
    biases = random.choice(BIASES, size=(count, 1), p=best.biases)
    errors = np.hypot(pairs.sigma, biases) * random.normal(size=(count, len(pairs.sigma)))
    starts = layout + 0.01 * np.median(pairs.distance) * random.normal(size=(count, *layout.shape))
    return fit(pairs, starts, best.kept / best.variances(pairs), lengths(pairs, layout) + errors)


def _distances(layouts: Array, places: Array) -> Array:
    """Return each anchor's horizontal and vertical error, with each layout the way up that agrees best."""
    layouts = _in_space(layouts)
    layouts[..., 2] *= np.where(layouts[..., 2] @ places[:, 2] < 0, -1, 1)[:, None]
    errors = layouts - places
    return np.stack([np.linalg.norm(errors[..., :2], axis=-1), abs(errors[..., 2])], axis=-1)


def _in_space(layouts: Array) -> Array:
    return np.concatenate([layouts, np.zeros((*layouts.shape[:-1], 3 - layouts.shape[-1]))], axis=-1)


def _common_offset(pairs: Pairs, best: Candidate) -> float | None:
    """Estimate a bias common to all ranges, from the part of the residuals that no move of an anchor explains."""
    spare = int(best.kept.sum()) - freedoms(*best.layout.shape) - 1
    scales = 1 / np.sqrt(best.variances(pairs))[best.kept]
    moves = jacobian(pairs, best.layout)[best.kept] * scales[:, None]
    pattern = scales - moves @ np.linalg.lstsq(moves, scales, rcond=1e-6)[0]
    if spare < 3 or pattern @ pattern < 1e-6:
        return None
    residuals = (pairs.distance - lengths(pairs, best.layout))[best.kept] * scales
    offset = pattern @ residuals / (pattern @ pattern)
    scatter = max(((residuals - offset * pattern) ** 2).sum() / spare, np.mean((pairs.sigma[best.kept] * scales) ** 2))
    return float(offset) if offset**2 * (pattern @ pattern) > OFFSET_SIGMAS**2 * scatter else None
